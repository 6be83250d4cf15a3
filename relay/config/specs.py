"""The `sources` and `sinks` of a document, each joined to its plugin."""

import re
from collections.abc import Iterator
from typing import Any

from relay.api.explain import explain
from relay.api.serving import ServedSink
from relay.api.sink import SinkContext
from relay.config.document import Document
from relay.config.errors import KeyPath, closest, suggest
from relay.config.model import SinkSpec, SourceSpec, TransformSpec
from relay.config.registry import PluginUnavailable, Registry
from relay.config.validation import validate

NAME = re.compile(r"[A-Za-z0-9_-][A-Za-z0-9_.-]{0,99}")
_OWN_ROUTES = re.compile(r"/(?:status|metrics|healthz|readyz|_relay(?:/.*)?)?")


class SpecReader:
    """Reports every problem to the document, and leaves out the parts that have one."""

    def __init__(self, document: Document, registry: Registry) -> None:
        self.document = document
        self.registry = registry
        self._served: dict[str, str] = {}

    def sources(self) -> dict[str, SourceSpec]:
        specs = {}
        for name, path in self._parts("source"):
            plugin, options = self._configure("source", path)
            places = self.document.elements((*path, "transforms"))
            transforms = tuple(filter(None, map(self._transform, places)))
            if options is not None:
                specs[name] = SourceSpec(name, plugin, options, transforms)
        return specs

    def sinks(self) -> dict[str, SinkSpec]:
        specs = {}
        for name, path in self._parts("sink"):
            plugin, options = self._configure("sink", path)
            self._check_from((*path, "from"))
            place = (*path, "format")
            format_name = self.document.text(place) if options is None else options.format
            encoder = None if format_name is None else self._find("format", format_name, place)
            if options is not None and encoder:
                specs[name] = SinkSpec(name, plugin, options, encoder)
            if options is not None and issubclass(plugin, ServedSink):
                self._claim_route(name, plugin, options)
        return specs

    def _parts(self, kind: str) -> Iterator[tuple[str, KeyPath]]:
        section = f"{kind}s"
        parts = self.document.get((section,))
        if parts is None or parts == {}:
            self.document.report((section,), f"a config needs at least one {kind}")
        for name, given in parts.items() if isinstance(parts, dict) else ():
            path = (section, name)
            if not NAME.fullmatch(name):
                self.document.report(
                    path, "a name is up to 100 of A-Z a-z 0-9 _ - and, after the first, dots"
                )
            if isinstance(given, dict):
                yield name, path
            else:
                self.document.report(
                    path,
                    f"expected the {kind}'s `type` and options, indented under a name that you "
                    "choose",
                )

    def _configure(self, kind: str, path: KeyPath) -> tuple[Any, Any]:
        """The plugin and the options of the mapping at `path`. `None` for each that is wrong."""
        given = dict(self.document.get(path))
        given.pop("type", None)
        place = (*path, "type")
        if not (type_name := self.document.text(place)):
            if misspelt := closest("type", given, cutoff=0.75):
                self.document.report((*path, misspelt), "unknown key; did you mean 'type'?")
            else:
                names = ", ".join(self.registry.names(kind))
                self.document.report(place, f"a {kind} needs a type; choose from {names}")
            return None, None
        plugin = self._find(kind, type_name, place)
        return plugin, plugin and validate(plugin.Options, given, self.document, path)

    def _find(self, kind: str, name: str, path: KeyPath) -> Any:
        try:
            return self.registry.find(kind, name).cls
        except PluginUnavailable as error:
            self.document.report(path, str(error))
            return None

    def _transform(self, path: KeyPath) -> TransformSpec | None:
        plugin: Any = None
        options = None
        if isinstance(self.document.get(path), dict):
            plugin, options = self._configure("transform", path)
        elif name := self.document.text(path):
            plugin = self._find("transform", name, path)
            options = plugin and validate(plugin.Options, {}, self.document, path)
        elif name == "":
            self.document.report(path, "expected the name of a transform")
        return None if options is None else TransformSpec(plugin, options)

    def _check_from(self, path: KeyPath) -> None:
        sources = self.document.get(("sources",))
        if not sources or not isinstance(sources, dict):
            return
        for place in self.document.elements(path):
            name = self.document.text(place)
            if name is not None and name not in sources:
                cause = f"there is no source named {name!r}{suggest(name, sources)}"
                self.document.report(place, cause)

    def _claim_route(self, name: str, plugin: type[ServedSink], options: Any) -> None:
        place = ("sinks", name, "path")
        try:
            route = plugin(options, SinkContext(name)).path
        except Exception as error:
            self.document.report(place[:2], f"{plugin.__name__} raised {explain(error)}")
            return
        if not route.startswith("/"):
            self.document.report(place, "a path starts with /, like /events")
        elif _OWN_ROUTES.fullmatch(route):
            self.document.report(place, f"relay itself serves {route}; choose another path")
        elif (first := self._served.setdefault(route, name)) != name:
            self.document.report(place, f"the sink {first} serves {route}; choose another path")
