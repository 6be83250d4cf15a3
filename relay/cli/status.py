"""`relay status`."""

import json
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path

import click

from relay.cli import status_view
from relay.cli.config_option import config_option
from relay.cli.remote import Remote
from relay.cli.terminal import paragraph
from relay.config.errors import suggest
from relay.daemon.control_client import ControlError

_EVERY = 1.0
# The alternate screen, with no cursor and no wrapping; and back.
_ENTER, _LEAVE = "\x1b[?1049h\x1b[?25l\x1b[?7l", "\x1b[?7h\x1b[?25h\x1b[?1049l"


@click.command()
@click.argument("name", required=False)
@config_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON; with --watch, a line a second.")
@click.option("-w", "--watch", is_flag=True, help="Refresh every second, until Ctrl-C.")
def status(name: str | None, config_file: Path | None, as_json: bool, watch: bool) -> None:
    """Show whether data flows, and if not, why.

    With the NAME of a source or a sink, show all about it, with its gaps and malformed frames.

    \b
    Examples:
      relay status --watch
      relay status gold
      relay status --json | jq .sinks.home.lag
    """
    remote = Remote(config_file)

    def lines() -> list[str]:
        report = remote.status()
        if name is not None:
            report = _only(report, name)
        if as_json:
            return [json.dumps(report, indent=None if watch else 2)]
        return status_view.overview(report) if name is None else status_view.details(report, name)

    if not watch:
        click.echo("\n".join(lines()))
    elif as_json or not sys.stdout.isatty():
        _print_each_second(lines, end="\n" if as_json else "\n\n")
    else:
        _redraw_each_second(lines)


def _only(report: status_view.Report, name: str) -> status_view.Report:
    names = {*report["sources"], *report["sinks"]}
    if name not in names:
        raise ControlError(f"there is no source or sink {name!r}{suggest(name, names)}")
    return {
        kind: {name: report[kind][name]} if name in report[kind] else {}
        for kind in ("sources", "sinks")
    }


def _print_each_second(lines: Callable[[], list[str]], end: str) -> None:
    while True:
        try:
            click.echo("\n".join(lines()) + end, nl=False)
        except ControlError as error:  # a watch outlives a restart of the daemon
            click.echo(str(error), err=True)
        time.sleep(_EVERY)


def _redraw_each_second(lines: Callable[[], list[str]]) -> None:
    try:
        click.echo(_ENTER, nl=False)
        while True:
            try:
                shown = lines()
            except ControlError as error:
                shown = paragraph(str(error))
            height = shutil.get_terminal_size().lines
            if len(shown) > height:
                shown[height - 1 :] = [f"… and {len(shown) - height + 1} more lines"]
            click.echo(
                "\x1b[H" + "\n".join(f"\x1b[2K{line}" for line in shown) + "\x1b[J", nl=False
            )
            time.sleep(_EVERY)
    finally:
        click.echo(_LEAVE, nl=False)
