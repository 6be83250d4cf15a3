"""Group commits: all that was queued while one transaction synced goes into the next."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from relay.api.signal import Signal
from relay.journal.database import Pruned
from relay.journal.errors import JournalCorrupt, JournalError
from relay.journal.records import Changes

if TYPE_CHECKING:
    from relay.journal.journal import Journal

log = logging.getLogger("relay.journal")
T = TypeVar("T")

LAZY = 0.5
"""How long a position waits for a commit of events to share."""
_TICK = 1.0


class Writer:
    def __init__(self, journal: "Journal") -> None:
        self.changes = Changes()
        """What sources have queued. Add to it or to `progress`, then call `schedule`."""
        self.progress = Changes()
        """What sinks have queued. It needs no new events, so pruning can write it too."""
        self.damage: JournalCorrupt | None = None
        self.wake = Signal()
        self._journal = journal
        self._due: float | None = None
        self._forced = False
        self._finishing = False
        self._last_commit = -float("inf")
        self._begun = self._done = 0

    @property
    def is_full(self) -> bool:
        return self.changes.size + self.progress.size >= self._journal.space.commit_limit

    def schedule(self, delay: float) -> None:
        """Commit within `delay`."""
        due = time.monotonic() + delay
        if self._due is None or due < self._due or not delay:
            self._due = due
            self.wake.fire()

    async def sync(self, now: bool, unless_failing: bool) -> None:
        goal = self._begun
        if self._due is not None:
            goal += 1
            self._forced |= now
            self.schedule(0)
        while self._done < goal and not (unless_failing and self._journal.error):
            await self._journal.changed.wait()

    async def prune(self, upto: int, eligible: Callable[[int, int], bool]) -> Pruned:
        prune = partial(
            self._journal.database.prune, upto, self._journal.space.commit_limit, eligible
        )
        return await self._write_with_progress(prune, wrote=lambda pruned: bool(pruned.batches))

    async def _write_with_progress(
        self, write: Callable[[Changes], T], wrote: Callable[[T], bool] = lambda result: True
    ) -> T:
        progress, self.progress = self.progress, Changes()
        written = False
        try:
            result = await self._journal.call(partial(write, progress))
            written = wrote(result)
            return result
        finally:
            if not written:
                progress.add_progress(self.progress)
                self.progress = progress

    def finish(self) -> None:
        self._finishing = True
        self.wake.fire()

    async def run(self) -> None:
        while self._due is not None or not self._finishing:
            if self.damage:
                raise self.damage
            if self._commit_in() <= 0:
                await self._commit()
            busy = await self._tend_space()
            self._journal.on_progress()
            wait = min(self._commit_in(), _TICK)
            if wait > 0 and not busy and not self._finishing:
                await self.wake.wait(wait)

    def _commit_in(self) -> float:
        if self._due is None:
            return float("inf")
        if self._forced or self._finishing or self.is_full:
            return 0.0
        earliest = self._last_commit + self._journal.limits.commit_interval
        return max(self._due, earliest) - time.monotonic()

    async def _tend_space(self) -> bool:
        space = self._journal.space
        was_full, busy = space.full, False
        try:
            busy = await space.tend()
        except JournalCorrupt:
            raise
        except JournalError as error:
            log.warning("cannot prune: %s", error)
        if was_full or space.short:
            self._journal.changed.fire()
        return busy

    async def _commit(self) -> None:
        journal, was_full = self._journal, self.is_full
        changes, self.changes = self.changes, Changes()
        self._due, self._forced = None, False
        self._begun += 1
        changes.records["journal", ""] = journal.record
        if was_full:
            journal.changed.fire()  # sources fill the next transaction while this one syncs
        await self._write_until_it_works(changes)
        self._last_commit = time.monotonic()
        self._done += 1
        journal.accept(changes.batches)

    async def _write_until_it_works(self, changes: Changes) -> None:
        journal = self._journal
        journal.database.wal_limit = journal.space.wal_limit
        commit = partial(journal.database.commit, changes)
        while True:
            try:
                await self._write_with_progress(commit)
                break
            except JournalCorrupt:
                raise
            except JournalError as error:
                if self._finishing and journal.error:
                    raise
                journal.error = str(error)
                log.error("intake is paused: %s", error)
            journal.changed.fire()
            freed = False
            with suppress(JournalError):  # on a full disk, delivered events make room for new ones
                await journal.call(journal.database.recover)
                freed = await journal.space.free_delivered()
            # Trying counts as progress: a restart would lose what waits here, and mend nothing.
            journal.on_progress()
            if not freed and not self._finishing:
                await asyncio.sleep(_TICK)
        if journal.error:
            log.info("the journal is being written again")
            journal.error = None
