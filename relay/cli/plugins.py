"""`relay plugins`."""

import inspect
import json
import shutil
import sys
import textwrap
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from relay.cli.config_option import config_option
from relay.config.errors import suggest
from relay.config.locate import find_plugin_dirs
from relay.config.reference import OptionRow, option_rows
from relay.config.registry import Plugin, Registry


@click.command()
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every option.")
@config_option
def plugins(name: str | None, as_json: bool, config_file: Path | None) -> None:
    """List the plugins, or explain the options of one.

    It covers the installed plugins, and those in the config's plugin_dirs.

    \b
    Examples:
      relay plugins
      relay plugins mqtt
    """
    with redirect_stdout(sys.stderr):  # a plugin may print as it is imported
        usable, faults = Registry(find_plugin_dirs(config_file)).survey()
    for fault in faults:
        click.echo(f"warning: {fault}", err=True)
    chosen = [one for one in usable if name is None or one.name.casefold() == name.casefold()]
    if name and not chosen:
        hint = suggest(name, {plugin.name for plugin in usable})
        raise click.UsageError(f"there is no usable plugin named {name!r}{hint}")
    if as_json:
        click.echo(json.dumps([_as_json(plugin) for plugin in chosen], indent=2))
        return
    for plugin in chosen:
        click.echo(f"{plugin.kind} {click.style(plugin.name, bold=True)}, from {plugin.origin}")
        _paragraph(_summary(plugin), 2)
        if name:
            for row in _options(plugin, inherited=True):
                _explain_option(row)
        elif own := [row.name for row in _options(plugin) if "." not in row.name]:
            _paragraph(f"Options: {', '.join(own)}", 2)
        click.echo()
    if not name:
        click.echo("`relay plugins NAME` explains each option, the shared ones included.")


def _summary(plugin: Plugin) -> str:
    return " ".join(inspect.cleandoc(plugin.cls.__doc__ or "").split("\n\n")[0].split())


def _options(plugin: Plugin, *, inherited: bool = False) -> list[OptionRow]:
    if plugin.kind == "format":
        return []
    return option_rows(plugin.cls.Options, inherited=inherited)


def _explain_option(row: OptionRow) -> None:
    facts = [row.type.replace("`", "")]
    if row.required:
        facts.append("required")
    if row.default is not None:
        facts.append(f"default {row.default}")
    click.echo(f"  {click.style(row.name, bold=True)} ({', '.join(facts)})")
    _paragraph(row.meaning, 6)


def _paragraph(text: str, indent: int) -> None:
    width = max(40, min(shutil.get_terminal_size().columns, 100) - indent)
    for line in textwrap.wrap(text, width):
        click.echo(" " * indent + line)


def _as_json(plugin: Plugin) -> dict[str, Any]:
    return {
        "kind": plugin.kind,
        "name": plugin.name,
        "origin": plugin.origin,
        "summary": _summary(plugin),
        "options": [row._asdict() for row in _options(plugin, inherited=True)],
    }
