"""Durations and sizes as people write them."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, WithJsonSchema

from relay.language.exact_json import as_decimal

_SECONDS: dict[str, Decimal | int] = {
    "ms": Decimal("0.001"),
    "": 1,
    "s": 1,
    "m": 60,
    "h": 3600,
    "d": 86400,
}
_BYTES = {
    "": 1,
    "b": 1,
    **{f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)},
    **{f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)},
}
_AMOUNT = re.compile(r"\s*([0-9]{1,18}(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]*)\s*")


def _amount(value: Any, units: Mapping[str, Decimal | int], expected: str) -> Decimal:
    if type(value) in (int, float, Decimal):
        number = as_decimal(value)
        if number is not None and 0 <= number < 10**18:
            return number
    found = _AMOUNT.fullmatch(value.lower()) if isinstance(value, str) else None
    if found is None or found[2] not in units:
        raise ValueError(f"expected {expected}")
    return Decimal(found[1]) * units[found[2]]


def parse_duration(value: Any) -> float:
    return float(_amount(value, _SECONDS, "a duration like 250ms, 30s, 5m, 24h or 7d"))


def parse_size(value: Any) -> int:
    return int(_amount(value, _BYTES, "a size like 64KiB, 10MB or 1GiB"))


def _above_zero(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


Duration = Annotated[
    float,
    BeforeValidator(parse_duration),
    WithJsonSchema({"type": ["string", "number"], "title": "duration"}),
]
"""Seconds."""
Interval = Annotated[Duration, AfterValidator(_above_zero)]
"""Seconds, above zero."""
Size = Annotated[
    int,
    BeforeValidator(parse_size),
    WithJsonSchema({"type": ["string", "integer"], "title": "size"}),
]
"""Bytes."""


def format_duration(seconds: float) -> str:
    for unit in ("d", "h", "m"):
        if seconds >= 2 * _SECONDS[unit]:
            amount = seconds / float(_SECONDS[unit])
            return f"{amount:.3g}{unit}" if amount < 100 else f"{amount:.0f}{unit}"
    return f"{seconds:.3g}s" if seconds >= 1 or seconds == 0 else f"{math.ceil(seconds * 1000)}ms"


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{round(size, 1):g}{unit}"
        size /= 1024
    return f"{round(size, 1):g}TiB"
