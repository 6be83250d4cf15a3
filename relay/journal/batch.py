"""A batch: consecutive events of one source, stored as one row."""

from itertools import repeat
from operator import is_
from typing import NamedTuple

import msgspec

from relay.api.event import Event
from relay.api.times import from_milliseconds

ROW_OVERHEAD = 64

_encode = msgspec.msgpack.Encoder(enc_hook=str).encode  # for a subclass of str
_decode = msgspec.msgpack.Decoder(
    tuple[
        list[str], list[str], list[str | None], list[str | None], list[int], list[int], list[bytes]
    ]
).decode


class Columns(NamedTuple):
    """Events that have no `seq` yet, field by field: lists are far cheaper than objects."""

    ids: list[str]
    types: list[str]
    keys: list[str | None]
    times: list[str | None]
    data: list[bytes]
    raw: list[bytes]

    def pack(self) -> bytes:
        count = len(self.ids)
        if self.data[0] != self.raw[0] and not any(map(is_, self.raw, self.raw[1:])):
            # Nothing looks shared, and hashing every text to make sure would cost more.
            places = list(range(2 * count))
            return _encode((*self[:4], places[:count], places[count:], self.data + self.raw))
        texts: dict[bytes, int] = {}
        data = [texts.setdefault(text, len(texts)) for text in self.data]
        raw = [texts.setdefault(text, len(texts)) for text in self.raw]
        return _encode((*self[:4], data, raw, list(texts)))


class Batch(NamedTuple):
    first: int
    last: int
    source: str
    received: int
    cursor: str | None
    packed: bytes

    @property
    def size(self) -> int:
        return len(self.packed) + ROW_OVERHEAD

    def events(self, after: int = 0) -> list[Event]:
        """New objects on each call, so that one sink cannot change what another sees."""
        ids, types, keys, times, data, raw, texts = _decode(self.packed)
        received = from_milliseconds(self.received)
        events = list(
            map(
                Event,
                ids,
                range(self.first, self.last + 1),
                repeat(self.source),
                types,
                keys,
                [time or received for time in times],
                repeat(received),
                map(texts.__getitem__, data),
                map(texts.__getitem__, raw),
            )
        )
        return events if after < self.first else events[after + 1 - self.first :]
