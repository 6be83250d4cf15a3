"""From the shared checkpoint to the journal when a node takes a source, and back as it reads."""

import asyncio
import time
from contextlib import suppress

from msgspec.structs import replace

from relay.cluster.records import Checkpoint, Condition, Identity
from relay.journal import Journal, JournalError, SourceState
from relay.journal.clock import now_ms

_STALLED_AFTER = 10.0


def condition_of(journal: Journal) -> Condition:
    if journal.error or time.monotonic() - journal.last_progress > _STALLED_AFTER:
        return "broken"
    return "full" if journal.paused else "sound"


class Progress:
    """One node's reading of one upstream. Make it while the source is stopped."""

    def __init__(
        self, journal: Journal, state: SourceState, me: Identity, inherited: Checkpoint
    ) -> None:
        self.upstream = state.record.upstream
        self._journal = journal
        self._state = state
        self._inherited = inherited
        self._began = now_ms()
        self._own = self._adopt(inherited, me)
        self._sample = state.last, state.record.cursor
        journal.save_source(state)
        self._stored = asyncio.create_task(journal.sync(now=True))

    def _adopt(self, shared: Checkpoint, me: Identity) -> Checkpoint:
        state, record = self._state, self._state.record
        # Events up to `state.last` are from an earlier time, and their cursors would lead back.
        if shared.upstream != self.upstream:
            if record.cursor is None:
                state.record = replace(record, seen=shared.seen or record.seen)
            return Checkpoint(self.upstream, None, state.record.seen, me.journal, state.last)
        if shared.journal == me.journal and shared.through <= state.last:
            return shared  # no other node has got further, and what follows it is stored here
        state.record = replace(record, cursor=shared.cursor, seen=shared.seen)
        # A plugin's notes are out of date. The dedupe keys stay: their events are in this journal.
        state.memory.clear()
        return replace(shared, journal=me.journal, through=state.last)

    @property
    def checkpoint(self) -> Checkpoint:
        # Once it names this journal, a restart trusts the cursor on disk.
        if not self._stored.done():
            return replace(self._inherited, seen=self._inherited.seen or self._began)
        if self.awaits_first_cursor:  # a successor can read none of it again
            return replace(self._own, seen=self._own.seen or self._began)
        return replace(self._own, seen=self._state.record.seen)

    @property
    def awaits_first_cursor(self) -> bool:
        return self._own.cursor is None and self._state.record.cursor is not None

    @property
    def is_settled(self) -> bool:
        """Whether waiting for the sinks can improve the checkpoint no further."""
        no_resume = self._own.cursor is None and self._state.record.cursor is None
        return self._stored.done() and (no_resume or self._state.last <= self._journal.settled)

    async def advance(self, timeout: float) -> None:
        """Move the checkpoint to what the sinks have settled, if the disk answers in time."""
        state, floor = self._state, self._journal.settled
        if self._sample[0] <= floor:
            # Delivered events may be pruned at once, and their cursors with them.
            if self._sample[0] > self._own.through:
                self._move(*self._sample)
            self._sample = state.last, state.record.cursor
        if condition_of(self._journal) == "broken":
            return
        with suppress(TimeoutError, JournalError):
            async with asyncio.timeout(timeout):
                settled = await self._journal.settled_cursor(state.name, self._own.through)
            if settled:
                self._move(min(settled[0], state.last), settled[1])

    def close(self) -> None:
        self._stored.cancel()

    def _move(self, through: int, cursor: str | None) -> None:
        if self._state.record.upstream == self.upstream:
            through = max(through, self._own.through)
            seen = self._own.seen if self.awaits_first_cursor else self._state.record.seen
            self._own = replace(self._own, cursor=cursor, through=through, seen=seen)
