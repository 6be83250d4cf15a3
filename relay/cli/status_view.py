"""The status report as lines for a person: a verdict, the tables, and what to do."""

from collections.abc import Iterator
from typing import Any

from relay.api.units import format_duration, format_size
from relay.cli.terminal import counted, describe_state, paint, paint_state, paragraph, table

Report = dict[str, Any]

_WELL = ("live", "standby")
_LABEL = 9


def overview(report: Report) -> list[str]:
    lines = [_verdict(report), ""]
    lines += [*_sources(report["sources"]), "", *_sinks(report["sinks"]), ""]
    for label, text in _facts(report):
        lines += paragraph(text, f"{label:{_LABEL}}", " " * _LABEL)
    if notes := list(_notes(report)):
        lines.append("")
    for note in notes:
        lines += _note(note)
    return lines


def details(report: Report, name: str) -> list[str]:
    """All about the source and the sink of that name."""
    lines = []
    if source := report["sources"].get(name):
        lines += [*_sources({name: source}), ""]
        lines += _fields(source, "events", "duplicates", "malformed", "reconnects")
        if source["error"] or source["state"] not in _WELL:
            lines += ["", *_note(_trouble("source", name, source))]
        if source["gaps"]:
            lines += ["", "Gaps, in which the feed may have sent what relay does not have:"]
        for gap in source["gaps"]:
            lines += paragraph(f"{gap['from']} to {gap['to']}: {gap['reason']}", "  ", "    ")
        if source["malformed_frames"]:
            lines += ["", "The last malformed frames:"]
        for kept in source["malformed_frames"]:
            lines += paragraph(f"{kept['time']} {kept['reason']}", "  ", "    ")
            lines += paragraph(kept["frame"], "    ", "    ")
    if sink := report["sinks"].get(name):
        lines += [""] if lines else []
        lines += [*_sinks({name: sink}), ""]
        shown = {**sink, "from": ", ".join(sink.get("from") or ["every source"])}
        fields = ("from", "delivered", "lag", "dead", "skipped", "retries", "position", "clients")
        lines += _fields(shown, *fields)
        for note in _sink_notes(name, sink):
            lines += ["", *_note(note)]
    return lines


def _verdict(report: Report) -> str:
    sources = report["sources"].values()
    if report["unready"]:
        count = len(report["unready"])
        verdict, colour = (
            f"{counted(count, 'part')} {'is' if count == 1 else 'are'} not live",
            "red",
        )
    elif any(source["rate"] for source in sources):
        verdict, colour = "data is flowing", "green"
    elif all(source["state"] == "standby" for source in sources):
        verdict, colour = "standing by", "cyan"
    else:
        verdict, colour = "connected, and the feeds are quiet", "green"
    about = f"relay {report['version']}, pid {report['pid']}, up {_span(report['uptime'])}"
    return f"{about}: {paint(verdict, fg=colour, bold=True)}"


def _sources(sources: Report) -> list[str]:
    rows = [["SOURCE", "TYPE", "STATE", "RATE/S", "EVENTS", "LAST EVENT", "GAPS", "MALFORMED"]]
    for name, source in sources.items():
        age = source["last_event_age"]
        rows.append(
            [
                *_identity(name, source),
                _amount(source["events"]),
                "none yet" if age is None else f"{_span(age)} ago",
                _amount(_gap_count(source)),
                _amount(source["malformed"]),
            ]
        )
    return table(rows, 3)


def _sinks(sinks: Report) -> list[str]:
    rows = [["SINK", "TYPE", "STATE", "RATE/S", "SENT", "LAG", "BEHIND", "DEAD", "SKIPPED"]]
    for name, sink in sinks.items():
        rows.append(
            [
                *_identity(name, sink),
                _amount(sink["delivered"]),
                _amount(sink["lag"]),
                _span(sink.get("lag_seconds") or 0),
                _amount(sink["dead"]),
                _amount(sink["skipped"]),
            ]
        )
    return table(rows, 3)


def _identity(name: str, part: Report) -> list[str]:
    return [name, part["type"], paint_state(part["state"]), _amount(part.get("rate") or 0)]


def _gap_count(source: Report) -> int:
    # The counter starts anew with the process, and the list is stored but bounded.
    return int(max(source["gap_count"], len(source["gaps"])))


