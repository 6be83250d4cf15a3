"""What is stored beside the events, and the unit in which it is committed."""

from dataclasses import dataclass, field

import msgspec

from relay.api.event import Event
from relay.journal.batch import Batch


class JournalRecord(msgspec.Struct, frozen=True):
    instance: str
    """Random, so that two journals are never mistaken for each other."""
    head: int = 0
    dropped: int = 0


class SourceRecord(msgspec.Struct, frozen=True):
    upstream: str = ""
    """A digest of what the cursor and the dedupe keys belong to."""
    cursor: str | None = None
    seen: int | None = None
    """When the upstream was last known to be read in full, in epoch ms: where a gap would start."""


class SinkRecord(msgspec.Struct, frozen=True, omit_defaults=True):
    position: int
    pending: tuple[tuple[int, int], ...] = ()
    """Ordered, inclusive ranges of seqs up to `position` that are still owed."""
    held: tuple[tuple[int, int], ...] = ()
    """Those of `pending` that a throttle holds, and that `on_change` has not yet judged."""
    replay: str = ""
    replay_until: int = 0
    """Events up to this seq are sent again on request, under the tag `replay`."""
    removed: int | None = None
    """When the sink left the config, in epoch ms."""
    removed_head: int = 0

    @property
    def floor(self) -> int:
        """Nothing up to this seq is owed."""
        return self.pending[0][0] - 1 if self.pending else self.position

    def owed(self, upto: int) -> int:
        """How many events up to a seq are owed, selected by the sink or not."""
        ranges = (*self.pending, (self.position + 1, upto))
        return sum(max(0, min(last, upto) - first + 1) for first, last in ranges)

    @property
    def abandoned(self) -> int:
        """The backlog that the sink had when it left the config."""
        return self.owed(self.removed_head)


class DeadLetter(msgspec.Struct, frozen=True):
    id: int
    sink: str
    failed: int
    """Epoch ms."""
    reason: str
    event: Event


Record = JournalRecord | SourceRecord | SinkRecord


@dataclass
class Changes:
    """What is written together. A record or note of `None` is deleted."""

    batches: list[Batch] = field(default_factory=list)
    size: int = 0
    records: dict[tuple[str, str], Record | None] = field(default_factory=dict)
    notes: dict[tuple[str, str], str | None] = field(default_factory=dict)
    dedupe_resets: set[str] = field(default_factory=set)
    digests: dict[str, tuple[int, bytearray]] = field(default_factory=dict)
    """Per source: how many digests it has had in all, and the new ones."""
    letters: list[DeadLetter] = field(default_factory=list)
    settled_letters: list[int] = field(default_factory=list)

    def add_progress(self, later: "Changes") -> None:
        """Add later changes that hold only sinks' progress."""
        self.size += later.size
        self.records |= later.records
        self.add_notes(later.notes)
        self.letters += later.letters
        self.settled_letters += later.settled_letters

    def add_notes(self, notes: dict[tuple[str, str], str | None]) -> None:
        for key, value in notes.items():
            self.notes.pop(key, None)  # they are stored in order of age
            self.notes[key] = value
