"""`relay skip`."""

from pathlib import Path

import click

from relay.cli.config_option import config_option
from relay.cli.remote import Remote, confirm_discard, yes_option
from relay.cli.terminal import counted


@click.command()
@click.argument("sink")
@config_option
@yes_option
def skip(sink: str, config_file: Path | None, yes: bool) -> None:
    """Discard a sink's backlog, so that it goes on with new events.

    It says how many events that is, and asks first. Other sinks keep theirs. It also works for a
    sink that has left the config.

    \b
    Example:
      relay skip home
    """
    remote = Remote(config_file)
    # Counting what a `where` selects reads the whole backlog, however long that takes.
    plan = remote.ask("skip_plan", timeout=None, sink=sink)
    if not plan["events"]:
        click.echo(f"sink {sink} has no backlog")
        return
    confirm_discard(f"Discard {counted(plan['events'], 'undelivered event')} of sink {sink}?", yes)
    skipped = remote.ask("skip", timeout=None, sink=sink, upto=plan["upto"])
    click.echo(f"sink {sink} skipped {counted(skipped, 'event')}")
