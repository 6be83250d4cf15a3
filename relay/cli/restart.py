"""`relay restart`."""

import time
from pathlib import Path
from typing import Any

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
        first = part = remote.status()[kind].get(name)
        while part and _undecided(first, part) and time.monotonic() < deadline:
            time.sleep(0.05)
            part = remote.status()[kind].get(name)
        click.echo(f"restarted {label}" + (f", which {describe_state(part)}" if part else ""))


def _undecided(first: dict[str, Any], part: dict[str, Any]) -> bool:
    # A webhook has no connection to open, so only a send shows whether it works.
    untried = part["state"] == "live" and part.get("lag") and part["position"] == first["position"]
    return bool(part["state"] == "connecting" or untried)
