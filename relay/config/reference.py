"""A model's options as rows, for `relay plugins` and the tables in the manual."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from relay.api.sink import BaseSink, Sink
from relay.api.source import Source
from relay.config.json_schema import Schema, follow, model_schema
from relay.rules.spec import Rules
from relay.transports.feed import FeedSource

BASES: tuple[type[BaseModel], ...] = (
    FeedSource.Options,
    Rules,
    Source.Options,
    Sink.Options,
    BaseSink.Options,
)
_TYPE_NAMES = {"string": "text", "object": "mapping", "array": "list"}
_FORMAT_NAMES = {"path": "file path", "password": "secret", "uri": "URL"}
_UNITS = {
    "duration": {"d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001},
    "size": {"GiB": 1024**3, "MiB": 1024**2, "KiB": 1024, "": 1},
}


class OptionRow(NamedTuple):
    name: str
    """With its group, as in `tls.ca` or `frames[].match`."""
    type: str
    required: bool
    default: str | None
    """As it would be typed in a config."""
    meaning: str


def option_rows(model: type[BaseModel], *, inherited: bool = False) -> list[OptionRow]:
    """The options that `model` adds to relay's own bases or changes, or with `inherited` all."""
    rows = list(_rows(*model_schema(model), "", ()))
    bases = [base for base in BASES if base in model.__mro__[1:]]
    shared = [row for base in bases for row in _rows(*model_schema(base), "", ())]
    own = [row for row in rows if row not in shared]
    return own + [row for row in rows if inherited and row in shared]


def _rows(
    schema: Schema, definitions: dict[str, Schema], prefix: str, within: tuple[str, ...]
) -> Iterator[OptionRow]:
    fields, required = schema.get("properties", {}), schema.get("required", ())
    for name in sorted(fields, key=lambda name: name not in required):
        field = fields[name]
        kinds = list(dict.fromkeys(_type_names(field, definitions)))
        yield OptionRow(
            prefix + name,
            " or ".join(filter(None, (", ".join(kinds[:-1]), *kinds[-1:]))) or "any",
            name in required,
            _spell_default(field.get("default"), kinds),
            " ".join(field.get("description", "").split()),
        )
        for step, reference in _groups(field, ""):
            if reference not in within:
                group = follow({"$ref": reference}, definitions)
                yield from _rows(group, definitions, f"{prefix}{name}{step}.", (*within, reference))


def _choices(schema: Schema) -> list[Schema]:
    return list(schema.get("anyOf") or schema.get("oneOf") or ())


def _groups(schema: Schema, step: str) -> Iterator[tuple[str, str]]:
    if "$ref" in schema:
        yield step, schema["$ref"]
    for choice in _choices(schema):
        yield from _groups(choice, step)
    for key, deeper in (("items", "[]"), ("additionalProperties", ".NAME")):
        if isinstance(schema.get(key), dict):
            yield from _groups(schema[key], step + deeper)


def _type_names(schema: Schema, definitions: dict[str, Schema]) -> Iterator[str]:
    schema = follow(schema, definitions)
    kind = schema.get("type")
    if "const" in schema or "enum" in schema:
        yield from (f"`{_spell(one)}`" for one in schema.get("enum") or [schema["const"]])
    elif "properties" in schema:
        yield "mapping"
    elif schema.get("title", "").islower():  # relay's own types: duration, size, template…
        yield schema["title"]
    elif choices := _choices(schema):
        kinds = [name for choice in choices for name in _type_names(choice, definitions)]
        yield from ["number"] if kinds == ["number", "text"] else kinds  # a Decimal
    elif kind == "array":
        elements = " or ".join(dict.fromkeys(_type_names(schema.get("items", {}), definitions)))
        yield f"list of {elements}" if elements else "list"
    elif schema.get("format") in _FORMAT_NAMES:
        yield _FORMAT_NAMES[schema["format"]]
    else:
        for one in kind if isinstance(kind, list) else [kind]:
            if one not in (None, "null"):
                yield _TYPE_NAMES.get(str(one), str(one))


def _spell_default(value: Any, kinds: list[str]) -> str | None:
    if value in (None, [], {}, "") or "secret" in kinds:
        return None
    units: Any = next((_UNITS[kind] for kind in kinds if kind in _UNITS), None)
    if units and type(value) in (int, float):
        for unit, size in units.items():
            if value >= size and round(value / size, 6).is_integer():
                return f"{value / size:.0f}{unit}"
        return f"{value:g}"
    return _spell(value)


def _spell(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
