"""`relay init`."""

import os
import re
import shlex
import sys
from pathlib import Path

import click

from relay.config.locate import LOCAL_CONFIG
from relay.config.registry import PluginUnavailable, Registry
from relay.config.starters import starter_config

_DEFAULTS = {"source": "sse", "sink": "stdout"}


@click.command()
@click.option("--source", "--provider", metavar="TYPE", help="goldprice, sse, websocket…")
@click.option("--sink", metavar="TYPE", help="mqtt, nats, webhook, sse, file, stdout…")
@click.option(
    "-c",
    "--config",
    "config_file",
    type=click.Path(path_type=Path, readable=False),
    default=LOCAL_CONFIG,
    metavar="FILE",
    help="The file to write, or - for standard output. By default ./relay.yaml.",
)
def init(source: str | None, sink: str | None, config_file: Path) -> None:
    """Write a starter config. An existing file is never overwritten.

    On a terminal it asks for what the flags leave out. Elsewhere the source is Wikimedia's public
    SSE feed and the sink is stdout. `relay plugins` lists the types.

    \b
    Examples:
      relay init
      relay init --source goldprice --sink mqtt
      relay init --source websocket --sink nats -c -
    """
    taken = click.ClickException(f"{config_file} exists; name another file with -c")
    to_stdout = str(config_file) == "-"
    if not to_stdout and os.path.lexists(config_file):
        raise taken
    registry = Registry()
    try:
        text = starter_config(
            registry.find("source", source or _ask("source", registry)),
            registry.find("sink", sink or _ask("sink", registry)),
        )
    except PluginUnavailable as error:
        raise click.UsageError(str(error)) from None
    if to_stdout:
        click.echo(text, nl=False)
        return
    try:
        with config_file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except FileExistsError:
        raise taken from None
    except OSError as error:
        fix = "try sudo" if isinstance(error, PermissionError) else "name another file with -c"
        raise click.ClickException(f"cannot write {config_file}: {error.strerror}; {fix}") from None
    _say_what_is_next(config_file, text)


def _ask(kind: str, registry: Registry) -> str:
    if not sys.stdin.isatty():
        return _DEFAULTS[kind]
    choices = click.Choice(registry.names(kind), case_sensitive=False)
    return str(click.prompt(kind.title(), _DEFAULTS[kind], type=choices, err=True))


def _say_what_is_next(config_file: Path, text: str) -> None:
    flag = "" if config_file == LOCAL_CONFIG else f" -c {shlex.quote(str(config_file))}"
    click.echo(f"Wrote {config_file}. Edit it, then:")
    for variable in re.findall(r"^[^#\n]*\$\{(\w+)\}", text, re.MULTILINE):
        click.echo(f"  export {variable}=...")
    click.echo(f"  relay check{flag}\n  relay run{flag}")
