"""One datum in three forms: an `Item` from a source, a stored `Event`, a `Message` to a sink."""

from typing import Any

import msgspec

from relay.language.exact_json import decode_json, encode_json


class Item(msgspec.Struct, gc=False):
    """What a source emits and a transform edits: an event that is not yet accepted."""

    data: Any
    """Anything that JSON can hold. Use `Decimal` for exact fractions."""
    type: str = "message"
    key: str | None = None
    time: Any = None
    """ISO text, a `datetime`, or epoch s, ms, µs or ns. Anything else means the time received."""
    raw: bytes | None = None
    """The upstream frame. Without one, `format: raw` gives `data` as JSON."""
    dedupe: str | None = None
    """An item whose key was seen lately is dropped. The key also decides the event's `id`."""
    cursor: str | None = None
    """Where to resume once this item is accepted. `None` keeps the cursor and `""` clears it."""

    def replace(self, **changes: Any) -> "Item":
        return msgspec.structs.replace(self, **changes)


class _Envelope(msgspec.Struct, gc=False):
    id: str
    seq: int
    source: str
    type: str
    key: str | None
    time: str
    received: str
    data: msgspec.Raw


class Event(msgspec.Struct, gc=False):
    """An accepted event. Treat it as read-only."""

    id: str
    seq: int
    source: str
    type: str
    key: str | None
    time: str
    received: str
    data_json: bytes
    """`data` as compact JSON on one line."""
    raw: bytes
    """The upstream frame, byte for byte."""
    _data: Any = msgspec.UNSET

    @property
    def data(self) -> Any:
        """Parsed on first use, since most sinks only pass it on. Fractions are `Decimal`."""
        if self._data is msgspec.UNSET:
            self._data = decode_json(self.data_json)
        return self._data

    def to_json(self) -> bytes:
        return encode_json(
            _Envelope(
                self.id,
                self.seq,
                self.source,
                self.type,
                self.key,
                self.time,
                self.received,
                msgspec.Raw(self.data_json),
            )
        )


class Message(msgspec.Struct, gc=False, eq=False):
    """An event, encoded for one sink."""

    event: Event
    payload: bytes
    content_type: str = "application/json"
    replay: str = ""
    """Empty, except in a `relay replay`. Add it to a downstream's dedupe id to let that through."""
    settled: bool = False
    rejection: str | None = None

    def ack(self) -> None:
        """Say that the downstream has this message, so it is not sent again if `send` fails."""
        self.settled = True

    def reject(self, reason: str) -> None:
        """Send this message alone to the dead letters."""
        self.settled = True
        self.rejection = reason
