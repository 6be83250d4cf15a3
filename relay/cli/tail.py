"""`relay tail`."""

import sys
from pathlib import Path
from typing import Any

import click

from relay.cli.config_option import config_option
from relay.cli.remote import Remote
from relay.cli.terminal import json_text, paint, width
from relay.config.document import parse_document
from relay.config.errors import ConfigError
from relay.daemon.control_client import ControlError, stream
from relay.language.escapes import printable
from relay.language.exact_json import decode_json, encode_json
from relay.language.match import Match

_LEAST_DATA = 160


class _MatchText(click.ParamType[Any]):
    name = "match"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            document = parse_document(value, Path("--where"))
            if document.problems:
                raise ConfigError(document.problems)
            Match(document.data)
        except ConfigError as error:
            self.fail(error.problems[0].cause, param, ctx)
        except ValueError as error:
            self.fail(str(error), param, ctx)
        return document.data


@click.command()
@config_option
@click.option("--source", "sources", multiple=True, metavar="NAME", help="Only from this source.")
@click.option("--type", "types", multiple=True, metavar="TYPE", help="Only of this type.")
@click.option("--key", "keys", multiple=True, metavar="KEY", help="Only with this key.")
@click.option("--where", type=_MatchText(), multiple=True, help="A match, as in a sink's `where`.")
@click.option(
    "-n",
    "--last",
    type=click.IntRange(0),
    default=10,
    show_default=True,
    metavar="N",
    help="Start with the last N stored events that match.",
)
@click.option("--count", type=click.IntRange(1), metavar="N", help="End after N events.")
@click.option("--json", "as_json", is_flag=True, help="Print whole events, as JSON Lines.")
def tail(
    config_file: Path | None,
    sources: tuple[str, ...],
    types: tuple[str, ...],
    keys: tuple[str, ...],
    where: tuple[Any, ...],
    last: int,
    count: int | None,
    as_json: bool,
) -> None:
    """Follow events as they are accepted.

    Repeat --source, --type or --key for any of several values.

    \b
    Examples:
      relay tail --source gold --key XAU-USD-SPOT
      relay tail --where 'data.price: {gt: 3000}'
      relay tail -n 0 --count 1 --json            wait for the next event
    """
    named = {path: list(values) for path, values in (("type", types), ("key", keys)) if values}
    try:
        matches = encode_json([*where, named] if named else where).decode()
    except UnicodeEncodeError:
        raise click.UsageError("a filter is not valid UTF-8") from None
    state_dir = Remote(config_file).state_dir
    show = json_text if as_json else _line
    for news in stream(state_dir, "tail", where=matches, last=last, sources=sources):
        if news["missed"]:
            click.echo(f"{news['missed']:,} events were pruned before tail read them", err=True)
        if events := news["events"][:count]:
            click.echo("\n".join(map(show, events)))
        if count is not None and not (count := count - len(events)):
            return
    raise ControlError("relay has stopped")


def _line(event_json: str) -> str:
    head, _, data = event_json.partition(',"data":')  # inside a string, the quotes are escaped
    event, data = decode_json(head + "}"), data[:-1]
    if sys.stdout.isatty() and len(data) > (most := max(_LEAST_DATA, 2 * width())):
        data = data[:most] + "…"
    words = (
        paint(event["received"], dim=True),
        paint(event["source"], fg="cyan"),
        printable(event["type"]),
        paint(printable(event["key"] or "-"), bold=True),
        json_text(data),
    )
    return " ".join(words)
