"""The mistakes in a plugin's class that would otherwise show only once the daemon runs it."""

import inspect
from typing import Any

from relay.api.explain import explain
from relay.api.serving import ServedSink
from relay.api.sink import BaseSink, Format, Sink
from relay.api.source import Source, Transform

_CONSTRUCTOR_ARGUMENTS: dict[type, tuple[str, ...]] = {
    Source: ("options",),
    Sink: ("options", "context"),
    ServedSink: ("options", "context"),
    Transform: ("options",),
    Format: (),
}


def find_defect(plugin: type) -> str | None:
    """Why this class cannot be used, if it cannot."""
    title = plugin.__name__
    base = next((base for base in _CONSTRUCTOR_ARGUMENTS if issubclass(plugin, base)), None)
    if base is None:
        return f"{title} must extend relay.Sink or relay.ServedSink, not {BaseSink.__name__}"
    if missing := sorted(getattr(plugin, "__abstractmethods__", ())):
        return f"{title} must define {' and '.join(missing)}"
    arguments = _CONSTRUCTOR_ARGUMENTS[base]
    try:
        inspect.signature(plugin).bind(*arguments)
    except TypeError:
        return f"{title}.__init__ must take ({', '.join(('self', *arguments))})"
    return _wrong_kind_of_method(plugin, base) or _wrong_options(plugin, base)


def _wrong_kind_of_method(plugin: type, base: type) -> str | None:
    for name, declared in inspect.getmembers(base, inspect.isfunction):
        method = getattr(plugin, name)
        if not inspect.isfunction(method):
            continue
        awaited = inspect.iscoroutinefunction(declared)
        if inspect.isasyncgenfunction(method):
            return f"{plugin.__name__}.{name} must not yield"
        if awaited and not any(map(inspect.iscoroutinefunction, (method, inspect.unwrap(method)))):
            return f"{plugin.__name__}.{name} must be `async def`"
        if not awaited and inspect.iscoroutinefunction(method):
            return f"{plugin.__name__}.{name} must be a plain `def`, not `async def`"
    return None


def _wrong_options(plugin: Any, base: Any) -> str | None:
    if base is Format:
        return None
    options = plugin.Options
    if base.Options not in getattr(options, "__mro__", ()):
        return f"{plugin.__name__}.Options must extend {base.__name__}.Options"
    if "type" in {field.alias or name for name, field in options.model_fields.items()}:
        return f"{plugin.__name__}.Options cannot have an option `type`, which selects the plugin"
    try:
        options.model_rebuild()
    except Exception as error:
        return f"{plugin.__name__}.Options is not a valid model: {explain(error).split('. ')[0]}"
    return None
