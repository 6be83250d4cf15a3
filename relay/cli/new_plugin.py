"""`relay new-plugin`."""

import re
import shlex
import shutil
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template

import click

from relay.config.registry import PluginUnavailable, Registry

_NAME = re.compile(r"[a-z][a-z0-9]*(?:[-_][a-z0-9]+)*")
_LONGEST_NAME = 40
_DEPENDENCIES = {"sink": '["httpx"]', "source": "[]", "transform": "[]"}


@click.command("new-plugin")
@click.argument("name")
@click.option(
    "--kind",
    type=click.Choice(list(_DEPENDENCIES)),
    default="sink",
    show_default=True,
    help="What the plugin is.",
)
def new_plugin(name: str, kind: str) -> None:
    """Write a plugin package, with passing tests, in the new folder NAME.

    NAME is also the plugin's `type` in a config, and the package is called relay-NAME.

    \b
    Examples:
      relay new-plugin notify
      relay new-plugin acme --kind source
    """
    folder = Path(name)
    name = re.sub(r"^relay[-_]", "", name)
    module = f"relay_{name.replace('-', '_')}"
    _check_spelling(name)
    _check_free(name, kind, module)
    _write(folder, _render(name, kind, module))
    click.echo(
        f"Wrote the {kind} {name!r}. Its code is {folder}/src/{module}/__init__.py. Next:\n"
        f"  cd {shlex.quote(str(folder))}\n"
        "  pip install pytest -e .     # in the environment that has relay\n"
        "  pytest\n"
        "  relay plugins"
    )


def _check_spelling(name: str) -> None:
    if _NAME.fullmatch(name) and len(name) <= _LONGEST_NAME:
        return
    guess = "-".join(re.findall(r"[a-z0-9]+", name.lower()))
    usable = _NAME.fullmatch(guess) and len(guess) <= _LONGEST_NAME
    raise click.UsageError(
        f"{name!r} cannot name a plugin: use up to {_LONGEST_NAME} lower-case letters and digits, "
        f"starting with a letter, with - or _ between words, like {guess if usable else 'notify'!r}"
    )


def _check_free(name: str, kind: str, module: str) -> None:
    registry = Registry()
    if name in map(str.casefold, registry.names(kind)):
        try:
            owner = registry.find(kind, name).origin
        except PluginUnavailable:
            owner = "an installed plugin"
        raise click.UsageError(f"{owner} already has a {kind} named {name!r}; choose another name")
    if find_spec(module):
        raise click.UsageError(f"the module {module} is already installed; choose another name")


def _render(name: str, kind: str, module: str) -> dict[str, str]:
    """The text of each file, by its path in the package."""
    words = re.split("[-_]", name)
    values = {
        "name": name,
        "kind": kind,
        "module": module,
        "distribution": "-".join(["relay", *words]),
        "Class": "".join(word.capitalize() for word in (*words, kind)),
        "dependencies": _DEPENDENCIES[kind],
    }

    def fill(template: str) -> str:
        text = files("relay.cli").joinpath(f"templates/{template}.tmpl").read_text("utf-8")
        return Template(text).substitute(values)

    values["config"] = fill(f"{kind}/config.yaml").rstrip()
    return {
        ".gitignore": fill("gitignore"),
        "README.md": fill("README.md"),
        "pyproject.toml": fill("pyproject.toml"),
        f"src/{module}/__init__.py": fill(f"{kind}/plugin.py"),
        f"src/{module}/py.typed": "",
        f"tests/test_{module}.py": fill(f"{kind}/test_plugin.py"),
    }


def _write(folder: Path, texts: dict[str, str]) -> None:
    try:
        folder.mkdir()
    except FileExistsError:
        raise click.ClickException(f"{folder} exists; move it, or choose another name") from None
    except OSError as error:
        raise click.ClickException(f"cannot create {folder}: {error.strerror}") from None
    try:
        for path, text in texts.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(text, encoding="utf-8")
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise click.ClickException(f"cannot write in {folder}: {error.strerror}") from None
