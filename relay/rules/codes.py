"""Sets of HTTP statuses and WebSocket close codes, written as numbers and ranges."""

import re
from functools import partial
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from relay.api.options import Options

# Proxies say 404 while a backend restarts.
_PASSING_STATUSES = (404, 408, 425, 429)


def _span(what: str, lowest: int, highest: int, given: Any) -> range:
    if isinstance(given, range):
        return given
    found = re.fullmatch(r"\s*([0-9]{1,6})\s*(?:-\s*([0-9]{1,6})\s*)?", str(given))
    if found is None:
        raise ValueError(f"expected {what} or a range of them, like {highest - 99}-{highest}")
    first, last = int(found[1]), int(found[2] or found[1])
    if first > last:
        raise ValueError(f"the range runs backwards; write {last}-{first}")
    if first < lowest or last > highest:
        raise ValueError(f"{what} lies between {lowest} and {highest}")
    return range(first, last + 1)


_SCHEMA = WithJsonSchema({"type": ["integer", "string"], "title": "code or range"})
_Statuses = Annotated[range, PlainValidator(partial(_span, "an HTTP status", 200, 599)), _SCHEMA]
_CloseCodes = Annotated[range, PlainValidator(partial(_span, "a close code", 1000, 4999)), _SCHEMA]


class Codes(Options):
    statuses: list[_Statuses] = []
    """HTTP statuses, or ranges like `500-504`."""
    close_codes: list[_CloseCodes] = []
    """WebSocket close codes, or ranges like `4000-4099`."""

    def __contains__(self, code: int) -> bool:
        """Takes either kind of code, since their ranges do not meet."""
        return any(code in span for span in (*self.statuses, *self.close_codes))


def fatal_by_default(code: int) -> bool:
    return code == 204 or (400 <= code < 500 and code not in _PASSING_STATUSES)
