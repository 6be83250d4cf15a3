"""JSON with exact numbers: fractions are `Decimal`, and integers have no 64-bit limit."""

from decimal import Decimal
from typing import Any

import msgspec

MAX_DEPTH = 200
MAX_PLAIN_EXPONENT = 400


def _encode_subclass(value: Any) -> Any:
    for base in (str, int, float, Decimal):
        if isinstance(value, base):
            return base(value)
    raise TypeError(f"a {type(value).__name__} cannot be written as JSON")


_decode = msgspec.json.Decoder(float_hook=Decimal).decode
encode_json = msgspec.json.Encoder(decimal_format="number", enc_hook=_encode_subclass).encode


def decode_json(text: bytes | str) -> Any:
    """Parse JSON exactly. Raises `ValueError` for anything that relay could not write back."""
    try:
        value = _decode(text)
    except RecursionError:
        raise ValueError(f"JSON is nested more than {MAX_DEPTH} deep") from None
    except (msgspec.DecodeError, ArithmeticError) as error:
        raise ValueError(str(error)) from None
    if len(text) > 2 * MAX_DEPTH and _openers(text) > MAX_DEPTH and _too_deep(value):
        raise ValueError(f"JSON is nested more than {MAX_DEPTH} deep")
    return value


def _openers(text: bytes | str) -> int:
    if isinstance(text, str):
        return text.count("[") + text.count("{")
    return text.count(b"[") + text.count(b"{")


def _too_deep(value: Any) -> bool:
    # A fixed limit, because Python's own depends on the caller's stack: what parsed at intake
    # could otherwise fail in a sink.
    level = [value]
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            if type(parent) in (dict, list)
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) in (dict, list)
        ]
        if not level:
            return False
    return True


def as_decimal(value: Any) -> Decimal | None:
    """A finite number, or a string that spells one, as a `Decimal`. Otherwise `None`."""
    if isinstance(value, bool) or not isinstance(value, int | float | str | Decimal):
        return None
    if isinstance(value, str) and not (value.isascii() and "_" not in value):
        return None
    try:
        number = Decimal(repr(value) if isinstance(value, float) else value)
    except ArithmeticError:
        return None
    return number if number.is_finite() else None


def plain_decimal(value: Any) -> str:
    """A number or numeric string as exact digits with no exponent. Raises `ValueError`."""
    number = as_decimal(value)
    if number is None:
        raise ValueError(f"expected a number, got {value!r:.40}")
    if abs(number.adjusted()) > MAX_PLAIN_EXPONENT:
        raise ValueError(f"the number's exponent is beyond {MAX_PLAIN_EXPONENT}")
    return format(number, "f")


def as_text(value: Any) -> str:
    """How a JSON value reads inside a string."""
    if isinstance(value, str):
        return value
    if isinstance(value, Decimal) and abs(value.adjusted()) <= MAX_PLAIN_EXPONENT:
        return format(value, "f")
    return encode_json(value).decode()
