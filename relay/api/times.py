"""Upstream times, as RFC 3339 in UTC with the precision that they came with."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any

from relay.language.exact_json import as_decimal

_EPOCH = datetime(1970, 1, 1)
_FRACTION = re.compile(r"[.,](\d{1,9})")
_LONGEST = 64
# Epoch seconds stay below this until the year 5138, and milliseconds passed it in 1973.
_MAX_SECONDS = 10**11


def from_milliseconds(milliseconds: int) -> str:
    seconds, fraction = divmod(milliseconds, 1000)
    return f"{_whole_second(seconds)}.{fraction:03}Z"


def normalize_time(value: Any) -> str | None:
    """ISO text, a `datetime`, or epoch s, ms, µs or ns (also as text). `None` if it is no time."""
    if isinstance(value, str):
        return _from_text(value) if len(value) <= _LONGEST else None
    if type(value) is int and _MAX_SECONDS <= value < _MAX_SECONDS * 1000:
        return from_milliseconds(value)
    if isinstance(value, datetime):
        return _from_text(value.isoformat())
    number = as_decimal(value)
    return None if number is None else _from_epoch(number)


@lru_cache(maxsize=64)
def _whole_second(seconds: int) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).isoformat()


@lru_cache(maxsize=256)
def _from_text(text: str) -> str | None:
    if ":" not in text and (number := as_decimal(text)) is not None:
        return _from_epoch(number)
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        if moment.utcoffset():
            moment = moment.astimezone(UTC)
    except (ValueError, OverflowError):
        return None
    fraction = _FRACTION.search(text)  # from the text, since datetime stops at microseconds
    return moment.isoformat()[:19] + (f".{fraction[1]}Z" if fraction else "Z")


def _from_epoch(number: Decimal) -> str | None:
    if not 0 <= number < _MAX_SECONDS * 10**9:
        return None
    places = next(places for places in (0, 3, 6, 9) if number < _MAX_SECONDS * 10**places)
    seconds = number.scaleb(-places)
    digits = min(9, max(0, -int(seconds.as_tuple().exponent)))
    whole, fraction = divmod(int(seconds.scaleb(digits)), 10**digits)
    return _whole_second(whole) + (f".{fraction:0{digits}}Z" if digits else "Z")
