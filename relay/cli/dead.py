"""`relay dead`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import msgspec

from relay.cli.config_option import config_option
from relay.cli.remote import CHANGE_TIMEOUT, Remote, confirm_discard, yes_option
from relay.cli.terminal import counted, describe_state, json_text, paint
from relay.daemon.control_client import stream
from relay.language.escapes import printable
from relay.language.exact_json import encode_json

_ID = click.IntRange(1, 2**63 - 1)
_sink_argument = click.argument("sink", required=False)
_ids_option = click.option(
    "--id", "ids", type=_ID, multiple=True, metavar="ID", help="Only this letter. Repeat for more."
)
_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON Lines.")


class _Label(msgspec.Struct):
    seq: int
    source: str
    key: str | None


@click.group()
def dead() -> None:
    """See, retry or drop the events that a sink could not deliver.

    \b
    Examples:
      relay dead list
      relay dead show 7
      relay dead retry home
      relay dead drop --id 7
    """


@dead.command("list")
@_sink_argument
@config_option
@_json_option
def list_letters(sink: str | None, config_file: Path | None, as_json: bool) -> None:
    """List the dead letters of one sink or all, oldest first."""
    listed = 0
    for letter in _letters(config_file, sink, None):
        listed += 1
        if as_json:
            click.echo(_as_json(letter))
            continue
        event = msgspec.json.decode(letter["event"], type=_Label)
        origin = " ".join(filter(None, (event.source, event.key and event.key[:60])))
        about = f"{letter['failed']}  sink {letter['sink']}  event {event.seq} ({origin})"
        click.echo(f"{paint(str(letter['id']).ljust(4), bold=True)} {printable(about)}")
        click.echo(f"     {printable(letter['reason'])}")
    if not listed and not as_json:
        click.echo(_none(sink))


@dead.command()
@click.argument("id", type=_ID)
@config_option
@_json_option
def show(id: int, config_file: Path | None, as_json: bool) -> None:
    """Show one dead letter, with its whole event."""
    for letter in _letters(config_file, None, [id]):
        if as_json:
            click.echo(_as_json(letter))
            continue
        for field in ("id", "sink", "failed", "reason"):
            click.echo(printable(f"{field:8}{letter[field]}"))
        click.echo(json_text(msgspec.json.format(letter["event"])))


@dead.command()
@_sink_argument
@config_option
@_ids_option
def retry(sink: str | None, config_file: Path | None, ids: Sequence[int]) -> None:
    """Send dead letters again, with the sink's present settings.

    One that is refused again returns to the list, under a new id.
    """
    retries = Remote(config_file).ask("dead_retry", timeout=None, sink=sink, ids=ids or None)
    if not retries:
        click.echo(_none(sink))
    for name, retried in retries.items():
        text = f"sink {name} will retry {counted(retried['events'], 'dead letter')}"
        if retried["sink"] is None:
            text += " when it is back in the config"
        elif retried["sink"]["state"] != "live":
            text += f" when it can; it {describe_state(retried['sink'])}"
        click.echo(text)


@dead.command()
@_sink_argument
@config_option
@_ids_option
@yes_option
def drop(sink: str | None, config_file: Path | None, ids: Sequence[int], yes: bool) -> None:
    """Discard dead letters for good. It says how many, and asks first."""
    remote = Remote(config_file)
    plan = remote.ask("dead_plan", sink=sink, ids=ids or None)
    if not plan["events"]:
        click.echo(_none(sink))
        return
    owner = f" of sink {sink}" if sink else ""
    confirm_discard(f"Discard {counted(plan['events'], 'dead letter')}{owner}?", yes)
    dropped = remote.ask("dead_drop", timeout=None, sink=sink, ids=ids or None, upto=plan["upto"])
    click.echo(f"dropped {counted(dropped, 'dead letter')}")


def _letters(config_file: Path | None, sink: str | None, ids: list[int] | None) -> Iterator[Any]:
    state_dir = Remote(config_file).state_dir
    return stream(state_dir, "dead_list", timeout=CHANGE_TIMEOUT, sink=sink, ids=ids)


def _as_json(letter: dict[str, Any]) -> str:
    return json_text(encode_json({**letter, "event": msgspec.Raw(letter["event"])}).decode())


def _none(sink: str | None) -> str:
    return f"sink {sink} has no dead letters" if sink else "there are no dead letters"
