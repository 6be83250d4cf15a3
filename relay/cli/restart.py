"""`relay restart`."""

import time
from pathlib import Path

import click

from relay.cli.config_option import config_option
from relay.cli.remote import Remote
from relay.cli.terminal import describe_state

_WAIT_FOR_OUTCOME = 3.0


@click.command()
@click.argument("name")
@config_option
def restart(name: str, config_file: Path | None) -> None:
    """Reconnect one source or sink now.

    This revives one that has failed, and cuts a backoff short. Its cursor or position is kept.

    \b
    Example:
      relay restart gold
    """
    remote = Remote(config_file)
    restarted = remote.ask("restart", name=name)
    deadline = time.monotonic() + _WAIT_FOR_OUTCOME
    for label in restarted:
        kind = f"{label.split()[0]}s"
        while (part := remote.status()[kind].get(name)) and part["state"] == "connecting":
            if time.monotonic() >= deadline:
                break
            time.sleep(0.05)
        click.echo(f"restarted {label}" + (f", which {describe_state(part)}" if part else ""))