def _fields(part: Report, *names: str) -> list[str]:
    return [f"{name:11}{part[name]}" for name in names if name in part]


def _facts(report: Report) -> Iterator[tuple[str, str]]:
    journal = report["journal"]
    used, most = journal["bytes"], journal["max_size"]
    parts = [
        f"{format_size(used)} of {format_size(most)} ({used / most:.0%})",
        counted(journal["events"], "event"),
    ]
    parts += [f"{journal['dropped']:,} dropped"] if journal["dropped"] else []
    parts += [journal["state"]] if journal["state"] != "live" else []
    yield "journal", ", ".join(parts)
    if http := report["http"]:
        yield "http", "not listening" if http.get("error") else http["url"]
    if cluster := report.get("cluster"):
        nodes = ", ".join(cluster["nodes"]) or "none seen"
        takeovers = counted(cluster["takeovers"], "takeover")
        yield "cluster", f"node {cluster['node']} is {cluster['state']}; {takeovers}"
        yield "", f"nodes: {nodes}"
        holders = (f"{name} on {node or 'no node'}" for name, node in cluster["holders"].items())
        yield "", f"sources: {', '.join(holders)}"
    yield "config", report["config"]["path"]


def _notes(report: Report) -> Iterator[list[str]]:
    """Each thing that is wrong: a headline, and any lines that belong under it."""
    config, journal = report["config"], report["journal"]
    if config["error"]:
        yield ["the config has errors, so the last good one runs:", *config["error"].splitlines()]
    for part, label in (("journal", "intake is paused"), ("http", "http"), ("cluster", "cluster")):
        if error := (report.get(part) or {}).get("error"):
            yield [f"{label}: {error}"]
    if journal["warning"]:
        yield [journal["warning"]]
    for name, source in report["sources"].items():
        if source["error"] or source["state"] not in _WELL:
            yield _trouble("source", name, source)
    for name, sink in report["sinks"].items():
        yield from _sink_notes(name, sink)
    for removed in journal["removed_sinks"].values():
        yield [removed["warning"]]
    if orphans := max(0, journal["dead"] - sum(s["dead"] for s in report["sinks"].values())):
        yield [f"removed sinks left {counted(orphans, 'dead letter')}; see `relay dead list`"]
    for name, source in report["sources"].items():
        losses = []
        if source["gaps"]:
            last = source["gaps"][-1]["to"]
            losses.append(f"{counted(_gap_count(source), 'gap')} (the last until {last})")
        if source["malformed"]:
            losses.append(counted(source["malformed"], "malformed frame"))
        if losses:
            yield [f"source {name} has had {' and '.join(losses)}; see `relay status {name}`"]
    for warning in config["warnings"]:
        yield [warning]


def _sink_notes(name: str, sink: Report) -> Iterator[list[str]]:
    if sink["error"] or sink["state"] not in _WELL:
        yield _trouble("sink", name, sink)
    if sink["dead"]:
        letters = counted(sink["dead"], "dead letter")
        yield [f"sink {name} has {letters}; see `relay dead list {name}`"]


def _trouble(kind: str, name: str, part: Report) -> list[str]:
    note = [f"{kind} {name} {describe_state(part)}"]
    if kind == "sink" and part["lag"]:
        note.append(f"The journal keeps {counted(part['lag'], 'event')} for it.")
    if part["state"] == "failed" and part.get("retry_in") is None:
        note.append(f"It stays so until its config changes, or `relay restart {name}`.")
    return note


def _note(note: list[str]) -> list[str]:
    headline, *rest = note
    lines = [paint(line, fg="yellow") for line in paragraph(headline, "! ")]
    return lines + [line for text in rest for line in paragraph(text, "  ", "    ")]


def _amount(number: float) -> str:
    """At most six characters."""
    if number < 99_999.5:
        return f"{number:g}" if number < 100 else f"{number:,.0f}"
    for suffix in "kMGT":
        number /= 1000
        if number < 999.5 or suffix == "T":
            break
    return f"{number:.3g}{suffix}"


def _span(seconds: float) -> str:
    seconds = round(seconds, 1 if seconds < 10 else 0)
    return f"{seconds:g}s" if seconds < 120 else format_duration(seconds)
