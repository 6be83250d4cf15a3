"""The plugin host: every class that the entry points and `plugin_dirs` offer, by kind and name.

A plugin that is broken is noted and passed over, so it stops only a config that uses it.
"""

import inspect
import threading
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import pluggy

from relay.api import hooks
from relay.api.explain import excerpt, explain
from relay.api.options import explain_file_error
from relay.api.sink import BaseSink, Format
from relay.api.source import Source, Transform
from relay.config.errors import closest, suggest
from relay.config.plugin_checks import find_defect
from relay.config.plugin_files import import_file, plugin_files

KINDS: dict[str, type] = {
    "source": Source,
    "sink": BaseSink,
    "transform": Transform,
    "format": Format,
}
_HOOKS = {f"relay_{kind}s": kind for kind in KINDS}
_importing = threading.Lock()


@dataclass(frozen=True)
class Plugin:
    kind: str
    name: str
    cls: Any
    origin: str
    """Its file, or its package and version."""


class PluginUnavailable(Exception):
    """No usable plugin has the name. The text says why."""


class Registry:
    def __init__(self, plugin_dirs: Iterable[Path] = ()) -> None:
        self._plugins: dict[tuple[str, str], list[Plugin]] = {}
        self._failures: list[tuple[str, str]] = []
        """The name of an entry point or file, and what went wrong in it."""
        with _importing:
            for entry in entry_points(group="relay"):
                package = f"{entry.dist.name} {entry.dist.version}" if entry.dist else "unknown"
                self._load(entry.name, f"{package} ({entry.value})", entry.load)
            for folder in dict.fromkeys(plugin_dirs):
                self._load_folder(folder)

    def find(self, kind: str, name: str) -> Plugin:
        """The plugin of this name, in any letter case. Raises `PluginUnavailable`."""
        claims = self._plugins.get((kind, name.casefold()))
        if not claims:
            raise PluginUnavailable(self._explain_absence(kind, name))
        if len(claims) > 1:
            origins = " and ".join(claim.origin for claim in claims)
            raise PluginUnavailable(f"{origins} each define a {kind} named {name!r}; rename one")
        if defect := find_defect(claims[0].cls):
            raise PluginUnavailable(
                f"the {kind} {name!r} in {claims[0].origin} is broken: {defect}"
            )
        return claims[0]

    def names(self, kind: str) -> list[str]:
        return sorted(claims[0].name for (its, _), claims in self._plugins.items() if its == kind)

    def survey(self) -> tuple[list[Plugin], list[str]]:
        """Every usable plugin, and what is wrong with the others."""
        usable, faults = [], [fault for _, fault in self._failures]
        for kind in KINDS:
            for name in self.names(kind):
                try:
                    usable.append(self.find(kind, name))
                except PluginUnavailable as error:
                    faults.append(str(error))
        return usable, [excerpt(fault, 2000) for fault in faults]

    def _explain_absence(self, kind: str, name: str) -> str:
        absent = f"there is no {kind} named {name!r}"
        folded = name.casefold()
        if likely := [fault for stem, fault in self._failures if folded in stem.casefold()]:
            return f"{absent}: {'; '.join(likely)}"
        other = next((other for other, its in self._plugins if its == folded), None)
        text = absent + (f" (it is a {other})" if other else "") + suggest(name, self.names(kind))
        if self._failures and not closest(name, self.names(kind), cutoff=0.8):
            text += f" (it may be in a broken plugin: {'; '.join(f for _, f in self._failures)})"
        return text

    def _load_folder(self, folder: Path) -> None:
        try:
            files = plugin_files(folder)
        except OSError as error:
            self._failures.append((folder.name, explain_file_error(folder, error)))
            return
        for file in files:
            self._load(file.stem, str(file), partial(import_file, file))

    def _load(self, stem: str, origin: str, load: Callable[[], Any]) -> None:
        try:
            faults = self._register(load(), origin)
        except (Exception, SystemExit) as error:
            faults = [f"failed to load: {_explain_failure(error)}"]
        self._failures += [(stem, f"plugin {origin} {fault}") for fault in faults]

    def _register(self, module: Any, origin: str) -> list[str]:
        # A manager for each module, since one failing hook would abort a call to them all.
        manager = pluggy.PluginManager("relay")
        manager.add_hookspecs(hooks)
        manager.register(module)
        callers = {caller.name: caller for caller in manager.get_hookcallers(module) or ()}
        faults = [
            f"defines {name} without @hookimpl above it"
            for name in _HOOKS
            if name not in callers and hasattr(module, name)
        ]
        if not callers and not faults and (kind := _kind_defined_in(module)):
            faults.append(f"defines a {kind} but no `@hookimpl def relay_{kind}s()` to return it")
        for name, caller in callers.items():
            if name not in _HOOKS:
                faults.append(f"has the unknown hook {name}{suggest(name, _HOOKS)}")
            elif any(inspect.iscoroutinefunction(one.function) for one in caller.get_hookimpls()):
                faults.append(f"must define {name} with a plain `def`, not `async def`")
            else:
                for result in caller() or [None]:
                    for cls in result if isinstance(result, Iterable) else [result]:
                        if fault := self._add(_HOOKS[name], cls, origin):
                            faults.append(fault)
        return faults

    def _add(self, kind: str, cls: Any, origin: str) -> str | None:
        if not (isinstance(cls, type) and issubclass(cls, KINDS[kind])):
            given = cls.__name__ if isinstance(cls, type) else f"a {type(cls).__name__} object"
            return f"must return subclasses of relay.{kind.title()} from relay_{kind}s, not {given}"
        name = getattr(cls, "name", None)
        if not isinstance(name, str) or not name:
            return f'must give {cls.__name__} a name, as in: name = "{cls.__name__.lower()}"'
        claims = self._plugins.setdefault((kind, name.casefold()), [])
        if all(claim.cls is not cls for claim in claims):
            claims.append(Plugin(kind, name, cls, origin))
        return None


def _kind_defined_in(module: Any) -> str | None:
    for _, cls in inspect.getmembers(module, inspect.isclass):
        if cls.__module__ == getattr(module, "__name__", None) and "name" in vars(cls):
            return next((kind for kind, base in KINDS.items() if issubclass(cls, base)), None)
    return None


def _explain_failure(error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        return f"{type(error).__name__}: {error.msg} ({error.filename}:{error.lineno})"
    frames = traceback.extract_tb(error.__traceback__)
    in_plugin = [frame for frame in frames if frame.name in ("<module>", *_HOOKS)]
    place = f" ({in_plugin[0].filename}:{in_plugin[0].lineno})" if in_plugin else ""
    return explain(error) + place
