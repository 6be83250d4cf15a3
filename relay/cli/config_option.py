"""The `-c FILE` that every command shares. It passes `config_file: Path | None`."""

from pathlib import Path

import click

config_option = click.option(
    "-c",
    "--config",
    "config_file",
    # Whether it can be read is the loader's to say: its message names the fix.
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="The config. By default $RELAY_CONFIG, ./relay.yaml or /etc/relay/config.yaml.",
)
