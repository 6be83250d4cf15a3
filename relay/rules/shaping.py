"""From a frame's bytes to its JSON, and from a matched rule to items."""

from base64 import b64encode
from collections.abc import Callable
from typing import Any

import msgspec

from relay.api.event import Item
from relay.language.exact_json import decode_json
from relay.language.path import MISSING
from relay.language.scope import Frame, Scope
from relay.rules.spec import Rule, Rules

MAX_ITEMS = 250_000
"""The most elements that one split may give."""
MAX_CURSOR = 4096
"""A server would refuse a request that carried a longer one, at every reconnection."""

_decode_elements = msgspec.json.Decoder(list[msgspec.Raw]).decode


def json_of(frame: Frame) -> Any:
    """The frame's JSON, or `MISSING`. Text that is not UTF-8 is mended with U+FFFD."""
    try:
        return decode_json(frame.data)
    except ValueError:
        if frame.binary or frame.data.isascii():
            return MISSING
    try:
        return decode_json(frame.data.decode("utf-8-sig", errors="replace"))
    except ValueError:
        return MISSING


def json_fault(frame: Frame) -> str | None:
    """Why a frame that opens like JSON is none."""
    if frame.data.lstrip()[:1] in (b"{", b"["):
        try:
            decode_json(frame.data)
        except ValueError as error:
            return f"broken JSON: {error}"
    return None


def elements_of(frame: Frame) -> list[Frame]:
    """One frame per element of a JSON array. Any other frame stays as it is."""
    try:
        elements = _decode_elements(frame.data)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return [frame]
    _check_count(len(elements))
    return [
        Frame(bytes(element), frame.event, frame.id, frame.binary, frame.inherits_id)
        for element in elements
    ]


def _check_count(count: int) -> None:
    if count > MAX_ITEMS:
        raise ValueError(f"the frame splits into more than {MAX_ITEMS:,} items")


def parsed(rule: Rule, scope: Scope) -> Scope:
    """Apply `parse`. Raises `ValueError`."""
    if rule.parse is None:
        return scope
    text = rule.parse.get(scope)
    if text is MISSING or text is None:
        raise ValueError(f"parse: nothing is at {rule.parse.source}")
    try:
        value = decode_json(text) if isinstance(text, str) else text
    except ValueError as error:
        raise ValueError(f"parse: {rule.parse.source} does not hold JSON: {error}") from None
    return Scope(value, scope.frame, scope.counter, scope)


def split(rule: Rule, scope: Scope, fault: Callable[[str], None]) -> list[Scope]:
    """Apply `split`. A branch with no array is a fault, which costs its siblings nothing."""
    scopes = [scope]
    for depth, path in enumerate(rule.split):
        outers, scopes = scopes, []
        whole = True
        for outer in outers:
            elements = path.get(outer)
            if type(elements) is not list:
                whole = False
                continue
            _check_count(len(scopes) + len(elements))
            parent = outer if depth else outer.parent or outer  # the frame, also after `parse`
            scopes += [Scope(value, scope.frame, scope.counter, parent) for value in elements]
        if not whole:
            fault(f"split: no array is at {path.source}")
    return scopes


def item_of(rules: Rules, rule: Rule, scope: Scope) -> Item:
    frame = scope.frame
    if rule.data is not None:
        data = rule.data.value(scope)
    else:
        data = _text_of(frame) if scope.value is MISSING else scope.value
    item = Item(data, (rule.type and rule.type.complete(scope)) or frame.event or "message")
    if rule.key is not None:
        item.key = rule.key.complete(scope)
    if rule.time is not None:
        item.time = rule.time.value(scope)
    if rules.dedupe is not None:
        item.dedupe = rules.dedupe.complete(scope) or None
    if rules.cursor is not None and rules.resume.enabled:
        cursor = rules.cursor.complete(scope)
        item.cursor = cursor if cursor and len(cursor) <= MAX_CURSOR else None
    return item


def _text_of(frame: Frame) -> Any:
    try:
        return frame.data.decode(errors="strict" if frame.binary else "replace")
    except UnicodeDecodeError:
        return {"base64": b64encode(frame.data).decode()}
