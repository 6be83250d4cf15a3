"""The public API is a promise. After a deliberate change: `python tests/test_public_api.py`."""

import ast
import inspect
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from textwrap import dedent

import pytest

import relay
from relay import testing
from relay.api import hooks

PROMISE = Path(__file__).parent / "kit" / "public_api.txt"
PUBLIC = [getattr(module, name) for module in (relay, testing) for name in module.__all__]
LIBRARIES = {"paho", "nats", "httpx", "httpx_sse", "websockets", "aiohttp", "prometheus_client"}


def is_ours(thing):
    is_code = inspect.isclass(thing) or inspect.isfunction(thing)
    return is_code and thing.__module__.startswith("relay.")


def parsed(thing):
    # From the source, since annotations print differently in each version of Python.
    return ast.parse(dedent(inspect.getsource(thing))).body[0]


def signature(node):
    marks = {"property", "classmethod", "staticmethod", "abstractmethod"}
    words = [f"@{name}" for name in map(ast.unparse, node.decorator_list) if name in marks]
    words.append("async def" if isinstance(node, ast.AsyncFunctionDef) else "def")
    return f"{' '.join(words)} {node.name}({ast.unparse(node.args)}) -> {ast.unparse(node.returns)}"


def members(cls):
    """Each name and its declaration, in the order of the source, which fields depend on."""
    for node in parsed(cls).body:
        if isinstance(node, ast.ClassDef):
            yield node.name, "\n    ".join(describe_class(node.name, getattr(cls, node.name)))
        elif isinstance(node, ast.AnnAssign):
            yield node.target.id, ast.unparse(node)
        elif isinstance(node, ast.Assign):
            yield node.targets[0].id, ast.unparse(node)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield node.name, signature(node)
            for inner in ast.walk(node) if node.name == "__init__" else ():
                stored = isinstance(inner, ast.Attribute) and isinstance(inner.ctx, ast.Store)
                if stored and ast.unparse(inner.value) == "self":
                    yield inner.attr, f"self.{inner.attr}"


def describe_class(name, cls):
    """With what it inherits from classes that have no entry of their own."""
    named = [base for base in cls.__mro__[1:] if base in PUBLIC or base is Exception]
    named += [base.Options for base in PUBLIC if getattr(base, "Options", None) in cls.__mro__[1:]]
    covered = {ancestor for base in named for ancestor in base.__mro__}
    declared = {}
    for base in reversed(cls.__mro__):
        if is_ours(base) and base not in covered:
            declared.update(members(base))
    yield f"class {name}({', '.join(base.__qualname__ for base in named)})"
    for member, text in declared.items():
        if member in ("__init__", "__enter__") or not member.startswith(("_", "test_")):
            yield f"    {text}"


def describe_api():
    lines = []
    hook_names = [name for name in vars(hooks) if name.startswith("relay_")]
    for module, names in ((relay, relay.__all__), (testing, testing.__all__), (hooks, hook_names)):
        lines.append(f"# {module.__name__}")
        for name in names:
            thing = getattr(module, name)
            if not is_ours(thing):
                lines.append(name)
            elif inspect.isclass(thing):
                lines += describe_class(name, thing)
            else:
                lines.append(signature(parsed(thing)))
    return "\n".join(lines) + "\n"


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_the_names_signatures_and_attributes_are_as_promised():
    assert describe_api() == PROMISE.read_text(encoding="utf-8"), __doc__


@pytest.mark.parametrize("package", ["relay", "relay_plugins"])
def test_the_package_is_marked_as_typed(package):
    assert (files(package) / "py.typed").is_file()


def test_help_and_the_api_import_no_broker_or_http_library():
    result = python(
        "import sys, relay.cli, relay.testing\n"
        "relay.cli.main(['--help'], standalone_mode=False)\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    imported = set(result.stderr.split())
    assert (result.returncode, "relay.cli.run" in imported) == (0, True), result.stderr
    assert not imported & {*LIBRARIES, "pytest"}


def test_without_pytest_only_the_contract_is_missing():
    result = python(
        "import sys; sys.modules['pytest'] = None\n"
        "from relay.testing import make_event; print(make_event().type)\n"
        "from relay.testing import SinkContract"
    )
    assert result.stdout == "tick\n"
    assert result.stderr.endswith("SinkContract needs pytest: pip install pytest\n")


if __name__ == "__main__":
    PROMISE.write_text(describe_api(), encoding="utf-8")
