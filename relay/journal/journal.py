"""The journal as the event loop sees it: appending, checkpoints and reading."""

import logging
import time
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol, Self, TypeVar

from msgspec.structs import replace

from relay.api.blocking import Worker
from relay.api.signal import Signal
from relay.journal.batch import Batch, Columns
from relay.journal.clock import AgeClock, now_ms
from relay.journal.database import Database, Stored
from relay.journal.dead_store import DeadStore
from relay.journal.dedupe import DedupeWindow
from relay.journal.errors import JournalCorrupt, JournalError
from relay.journal.files import JOURNAL_NAME, wal_of
from relay.journal.records import Changes, DeadLetter, JournalRecord, SinkRecord, SourceRecord
from relay.journal.space import Space
from relay.journal.state import Memory, Recent, SinkState, SourceState
from relay.journal.tail import Tail
from relay.journal.writer import LAZY, Writer

log = logging.getLogger("relay.journal")
T = TypeVar("T")

READ_SIZE = 256 * 1024
_GAPS_KEPT = 100
_MALFORMED_KEPT = 20
_REMOVED_SOURCE_GRACE = 30 * 86_400_000
_LETTER_OVERHEAD = 256


class Limits(Protocol):
    @property
    def max_size(self) -> int: ...
    @property
    def retention(self) -> float: ...
    @property
    def when_full(self) -> str: ...
    @property
    def commit_interval(self) -> float: ...


