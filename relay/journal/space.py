"""Keeping the journal within `max_size`, and saying who holds the space."""

import logging
import time
from functools import partial
from typing import TYPE_CHECKING

from relay.api.units import format_size
from relay.journal.clock import now_ms
from relay.journal.dead_letters import Which
from relay.journal.schema import EMPTY_SIZE, PAGE_SIZE
from relay.journal.state import SinkState

if TYPE_CHECKING:
    from relay.journal.journal import Journal

log = logging.getLogger("relay.journal")

REMOVED_SINK_GRACE = 24 * 3600.0
_LARGEST_COMMIT = 1024 * 1024
_LARGEST_WAL = 4 * 1024 * 1024
# Delivered events never take the journal past the first mark, so the second means a backlog.
_PRUNE_FROM = 0.75
_WARN_FROM = 0.80
# A dead letter is larger than its event, and a sink must get past some to drain a full journal.
_LETTERS_UP_TO = 1.25


class Space:
    def __init__(self, journal: "Journal") -> None:
        self._journal = journal
        self._next_expiry = 0.0
        self._removed_at: dict[str, float] = {}
        self.short = False
        """Whether undelivered events or dead letters take most of the space."""
        self.full = False
        self.warning: str | None = None

    @property
    def commit_limit(self) -> int:
        """The size of one transaction, which also bounds what waits in memory."""
        return min(self._journal.limits.max_size // 24, _LARGEST_COMMIT)

    @property
    def wal_limit(self) -> int:
        """The size at which the WAL is copied into the file, which costs two more syncs."""
        return min(self._journal.limits.max_size // 24, _LARGEST_WAL)

    @property
    def _capacity(self) -> int:
        # What is already on its way when intake pauses must still fit.
        return self._journal.limits.max_size - 3 * self.commit_limit

    @property
    def _used(self) -> int:
        """Without the dedupe keys: nothing can free those, so they must not pause intake."""
        database = self._journal.database
        return database.used - EMPTY_SIZE - database.dedupe_runs * PAGE_SIZE

    @property
    def takes_dead_letters(self) -> bool:
        limit = self._journal.limits.max_size * _LETTERS_UP_TO
        return self._used < limit or not self._journal.dead.counts

    async def tend(self) -> bool:
        """Free what should go. Returns whether there is more to do."""
        journal = self._journal
        while self._used > self._capacity * _PRUNE_FROM and await self._free_some():
            journal.on_progress()
        self._report()
        if time.monotonic() < self._next_expiry:
            return False
        for sink in self.removed_sinks():
            if self._removed_for(sink) > REMOVED_SINK_GRACE:
                self._release(sink, "a day has passed")
        limits = journal.limits
        pause = max(min(limits.retention / 10, 60), 1, limits.commit_interval)
        self._next_expiry = time.monotonic() + pause
        shrink = partial(journal.database.shrink, limits.max_size, self.commit_limit)
        if await journal.prune(journal.floor, limits.retention) or await journal.call(shrink):
            self.look_again()
        return not self._next_expiry

    def look_again(self) -> None:
        self._next_expiry = 0.0

    async def free_delivered(self) -> bool:
        """One step, whatever the retention. Returns whether anything went."""
        oldest = self._journal.oldest
        await self._journal.prune(self._journal.floor)
        return self._journal.oldest > oldest

    async def _free_some(self) -> bool:
        journal = self._journal
        if await self.free_delivered():
            return True
        full = self._used >= self._capacity
        for sink in self.removed_sinks():
            if sink.record.floor == journal.floor and (full or not sink.record.abandoned):
                self._release(sink, "the journal needs the space")
                return True
        if not full or journal.limits.when_full != "drop_oldest":
            return False
        oldest = journal.oldest
        # Dead letters go first when they alone leave no room for events.
        if oldest > journal.head or await self._dead_letters_crowd():
            return await self._drop_dead_letters()
        await journal.prune(journal.head)
        return journal.oldest > oldest

    async def _dead_letters_crowd(self) -> bool:
        letters = await self._journal.dead.read(Which(), 1)
        return bool(letters) and letters[0].event.seq < self._journal.oldest

    async def _drop_dead_letters(self) -> bool:
        letters = await self._journal.dead.read(Which(), 20)
        if letters:
            self._journal.count_dropped(await self._journal.dead.drop(Which(upto=letters[-1].id)))
            log.warning("the journal is full: dropping the oldest dead letters")
        return bool(letters)

    def removed_sinks(self) -> list[SinkState]:
        return [sink for sink in self._journal.sinks.values() if sink.record.removed is not None]

    def _removed_for(self, sink: SinkState) -> float:
        removed = sink.record.removed or 0
        since = time.monotonic() - max(0, now_ms() - removed) / 1000
        return time.monotonic() - self._removed_at.setdefault(f"{sink.name} {removed}", since)

    def _release(self, sink: SinkState, why: str) -> None:
        if backlog := sink.record.abandoned:
            log.error(
                "giving up the %d undelivered events of the removed sink %s: %s",
                backlog,
                sink.name,
                why,
            )
            self._journal.count_dropped(backlog)
        self._journal.forget_sink(sink)

    def _report(self) -> None:
        journal = self._journal
        used = self._used
        self.short = used > self._capacity * _PRUNE_FROM
        holder = self._holder() if used >= self._capacity * _WARN_FROM else None
        full = bool(holder) and used >= self._capacity and journal.limits.when_full == "pause"
        warning = None
        if holder:
            size = format_size(journal.limits.max_size)
            outcome = "intake pauses" if journal.limits.when_full == "pause" else "the oldest go"
            warning = (
                f"the journal ({size}) is full, so intake is paused: {holder}"
                if full
                else f"the journal ({size}) is over 80% full, and when it is full {outcome}: "
                f"{holder}"
            )
        if warning and warning != self.warning:
            log.warning("%s", warning)
        if self.full and not full:
            log.info("the journal has room again")
        self.full, self.warning = full, warning

    def _holder(self) -> str | None:
        journal = self._journal
        if max(journal.oldest - 1, journal.floor) < journal.head and self.takes_dead_letters:
            slowest = min(journal.sinks.values(), key=lambda sink: sink.record.floor).name
            return (
                f"sink {slowest} holds the space. Mend it, raise journal.max_size, or discard "
                f"its backlog with `relay skip {slowest}`"
            )
        if counts := journal.dead.counts:
            most = max(counts, key=counts.__getitem__)
            return (
                f"the dead letters of sink {most} hold the space. See `relay dead list`, then "
                "retry or drop them"
            )
        return None
