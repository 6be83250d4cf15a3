"""Paths: `a.b.0.c`, with an odd segment in quotes, as in `a."x.y"`."""

import re
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from operator import attrgetter
from typing import Any, Final

from relay.language.compiled import Compiled
from relay.language.scope import Scope


class _Missing:
    def __repr__(self) -> str:
        return "MISSING"


MISSING: Final = _Missing()
"""What a path gives when nothing is there. It differs from `None`, which is JSON's null."""

EVENT_FIELDS = ("id", "seq", "source", "type", "key", "time", "received", "data")

Getter = Callable[[Any], Any]

_SEGMENT = r'"(?:[^"\\]|\\.)*"|[^."{}|\s]+'
PATH_PATTERN = rf"(?:{_SEGMENT})(?:\.(?:{_SEGMENT}))*"


def _split(source: Any) -> list[str]:
    """The segments as written, quotes included."""
    if type(source) is int:
        source = str(source)
    if not isinstance(source, str) or not re.fullmatch(PATH_PATTERN, source):
        raise ValueError(
            f'{source!r} is not a path; write it like a.b.0, and quote an odd segment: a."x y"'
        )
    return re.findall(_SEGMENT, source)


def _unquote(segment: str) -> str:
    return re.sub(r"\\(.)", r"\1", segment[1:-1]) if segment.startswith('"') else segment


def _descend(start: Getter, segments: Sequence[str]) -> Getter:
    if not segments:
        return start
    steps = [
        (_unquote(segment), int(segment) if re.fullmatch(r"[0-9]{1,9}", segment) else None)
        for segment in segments
    ]

    def get(subject: Any) -> Any:
        value = start(subject)
        for name, index in steps:
            if type(value) is dict:
                value = value.get(name, MISSING)
            elif index is not None and type(value) is list and index < len(value):
                value = value[index]
            else:
                return MISSING
        return value

    return get


class Path(Compiled):
    """A path that starts at an event. `get(event)` gives the value, or `MISSING`."""

    json_schema = {"type": ["string", "integer"], "title": "path"}

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self.get: Getter = self._compile(_split(source))

    def _compile(self, segments: list[str]) -> Getter:
        field = _unquote(segments[0])
        if field not in EVENT_FIELDS:
            guesses = [*get_close_matches(field, EVENT_FIELDS, 1, 0.75), f"data.{self.source}"]
            raise ValueError(
                f"an event has no field {field!r}; did you mean {guesses[0]!r}? "
                f"Its fields are {', '.join(EVENT_FIELDS)}"
            )
        return _descend(attrgetter(field), segments[1:])


def _or_missing(value: Any) -> Any:
    return MISSING if value is None else value


_SPECIAL: dict[str, Callable[[Scope], Any]] = {
    "$event": lambda scope: _or_missing(scope.frame.event),
    "$id": lambda scope: scope.frame.id or MISSING,
    "$text": lambda scope: scope.frame.data.decode(errors="replace"),
    "$count": lambda scope: next(scope.counter),
}


class FramePath(Path):
    """A path that starts at a frame's JSON. `get` takes a `Scope`."""

    def _compile(self, segments: list[str]) -> Getter:
        if segments[:1] == ["$parent"]:
            outer = self._compile(segments[1:])
            return lambda scope: outer(scope.parent or scope)
        if segments and segments[0] in _SPECIAL:
            return _descend(_SPECIAL[segments[0]], segments[1:])
        return _descend(attrgetter("value"), segments)