class Journal:
    """Call `open` under the state directory's lock, keep `run` running, and `close` at the end."""

    def __init__(self, database: Database, worker: Worker, stored: Stored, limits: Limits) -> None:
        self.database = database
        self.limits = limits
        self.instance = stored.journal.instance
        self.head = stored.journal.head
        """The last accepted seq."""
        self.oldest = stored.oldest
        """The first stored seq; `head + 1` when there is none."""
        self.dropped = stored.journal.dropped
        self.error: str | None = None
        """Why commits fail, while they do."""
        self.last_progress = time.monotonic()
        self.changed = Signal()
        """Fires when `head`, `has_room` or `paused` may have changed."""
        self.clock = AgeClock()
        self.dead = DeadStore(database, worker)
        self.space = Space(self)
        self.sources: dict[str, SourceState] = {}
        self.sinks: dict[str, SinkState] = {}

        self._worker = worker
        self._stored = stored
        self._assigned = self.head
        self._tail = Tail()
        self._writer = Writer(self)
        for name, record in stored.sinks.items():
            self._restore_sink(name, record)

    @classmethod
    async def open(cls, state_dir: Path, limits: Limits) -> Self:
        database, worker = Database(state_dir / JOURNAL_NAME), Worker("journal")
        try:
            stored = await worker.submit(database.load)
        except JournalError:
            await worker.submit(database.close)
            raise
        return cls(database, worker, stored, limits)

    async def close(self) -> None:
        await self._worker.submit(self.database.close)

    async def call(self, blocking: Callable[[], T]) -> T:
        """Run on the journal's thread. Damage that it finds also ends `run`."""
        try:
            return await self._worker.submit(blocking)
        except JournalCorrupt as damage:
            self._writer.damage = damage
            self._writer.wake.fire()
            raise

    def set_limits(self, limits: Limits) -> None:
        self.limits = limits
        self.space.look_again()
        self._writer.wake.fire()

    @property
    def size(self) -> int:
        """Bytes on disk, WAL included."""
        size = 0
        for file in (self.database.file, wal_of(self.database.file)):
            with suppress(OSError):
                size += file.stat().st_size
        return size

    # Sources

    async def source(self, name: str, upstream: str) -> SourceState:
        """A source's state. What it learned from another upstream is forgotten."""
        if name not in self.sources:
            digests = await self.call(partial(self.database.load_digests, name))
            self.sources[name] = SourceState(
                name,
                self._stored.sources.get(name, SourceRecord(upstream)),
                DedupeWindow(*digests),
                self._memory(Memory, f"source/{name}"),
                self._memory(Recent, f"gaps/{name}", _GAPS_KEPT),
                self._memory(Recent, f"malformed/{name}", _MALFORMED_KEPT),
                last=self.head,
            )
        state = self.sources[name]
        if state.record.upstream != upstream:
            log.info("source %s has a new upstream, so it starts without a cursor", name)
            state.record = replace(state.record, upstream=upstream, cursor=None)
            state.dedupe = DedupeWindow()
            state.memory.clear()
            self._writer.changes.dedupe_resets.add(name)
            self._writer.changes.digests.pop(name, None)
            self.save_source(state)
        return state

    @property
    def paused(self) -> bool:
        return self.error is not None or self.space.full

    @property
    def has_room(self) -> bool:
        """Whether a source may append now. It is up to the source to wait."""
        return not self.paused and not self._writer.is_full

    def append(self, state: SourceState, columns: Columns, digests: bytes = b"") -> None:
        """Queue events, to be committed with the source's state as it now stands."""
        first = self._assigned + 1
        batch = Batch(
            first,
            first + len(columns.ids) - 1,
            state.name,
            self.clock.stamp(first),
            state.record.cursor,
            columns.pack(),
        )
        self._assigned = state.last = batch.last
        changes = self._writer.changes
        changes.batches.append(batch)
        changes.size += batch.size
        if digests:
            _, queued = changes.digests.get(state.name) or (0, bytearray())
            queued += digests
            changes.digests[state.name] = state.dedupe.total, queued
        self.save_source(state, delay=0)

    def save_source(self, state: SourceState, delay: float = LAZY) -> None:
        self._writer.changes.records["source", state.name] = state.record
        self._save(self._writer.changes, state.memories, delay)

    def forget_old_sources(self, configured: Container[str]) -> None:
        """Delete the state of sources that left the config, and were last read a month ago."""
        changes, long_ago = self._writer.changes, now_ms() - _REMOVED_SOURCE_GRACE
        for name, record in list(self._stored.sources.items()):
            if name in configured or name in self.sources or (record.seen or 0) > long_ago:
                continue
            del self._stored.sources[name]
            changes.records["source", name] = None
            changes.dedupe_resets.add(name)
            memories = [
                self._memory(Memory, f"{kind}/{name}") for kind in ("source", "gaps", "malformed")
            ]
            for memory in memories:
                memory.clear()
            self._save(changes, memories, LAZY)

    async def settled_cursor(self, name: str, after: int) -> tuple[int, str | None] | None:
        """`settled`, and the source's cursor there. `None` if it has not moved since `after`."""
        floor, state = self.settled, self.sources[name]
        if state.last <= floor:
            return floor, state.record.cursor
        row = await self.call(partial(self.database.cursor_between, name, after, floor))
        return row and (floor, row[0])

    # Sinks

    def sink(self, name: str, start: str) -> SinkState:
        """A sink's state. One that has none starts at `new` or `oldest`."""
        if name not in self.sinks:
            self._restore_sink(
                name, SinkRecord(self.oldest - 1 if start == "oldest" else self.head)
            )
        state = self.sinks[name]
        self.checkpoint(state, replace(state.record, removed=None, removed_head=0))
        return state

    def _restore_sink(self, name: str, record: SinkRecord) -> None:
        memories = (self._memory(Memory, f"{kind}/{name}") for kind in ("sink", "on_change"))
        self.sinks[name] = SinkState(name, record, next(memories), next(memories), record.position)

    def mark_removed(self, state: SinkState, head: int) -> None:
        """Keep the place of a sink that left the config at `head`, in case that was a mistake."""
        self.checkpoint(state, replace(state.record, removed=now_ms(), removed_head=head))

    def forget_sink(self, state: SinkState) -> None:
        del self.sinks[state.name]
        for memory in state.memories:
            memory.clear()
        self._writer.progress.records["sink", state.name] = None
        self._save(self._writer.progress, state.memories, LAZY)

    def checkpoint(
        self,
        state: SinkState,
        record: SinkRecord,
        letters: Sequence[DeadLetter] = (),
        settled_letters: Sequence[int] = (),
    ) -> None:
        """Queue a sink's progress, with the dead letters that it made and those it is done with."""
        progress = self._writer.progress
        state.record = progress.records["sink", state.name] = record
        if letters:
            progress.letters += letters
            progress.size += sum(len(each.event.data_json) + _LETTER_OVERHEAD for each in letters)
            progress.size += sum(map(len, {each.event.raw for each in letters}))
        progress.settled_letters += settled_letters
        self._save(progress, state.memories, 0 if self.space.full else LAZY)

    def check_room_for_letters(self) -> None:
        """Raises `JournalError` while no more dead letters should be made."""
        if self.error and self._writer.progress.size >= self.space.commit_limit:
            raise JournalError(self.error)
        if not self.space.takes_dead_letters:
            raise JournalError("the journal has no room for more dead letters; see `relay dead`")

    def _configured_sinks(self) -> Iterable[SinkState]:
        return (sink for sink in self.sinks.values() if sink.record.removed is None)

    def _floor_of(self, sinks: Iterable[SinkState]) -> int:
        return min((sink.record.floor for sink in sinks), default=self.head)

    @property
    def floor(self) -> int:
        """No sink owes anything up to this seq."""
        return self._floor_of(self.sinks.values())

    @property
    def settled(self) -> int:
        """Like `floor`, without the sinks that have left the config."""
        return self._floor_of(self._configured_sinks())

    # Reading

    async def read(self, after: int, size: int = READ_SIZE) -> list[Batch]:
        """The stored batches that follow a seq, up to about `size`. The first may begin earlier."""
        if after >= self.head:
            return []
        size = min(size, self.space.commit_limit)  # all of it may come back as dead letters
        return self._tail.read(after, size) or await self.call(
            partial(self.database.read, after, self.head, size)
        )

    async def first_since(self, milliseconds: int) -> int:
        """The first stored seq that was received at or after a time; `head + 1` if none was."""
        return await self.call(
            partial(self.database.first_received_since, milliseconds, self.oldest, self.head)
        )

    # Pruning

    async def prune(self, upto: int, older_than: float = 0.0) -> bool:
        """Delete one step's worth of events. Returns whether there may be more."""
        if upto < self.oldest:
            return False
        batches, more = await self._writer.prune(
            upto, lambda last, received: self.clock.age(last, received) >= older_than
        )
        if batches:
            self.oldest = batches[-1][1] + 1
            self._tail.forget_through(self.oldest - 1)
            self._count_unread(batches)
        return more

    def _count_unread(self, deleted: list[tuple[int, int, str]]) -> None:
        lagging = [sink for sink in self._configured_sinks() if sink.taken < self.oldest - 1]
        dropped = 0
        for first, last, source in deleted if lagging else ():
            most = 0
            for sink in lagging:
                if sink.taken < last and (sink.sources is None or source in sink.sources):
                    unread = last - max(first - 1, sink.taken)
                    sink.skipped += unread
                    most = max(most, unread)
            dropped += most
        for sink in lagging:
            sink.taken = self.oldest - 1
        if dropped:
            names = ", ".join(sink.name for sink in lagging)
            log.warning("the journal is full: dropping the oldest events, which %s lags on", names)
            self.count_dropped(dropped)

    def count_dropped(self, events: int) -> None:
        self.dropped += events
        self._writer.schedule(LAZY)

    # Committing

    async def sync(self, *, now: bool = False, unless_failing: bool = False) -> None:
        """Wait until all that is queued is committed. `now` overrides `commit_interval`."""
        await self._writer.sync(now, unless_failing)

    async def keep_up(self) -> None:
        """Like `sync`, but under a `commit_interval` only once a transaction's worth is queued."""
        if not self.limits.commit_interval or self._writer.is_full:
            await self.sync(unless_failing=True)

    async def run(self) -> None:
        """Commit and prune. Raises `JournalCorrupt`, and `JournalError` only when finishing."""
        await self._writer.run()

    def finish(self) -> None:
        """Make `run` commit what is queued, and return."""
        self._writer.finish()

    def accept(self, committed: Sequence[Batch]) -> None:
        if committed:
            self._tail.extend(committed)
            self.head = committed[-1].last
        self.changed.fire()

    def on_progress(self) -> None:
        self.last_progress = time.monotonic()

    @property
    def record(self) -> JournalRecord:
        return JournalRecord(self.instance, self._assigned, self.dropped)

    def _save(self, changes: Changes, memories: Iterable[Memory], delay: float) -> None:
        for memory in memories:
            if memory.has_unsaved:
                changes.add_notes(memory.take_unsaved())
        self._writer.schedule(delay)

    def _memory(self, kind: Callable[..., T], owner: str, *limit: int) -> T:
        return kind(owner, self._stored.notes.pop(owner, {}), *limit)
