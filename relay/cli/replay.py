"""`relay replay`."""

import sys
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from relay.api.units import parse_duration
from relay.cli.config_option import config_option
from relay.cli.remote import Remote
from relay.cli.terminal import counted, describe_state
from relay.daemon.control_client import ControlError

_POLL = 0.1
_PIPED_EVERY = 2.0
_WAIT_FOR_SINK = 10.0
_BAR = 30


class _Moment(click.ParamType[int]):
    """Epoch milliseconds."""

    name = "time"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> int:
        text = value.strip()
        try:
            # A bare number could be seconds ago, a date, an epoch time or a seq.
            if text.replace(".", "").isdigit():
                raise ValueError
            if ":" in text or "-" in text:
                return round(datetime.fromisoformat(text.upper()).timestamp() * 1000)
            return round(max(0.0, time.time() - parse_duration(text.removesuffix("ago"))) * 1000)
        except (ValueError, OverflowError, OSError):
            self.fail(
                "expected how long ago, like 15m or 2h, or a time like 2026-06-21T14:00:00Z",
                param,
                ctx,
            )


@click.command()
@click.argument("sink")
@config_option
@click.option("--since", type=_Moment(), help="How long ago, or an ISO time (local, with no zone).")
@click.option("--seq", type=click.IntRange(0), metavar="N", help="The first event's seq.")
def replay(sink: str, config_file: Path | None, since: int | None, seq: int | None) -> None:
    """Send stored events to a sink again.

    They keep their ids, and new events follow them in order. The daemon does the work, so Ctrl-C
    only ends the wait. If the sink stays down, the exit code is 69, and the replay waits for it.

    \b
    Examples:
      relay replay home --since 15m
      relay replay home --since 2026-06-21T14:00:00Z
      relay replay home --seq 1200
    """
    if (since is None) == (seq is None):
        raise click.UsageError("say where to start, with either --since TIME or --seq N")
    remote = Remote(config_file)
    job = remote.ask("replay", sink=sink, since=since, seq=seq)
    first, last = job["first"], job["last"]
    if first > last:
        click.echo("nothing to replay: the journal holds no event from then on")
        return
    if job["pruned"]:
        click.echo(f"events before {first} are no longer kept; see journal.retention", err=True)
    click.echo(f"replaying events {first} to {last} to sink {sink}")
    progress = _Progress(job["owed"])
    try:
        report = _wait(remote, sink, last, progress)
    except KeyboardInterrupt:
        progress.say(f"the replay goes on; `relay skip {sink}` would end it")
        raise
    finally:
        progress.clear()
    click.echo(f"replayed {counted(last - first + 1, 'event')}{_exceptions(job['before'], report)}")


def _wait(remote: Remote, sink: str, last: int, progress: "_Progress") -> dict[str, Any]:
    owed, moved_at, told = None, time.monotonic(), None
    while True:
        report: dict[str, Any] = remote.ask("progress", sink=sink, upto=last)
        progress.show(report["owed"])
        if not report["owed"]:
            return report
        if report["owed"] != owed or report["state"] == "live":
            owed, moved_at = report["owed"], time.monotonic()
        trouble = f"sink {sink} {describe_state(report)}"
        if report["state"] == "failed" or time.monotonic() - moved_at > _WAIT_FOR_SINK:
            raise ControlError(f"{trouble}. The replay is stored, and goes on when the sink does")
        if report["error"] and report["error"] != told:
            told = report["error"]
            progress.say(trouble)
        time.sleep(_POLL)


def _exceptions(before: dict[str, Any], after: dict[str, Any]) -> str:
    outcomes = {"dead": "went to the dead letters", "skipped": "were skipped"}
    return "".join(
        f"; meanwhile {more:,} {outcome}"
        for field, outcome in outcomes.items()
        if (more := after[field] - before[field]) > 0
    )


class _Progress:
    """On standard error: a bar on a terminal, and else a line now and then."""

    def __init__(self, total: int) -> None:
        self._total = max(total, 1)
        self._terminal = sys.stderr.isatty()
        self._next_line = 0.0

    def show(self, owed: int) -> None:
        done = max(0, self._total - owed)
        text = f"{100 * done // self._total:3}%  {done:,} of {counted(self._total, 'event')}"
        if self._terminal:
            bar = "#" * (_BAR * done // self._total)
            click.echo(f"\r[{bar:{_BAR}}] {text}\x1b[K", nl=False, err=True)
        elif time.monotonic() >= self._next_line or not owed:
            self._next_line = time.monotonic() + _PIPED_EVERY
            click.echo(text, err=True)

    def say(self, text: str) -> None:
        self.clear()
        click.echo(text, err=True)

    def clear(self) -> None:
        if self._terminal:
            click.echo("\r\x1b[K", nl=False, err=True)
