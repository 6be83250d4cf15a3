"""The journal as the event loop sees it: appends queue up, and one task commits them in groups."""

import asyncio
import logging
import time
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Protocol, Self, TypeVar

from msgspec.structs import replace

from relay.api.blocking import Worker
from relay.api.signal import Signal
from relay.journal.batch import Batch, Columns
from relay.journal.clock import AgeClock, now_ms
from relay.journal.database import ROW_OVERHEAD, Database, Stored
from relay.journal.dead_store import DeadStore
from relay.journal.dedupe import DedupeWindow
from relay.journal.errors import JournalCorrupt, JournalError
from relay.journal.files import JOURNAL_NAME, wal_of
from relay.journal.records import Changes, DeadLetter, JournalRecord, SinkRecord, SourceRecord
from relay.journal.space import Space
from relay.journal.state import Memory, Recent, SinkState, SourceState

log = logging.getLogger("relay.journal")
T = TypeVar("T")

READ_SIZE = 512 * 1024
_TAIL_SIZE = 3 * 1024 * 1024
_TAIL_BATCHES = 2048
_GAPS_KEPT = 100
_MALFORMED_KEPT = 20
# A position alone waits this long for a commit of events to share.
_POSITION_DELAY = 0.5
_TICK = 1.0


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
        self._tail: deque[Batch] = deque()
        self._tail_size = 0
        self._changes = Changes()
        self._due: float | None = None
        self._forced = False
        self._wake = Signal()
        self._last_commit = -float("inf")
        self._commits_begun = self._commits_done = 0
        self._damage: JournalCorrupt | None = None
        self._finishing = False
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
            self._damage = damage
            self._wake.fire()
            raise

    def set_limits(self, limits: Limits) -> None:
        self.limits = limits
        self.space.look_again()
        self._wake.fire()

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
            self._changes.dedupe_resets.add(name)
            self._changes.digests.pop(name, None)
            self.save_source(state)
        return state

    @property
    def paused(self) -> bool:
        return self.error is not None or self.space.full

    @property
    def has_room(self) -> bool:
        """Whether a source may append now. It is up to the source to wait."""
        return not self.paused and self._changes.size < self.space.commit_limit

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
        changes = self._changes
        changes.batches.append(batch)
        changes.size += len(batch.packed) + ROW_OVERHEAD
        if digests:
            _, queued = changes.digests.get(state.name) or (0, bytearray())
            queued += digests
            changes.digests[state.name] = state.dedupe.total, queued
        self.save_source(state, delay=0)

    def save_source(self, state: SourceState, delay: float = _POSITION_DELAY) -> None:
        self._changes.records["source", state.name] = state.record
        self._save(state.memories, delay)

    async def settled_cursor(self, name: str, after: int) -> tuple[int, str | None] | None:
        """`floor`, and the source's cursor there. `None` if it has not moved since seq `after`."""
        floor, state = self.floor_of(self._configured_sinks()), self.sources[name]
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
        self._changes.records["sink", state.name] = None
        self._save(state.memories, _POSITION_DELAY)

    def checkpoint(
        self,
        state: SinkState,
        record: SinkRecord,
        letters: Sequence[DeadLetter] = (),
        settled_letters: Sequence[int] = (),
    ) -> None:
        """Queue a sink's progress, with the dead letters that it made and those it is done with."""
        state.record = self._changes.records["sink", state.name] = record
        self._changes.letters += letters
        self._changes.settled_letters += settled_letters
        self._save(state.memories, 0 if self.space.full else _POSITION_DELAY)

    def _configured_sinks(self) -> Iterable[SinkState]:
        return (sink for sink in self.sinks.values() if sink.record.removed is None)

    def floor_of(self, sinks: Iterable[SinkState]) -> int:
        return min((sink.record.floor for sink in sinks), default=self.head)

    @property
    def floor(self) -> int:
        """No sink owes anything up to this seq."""
        return self.floor_of(self.sinks.values())

    # Reading

    async def read(self, after: int, size: int = READ_SIZE) -> list[Batch]:
        """The stored batches that follow a seq, up to about `size`. The first may begin earlier."""
        if after >= self.head:
            return []
        if not self._tail or after + 1 < self._tail[0].first:
            return await self.call(partial(self.database.read, after, self.head, size))
        if after + 1 >= self._tail[-1].first:
            return [self._tail[-1]]
        batches = []
        start = bisect_right(self._tail, after, key=lambda batch: batch.last)
        for batch in islice(self._tail, start, None):
            batches.append(batch)
            size -= len(batch.packed) + ROW_OVERHEAD
            if size <= 0:
                break
        return batches

    async def first_since(self, milliseconds: int) -> int:
        """The first stored seq that was received at or after a time; `head + 1` if none was."""
        return await self.call(
            partial(self.database.first_received_since, milliseconds, self.oldest, self.head)
        )

    # Pruning

    def forget_through(self, seq: int) -> None:
        """Take note that events were deleted, and count those that a sink had not taken."""
        lagging = [sink for sink in self._configured_sinks() if sink.taken < seq]
        if lagging:
            self.count_dropped(seq - max(min(sink.taken for sink in lagging), self.oldest - 1))
        for sink in lagging:
            log.warning("the journal is full: dropping the oldest events of sink %s", sink.name)
            sink.skipped += seq - sink.taken
            sink.taken = seq
        self.oldest = seq + 1
        while self._tail and self._tail[0].last <= seq:
            self._tail_size -= len(self._tail.popleft().packed)

    def count_dropped(self, events: int) -> None:
        self.dropped += events
        self._changes.records["journal", ""] = self._own_record()
        self._save((), _POSITION_DELAY)

    # Committing

    async def sync(self, *, now: bool = False) -> None:
        """Wait until all that is queued is committed. `now` overrides `commit_interval`."""
        goal = self._commits_begun
        if self._changes:
            goal += 1
            self._forced |= now
            self._save((), 0)
        while self._commits_done < goal:
            await self.changed.wait()

    def finish(self) -> None:
        """Make `run` commit what is queued, and return."""
        self._finishing = True
        self._wake.fire()

    def on_progress(self) -> None:
        self.last_progress = time.monotonic()

    async def run(self) -> None:
        """Commit and prune. Raises `JournalCorrupt`, and `JournalError` only when finishing."""
        while self._changes or not self._finishing:
            if self._damage:
                raise self._damage
            if self._changes and self._commit_in() <= 0:
                await self._commit()
            busy = await self._tend_space()
            self.on_progress()
            wait = min(self._commit_in(), _TICK) if self._changes else _TICK
            if wait > 0 and not busy and not self._finishing:
                await self._wake.wait(wait)

    def _commit_in(self) -> float:
        if self._forced or self._finishing or self._changes.size >= self.space.commit_limit:
            return 0.0
        earliest = self._last_commit + self.limits.commit_interval
        return max(self._due or 0.0, earliest) - time.monotonic()

    async def _tend_space(self) -> bool:
        was_full = self.space.full
        try:
            busy = await self.space.tend()
        except JournalCorrupt:
            raise
        except JournalError as error:
            log.warning("cannot prune: %s", error)
            busy = False
        if was_full or self.space.full:
            self.changed.fire()
        return busy

    async def _commit(self) -> None:
        changes, self._changes = self._changes, Changes()
        self._due, self._forced = None, False
        self._commits_begun += 1
        changes.records["journal", ""] = self._own_record()
        if changes.size >= self.space.commit_limit:
            self.changed.fire()  # sources fill the next transaction while this one syncs
        await self._write_until_it_works(changes)
        self._last_commit = time.monotonic()
        self._commits_done += 1
        for batch in changes.batches:
            self._tail.append(batch)
            self._tail_size += len(batch.packed)
            self.head = batch.last
        while self._tail_size > _TAIL_SIZE or len(self._tail) > _TAIL_BATCHES:
            self._tail_size -= len(self._tail.popleft().packed)
        self.changed.fire()

    async def _write_until_it_works(self, changes: Changes) -> None:
        while True:
            try:
                await self.call(partial(self.database.commit, changes, self.space.commit_limit))
                break
            except JournalCorrupt:
                raise
            except JournalError as error:
                if self._finishing and self.error:
                    raise
                self.error = str(error)
                log.error("intake is paused: %s", error)
            self.changed.fire()
            freed = False
            with suppress(JournalError):  # on a full disk, delivered events make room for new ones
                await self.call(self.database.recover)
                freed = await self.space.free_delivered()
            # Trying counts as progress: a restart would lose what waits here, and mend nothing.
            self.on_progress()
            if not freed and not self._finishing:
                await asyncio.sleep(_TICK)
        if self.error:
            log.info("the journal is being written again")
            self.error = None

    def _own_record(self) -> JournalRecord:
        return JournalRecord(self.instance, self._assigned, self.dropped)

    def _save(self, memories: Iterable[Memory], delay: float) -> None:
        for memory in memories:
            for key, value in memory.take_unsaved().items():
                self._changes.notes.pop(key, None)  # stored in order of age
                self._changes.notes[key] = value
        due = time.monotonic() + delay
        if self._due is None or due < self._due or not delay:
            self._due = due
            self._wake.fire()

    def _memory(self, kind: Callable[..., T], owner: str, *limit: int) -> T:
        return kind(owner, self._stored.notes.pop(owner, {}), *limit)
