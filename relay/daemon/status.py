"""The status report, which the command, the page, the metrics and systemd all read."""

from collections import Counter
from typing import Any

from relay.daemon.supervisor import describe_removed
from relay.journal import Journal


def journal_status(journal: Journal) -> dict[str, Any]:
    removed = {
        sink.name: {
            "lag": sink.record.abandoned,
            "warning": describe_removed(sink.name, sink.record.abandoned, sink.record.floor),
        }
        for sink in journal.space.removed_sinks()
        if sink.record.abandoned
    }
    return {
        "state": "paused" if journal.paused else "live",
        "error": journal.error,
        "warning": journal.space.warning,
        "bytes": journal.size,
        "max_size": journal.limits.max_size,
        "dropped": journal.dropped,
        "events": journal.head - journal.oldest + 1,
        "head": journal.head,
        "dead": sum(journal.dead.counts.values()),
        "removed_sinks": removed,
    }


def unready_parts(status: dict[str, Any]) -> list[str]:
    """Each part that keeps `/readyz` at 503, as "source gold is backoff"."""
    parts = [
        (f"{kind} {name}", part["state"])
        for kind in ("source", "sink")
        for name, part in status[f"{kind}s"].items()
    ]
    parts.append(("the journal", status["journal"]["state"]))
    return [f"{name} is {state}" for name, state in parts if state not in ("live", "standby")]


def one_line(status: dict[str, Any]) -> str:
    """For `systemctl status`."""
    counts = []
    for kind in ("sources", "sinks"):
        states = Counter(part["state"] for part in status[kind].values())
        counts.append(f"{states['live']}/{len(status[kind])} {kind} live")
    troubles = list(status["unready"])
    if status["config"]["error"]:
        troubles.insert(0, "the config has errors, so the last good one runs")
    if status["journal"]["warning"]:
        troubles.append(status["journal"]["warning"])
    return "; ".join([", ".join(counts), *troubles])
