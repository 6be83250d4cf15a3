"""The hooks. Each returns classes, once at load: none is called per event."""

from collections.abc import Iterable

import pluggy

from relay.api.sink import BaseSink, Format
from relay.api.source import Source, Transform

hookspec = pluggy.HookspecMarker("relay")
hookimpl = pluggy.HookimplMarker("relay")


@hookspec
def relay_sources() -> Iterable[type[Source]]:
    """Classes for `sources.NAME.type`."""
    return ()


@hookspec
def relay_sinks() -> Iterable[type[BaseSink]]:
    """Classes for `sinks.NAME.type`."""
    return ()


@hookspec
def relay_transforms() -> Iterable[type[Transform]]:
    """Classes for a source's `transforms`."""
    return ()


@hookspec
def relay_formats() -> Iterable[type[Format]]:
    """Classes for a sink's `format`."""
    return ()
