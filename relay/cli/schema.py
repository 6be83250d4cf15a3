"""`relay schema`."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from relay.cli.config_option import config_option
from relay.config.json_schema import config_schema
from relay.config.locate import find_plugin_dirs
from relay.config.registry import Registry


@click.command()
@config_option
def schema(config_file: Path | None) -> None:
    """Print the config's JSON Schema, for completion in editors.

    It covers the installed plugins, and those in the config's plugin_dirs.

    \b
    Example:
      relay schema > relay.schema.json
    and start relay.yaml with this line:
      # yaml-language-server: $schema=relay.schema.json
    """
    with redirect_stdout(sys.stderr):  # a plugin may print as it is imported
        usable, faults = Registry(find_plugin_dirs(config_file)).survey()
    for fault in faults:
        click.echo(f"warning: {fault}", err=True)
    click.echo(json.dumps(config_schema(usable), indent=2))
