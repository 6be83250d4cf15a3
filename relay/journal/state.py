"""A source's or a sink's stored state, as it stands in memory."""

import json
from collections import OrderedDict
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import dataclass
from typing import Any

from relay.journal.dedupe import DedupeWindow
from relay.journal.records import SinkRecord, SourceRecord

MEMORY_ENTRIES = 10_000
MEMORY_CHARACTERS = 4_000_000


class Memory(MutableMapping[str, str]):
    """A mapping that forgets its least recently written entries, and knows what is unsaved."""

    def __init__(self, owner: str, stored: Mapping[str, str], limit: int = MEMORY_ENTRIES) -> None:
        self._owner = owner
        self._limit = limit
        self._entries = OrderedDict(stored)
        self._characters = sum(len(key) + len(value) for key, value in stored.items())
        self._unsaved: dict[tuple[str, str], str | None] = {}

    def __getitem__(self, key: str) -> str:
        return self._entries[key]

    def __setitem__(self, key: str, value: str) -> None:
        (key + value).encode()  # what cannot be stored must fail here, not in the writer
        self.pop(key, None)
        self._entries[key] = value
        self._characters += len(key) + len(value)
        self._unsaved.pop((self._owner, key), None)  # stored in order of age
        self._unsaved[self._owner, key] = value
        while len(self._entries) > self._limit or self._characters > MEMORY_CHARACTERS:
            del self[next(iter(self._entries))]

    def __delitem__(self, key: str) -> None:
        self._characters -= len(key) + len(self._entries.pop(key))
        self._unsaved[self._owner, key] = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def has_unsaved(self) -> bool:
        return bool(self._unsaved)

    def take_unsaved(self) -> dict[tuple[str, str], str | None]:
        unsaved, self._unsaved = self._unsaved, {}
        return unsaved


class Recent(Memory):
    """The last few of some JSON reports."""

    def add(self, report: Mapping[str, Any]) -> None:
        self[str(max(map(int, self), default=0) + 1)] = json.dumps(report)

    def reports(self) -> list[dict[str, Any]]:
        return [json.loads(report) for report in self.values()]


@dataclass
class SourceState:
    name: str
    record: SourceRecord
    dedupe: DedupeWindow
    memory: Memory
    gaps: Recent
    malformed: Recent
    last: int
    """No event of this source has a later seq."""

    @property
    def memories(self) -> tuple[Memory, ...]:
        return self.memory, self.gaps, self.malformed


@dataclass
class SinkState:
    name: str
    record: SinkRecord
    """The last checkpoint."""
    memory: Memory
    last_values: Memory
    """What `on_change` last sent, by key."""
    taken: int
    """The last seq that the sink's reader holds or has passed. It runs ahead of the checkpoint."""
    skipped: int = 0
    sources: frozenset[str] | None = None
    """Its `from`."""

    @property
    def memories(self) -> tuple[Memory, ...]:
        return self.memory, self.last_values
