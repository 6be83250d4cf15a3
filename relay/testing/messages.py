"""Events and messages for driving a sink or a format in a test."""

import itertools
import secrets
from collections.abc import Sequence
from typing import Any

from relay.api.event import Event, Message
from relay.language.exact_json import encode_json

_TICK = {"symbol": "XAU-USD-SPOT", "price": "3312.45"}
_RUN = secrets.token_hex(4)
_numbers = itertools.count(1)


def make_event(data: Any = _TICK, **fields: Any) -> Event:
    """A gold tick with an `id` and `seq` of its own. `fields` replace any field of `Event`."""
    seq = next(_numbers)
    data_json = encode_json(data)
    defaults: dict[str, Any] = {
        "id": f"test-{_RUN}-{seq:09}",
        "seq": seq,
        "source": "gold",
        "type": "tick",
        "key": "XAU-USD-SPOT",
        "time": "2026-06-21T14:22:01Z",
        "received": "2026-06-21T14:22:01.084Z",
        "data_json": data_json,
        "raw": data_json,
    }
    return Event(**{**defaults, **fields})


def make_messages(
    count: int = 1, *, keys: Sequence[str | None] = (), **fields: Any
) -> list[Message]:
    """Messages in the `event` format. They take `keys` in turn; `fields` go to `make_event`."""
    turns = itertools.cycle([{"key": key} for key in keys] or [{}])
    events = [make_event(**fields, **next(turns)) for _ in range(count)]
    return [Message(event, event.to_json()) for event in events]
