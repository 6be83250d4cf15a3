"""Checking one part of a document against an options model.

YAML cannot say whether `700` is a number or a ticker, and `${…}` always gives text. So when the
model refuses a scalar, the scalar gets its other readings, and the model is asked again.
"""

from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from relay.api.explain import explain
from relay.config.document import Document, resolve
from relay.config.errors import KeyPath
from relay.config.option_errors import describe_errors, locate

Model = TypeVar("Model", bound=BaseModel)

_ABSENT = object()
_CONTAINER_EXPECTED = {"model_type", "dict_type", "list_type", "tuple_type", "set_type"}


def validate(
    model: type[Model], given: dict[str, Any], document: Document, start: KeyPath
) -> Model | None:
    """`given`, which stands at `start`, as a `model`. Problems are reported to the document."""
    readings: dict[KeyPath, Any] = {}
    untried: dict[KeyPath, Iterator[Any]] = {}
    first_errors: dict[KeyPath, list[ErrorDetails]] = {}
    while True:
        try:
            return model.model_validate(
                _reread(given, start, readings), context={"folder": document.file.parent}
            )
        except ValidationError as error:
            errors = error.errors(include_url=False)
        except Exception as error:
            document.report(start, f"the plugin's {model.__qualname__} raised {explain(error)}")
            return None
        by_place: dict[KeyPath, list[ErrorDetails]] = {}
        for details in errors:
            by_place.setdefault((*start, *locate(details, given).path), []).append(details)
        changed = False
        for path, found in by_place.items():
            if path not in untried:
                untried[path] = _other_readings(document, path, {one["type"] for one in found})
            # Once the kind of value is right, the complaint about it is the one worth showing.
            if _wrong_kind(first_errors.setdefault(path, found)) and not _wrong_kind(found):
                first_errors[path] = found
            for reading in untried[path]:
                readings[path], changed = reading, True
                break
        if not changed:
            shown = [details for path in by_place for details in first_errors[path]]
            for path, cause in describe_errors(shown, given, model):
                document.report((*start, *path), cause)
            return None


def _wrong_kind(errors: list[ErrorDetails]) -> bool:
    return all(details["type"].endswith("_type") for details in errors)


def _other_readings(document: Document, path: KeyPath, complaints: set[str]) -> Iterator[Any]:
    value = document.get(path)
    if path not in document.typed or complaints <= {"extra_forbidden", "missing"}:
        return
    if value is None:
        if complaints & _CONTAINER_EXPECTED and isinstance(path[-1], str):
            yield _ABSENT  # a section whose every line is commented out
    elif not isinstance(value, str):
        yield document.typed[path]
    else:
        if not isinstance(resolved := resolve(str(value)), str | None):
            yield resolved
        if complaints & {"literal_error", "enum"}:
            yield from (value.lower(), value.upper())


def _reread(value: Any, path: KeyPath, readings: dict[KeyPath, Any]) -> Any:
    """A copy with the readings in place. Validators may change what they are given."""
    if isinstance(value, dict):
        entries = {key: _reread(inner, (*path, key), readings) for key, inner in value.items()}
        return {key: inner for key, inner in entries.items() if inner is not _ABSENT}
    if isinstance(value, list):
        return [_reread(inner, (*path, at), readings) for at, inner in enumerate(value)]
    return readings.get(path, value)
