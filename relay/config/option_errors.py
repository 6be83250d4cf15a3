"""pydantic's errors in the config's own terms: a key path, a cause and a fix."""

from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from relay.config.document import holds
from relay.config.errors import KeyPath, closest, suggest

_EXPECTED = {
    "string": "text",
    "path": "a path",
    "url": "a URL",
    "bool": "true or false",
    "int": "a whole number",
    **dict.fromkeys(("float", "decimal"), "a number"),
    **dict.fromkeys(("list", "tuple", "set", "frozen_set"), "a list"),
    **dict.fromkeys(("model", "model_attributes", "dict", "mapping"), "a mapping of key: value"),
}


class Place(NamedTuple):
    path: KeyPath
    union: KeyPath | None
    """Where a choice between types began, if the error belongs to one of the choices."""


def locate(details: ErrorDetails, given: Any) -> Place:
    """pydantic's location also names a union's choices, and lists that the user did not write."""
    path: KeyPath = ()
    union = None
    steps = details["loc"][:-1] if details["type"] == "missing" else details["loc"]
    for step in steps:
        if holds(given, step):
            path, given = (*path, step), given[step]
        elif isinstance(step, str) and union is None:
            union = path
    if details["type"] == "missing":
        path += details["loc"][-1:]
    return Place(path, union)


def describe_errors(
    errors: list[ErrorDetails], given: Any, model: type[BaseModel]
) -> Iterator[tuple[KeyPath, str]]:
    placed = [(locate(details, given), details) for details in errors]
    # Of a union's choices, those that the value does not even resemble have nothing to say.
    resembled = {
        place.union
        for place, details in placed
        if place.union is not None and (place.path != place.union or not _expected(details))
    }
    misspelt = {
        (*place.path[:-1], closest(str(place.path[-1]), _fields_at(model, place.path[:-1])))
        for place, details in placed
        if details["type"] == "extra_forbidden"
    }
    expectations: dict[KeyPath, list[str]] = {}
    for (path, union), details in placed:
        expected = _expected(details)
        if expected and details["loc"][-1:] == ("[key]",):
            yield path, f"unknown key; expected {expected}"
        elif expected:
            if not (path == union and union in resembled):
                expectations.setdefault(path, []).append(expected)
        elif details["type"] != "missing" or path not in misspelt:
            yield path, _cause(details, path, model)
    for path, expected_kinds in expectations.items():
        kinds = list(dict.fromkeys(expected_kinds))
        yield path, f"expected {' or '.join(kinds)}{_about(given, path, kinds)}"


def _expected(details: ErrorDetails) -> str | None:
    if details["type"] in ("literal_error", "enum"):
        return str(details["ctx"]["expected"])
    kind, _, fault = details["type"].replace("_from_float", "_type").rpartition("_")
    return _EXPECTED.get(kind) if fault in ("type", "parsing") else None


def _about(given: Any, path: KeyPath, expected: list[str]) -> str:
    for step in path:
        given = given[step]
    if given is None:
        return ", but there is no value"
    if isinstance(given, dict | list):
        kind = "a mapping" if isinstance(given, dict) else "a list"
        return f", not {kind}" + ("; if it is text, put it in quotes" if "text" in expected else "")
    return ""


def _cause(details: ErrorDetails, path: KeyPath, model: type[BaseModel]) -> str:
    if details["type"] == "extra_forbidden":
        if ":" in str(path[-1]):
            return "unknown key; put a space after the colon"
        return "unknown key" + suggest(str(path[-1]), _fields_at(model, path[:-1]))
    if details["type"] == "missing":
        field = _fields_at(model, path[:-1]).get(str(path[-1]))
        meaning = " ".join((field.description or "").split()) if field else ""
        return f"this key is required. {meaning}" if meaning else "this key is required"
    if details["type"] in ("too_short", "string_too_short") and details["ctx"]["min_length"] == 1:
        return "must not be empty"
    text = details["msg"].removeprefix("Value error, ").removeprefix("Assertion failed, ")
    for subject in ("Input should", "String should", "List should", "Value should"):
        text = text.replace(subject, "must")
    return text.replace(" after validation", "")


def _fields_at(model: type[BaseModel], path: KeyPath) -> dict[str, FieldInfo]:
    """The keys that the mapping at `path` may have."""
    fields = _fields_in(model)
    for step in path:
        if isinstance(step, str) and step in fields:  # others are list positions and free names
            fields = _fields_in(fields[step].annotation)
    return fields


def _fields_in(annotation: Any) -> dict[str, FieldInfo]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {field.alias or name: field for name, field in annotation.model_fields.items()}
    return {key: field for arg in get_args(annotation) for key, field in _fields_in(arg).items()}
