"""What the commands that reach a running daemon share."""

from pathlib import Path
from typing import Any

import click

from relay.config.locate import find_state_dir
from relay.daemon.control_client import ask

# A change waits its turn behind a reload, and then for the send in flight.
CHANGE_TIMEOUT = 120.0

yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask first.")


class Remote:
    """The daemon that runs on a config's state directory."""

    def __init__(self, config_file: Path | None) -> None:
        self.state_dir = find_state_dir(config_file)

    def status(self, timeout: float = 5.0) -> dict[str, Any]:
        report: dict[str, Any] = ask(self.state_dir, "status", timeout=timeout)
        return report

    def ask(self, command: str, timeout: float | None = CHANGE_TIMEOUT, **arguments: Any) -> Any:
        return ask(self.state_dir, command, timeout=timeout, **arguments)


def confirm_discard(question: str, yes: bool) -> None:
    """Returns only with consent."""
    try:
        if yes or click.confirm(question, err=True):
            return
    except click.Abort:  # also what a script with no input gets
        click.echo(err=True)
    click.echo("nothing was discarded; answer y, or pass --yes", err=True)
    raise click.exceptions.Exit(1)
