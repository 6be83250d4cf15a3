"""From a source's items to the journal's columns: ids, dedupe, times and cursors."""

import os
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from types import NoneType

from msgspec.structs import replace

from relay.api.event import Item
from relay.api.explain import explain
from relay.api.times import normalize_time
from relay.journal import Columns, Journal, SourceState
from relay.journal.dedupe import digest_of
from relay.language.exact_json import as_text, decode_json, encode_json

_EVENT_OVERHEAD = 64
_LARGEST_BATCH = 128 * 1024


def last_cursor(items: Sequence[Item]) -> str | None:
    return next((item.cursor for item in reversed(items) if item.cursor is not None), None)


class Acceptor:
    """Appends one source's items to the journal."""

    def __init__(
        self, journal: Journal, state: SourceState, refuse: Callable[[Item, str], None]
    ) -> None:
        self._journal = journal
        self._state = state
        self._refuse = refuse
        # Random, so that ids stay unique across restarts and a wiped state directory.
        self._id_prefix = os.urandom(8).hex() + "-"
        self._ids_made = 0

    def prepare(self, items: Sequence[Item]) -> Iterator[tuple[Sequence[Item], list[bytes]]]:
        """The storable items with their data as JSON, in parts that suit the journal's size."""
        items, data = self._encode(items)
        size = sum(map(len, data)) + _EVENT_OVERHEAD * len(items)
        size += sum([len(raw) for raw, _ in groupby([item.raw for item in items]) if raw])
        limit = min(self._journal.space.commit_limit, _LARGEST_BATCH)
        step = max(1, len(items) * limit // max(size, 1))
        start = 0
        while start < len(items):
            end = start + step
            # The items of one frame stay together, so that its cursor is true of them all.
            while end < len(items) and items[end].raw and items[end].raw is items[end - 1].raw:
                end += 1
            yield items[start:end], data[start:end]
            start = end

    def _encode(self, items: Sequence[Item]) -> tuple[Sequence[Item], list[bytes]]:
        try:
            data = [encode_json(item.data) for item in items]
            if _plainly_storable(items, data):
                return items, data
        except Exception:  # found again below, with the item that caused it
            pass
        kept, data = [], []
        for item in items:
            try:
                text = encode_json(decode_json(encode_json(item.data)))
                kept.append(_coerce(item))
                data.append(text)
            except Exception as error:
                self._refuse(item, f"the event cannot be stored: {explain(error)}")
        return kept, data

    def append(self, items: Sequence[Item], data: list[bytes], cursor: str | None) -> int:
        """Queue the items that are no repeats, move the cursor, and return how many there were."""
        state = self._state
        first, self._ids_made = self._ids_made, self._ids_made + len(items)
        prefix = self._id_prefix
        ids = [f"{prefix}{number}" for number in range(first, self._ids_made)]
        digests = bytearray()
        if any([item.dedupe is not None for item in items]):  # noqa: C419 - a list is faster
            fresh = []
            for index, item in enumerate(items):
                if item.dedupe is not None:
                    digest = digest_of(state.name, item.dedupe)
                    if not state.dedupe.add(digest):
                        continue
                    digests += digest
                    ids[index] = digest.hex()
                fresh.append(index)
            if len(fresh) < len(items):
                ids = [ids[index] for index in fresh]
                items = [items[index] for index in fresh]
                data = [data[index] for index in fresh]
        if cursor is not None:
            storable = as_text(cursor).encode(errors="replace").decode()
            state.record = replace(state.record, cursor=storable or None)
        if not items:
            self._journal.save_source(state)
            return 0
        columns = Columns(
            ids,
            [item.type for item in items],
            [item.key for item in items],
            [None if item.time is None else normalize_time(item.time) for item in items],
            data,
            [
                text if item.raw is None else item.raw
                for item, text in zip(items, data, strict=True)
            ],
        )
        self._journal.append(state, columns, bytes(digests))
        return len(items)


def _plainly_storable(items: Sequence[Item], data: list[bytes]) -> bool:
    """Plugins are not type-checked, and a wrong type in the journal could never be read back."""
    names = {item.type for item in items} | {item.key for item in items if item.key is not None}
    "".join(names).encode()
    text = b"".join(data)
    return (
        all(type(name) is str for name in names)
        and {type(item.raw) for item in items} <= {bytes, NoneType}
        and b"NaN" not in text  # a Decimal is written as it prints
        and b"Infinity" not in text
        and b"\n" not in text
    )


def _coerce(item: Item) -> Item:
    def text(value: object) -> str:
        return as_text(value).encode().decode()

    raw: object = item.raw
    return item.replace(
        type=text(item.type),
        key=None if item.key is None else text(item.key),
        raw=bytes(raw)
        if isinstance(raw, bytes | bytearray | memoryview)
        else None
        if raw is None
        else text(raw).encode(),
    )
