"""`relay reload`."""

from pathlib import Path

import click

from relay.cli.config_option import config_option
from relay.cli.remote import Remote
from relay.config.errors import EXIT_CONFIG
from relay.language.escapes import printable


@click.command()
@config_option
@click.pass_context
def reload(context: click.Context, config_file: Path | None) -> None:
    """Make the daemon read its config again.

    Only what changed is restarted, and so is whatever had failed. If the file has errors, the last
    good config keeps running, and the exit code is 78.

    \b
    Example:
      relay reload
    """
    outcome = Remote(config_file).ask("reload")
    if outcome["error"]:
        for line in outcome["error"].splitlines():
            click.echo(printable(line), err=True)
        click.echo("the config was not reloaded, and the last good one keeps running", err=True)
        context.exit(EXIT_CONFIG)
    click.echo("reloaded" if outcome["changes"] else "reloaded; nothing changed")
    for change in outcome["changes"]:
        click.echo(f"  {printable(change)}")
    for note in outcome["notes"]:
        click.echo(f"note: {printable(note)}")
