"""What one sink still owes: read from the journal, selected, shaped and encoded."""

import math
import time
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import groupby
from operator import attrgetter

from msgspec.structs import replace

from relay.api.event import Event, Message
from relay.api.explain import excerpt
from relay.api.sink import Sink
from relay.journal import DeadLetter, Journal, SinkState
from relay.journal.clock import now_ms
from relay.journal.dead_letters import Which
from relay.pipeline.health import SinkHealth
from relay.pipeline.selection import Selection
from relay.pipeline.shaping import ChangeFilter, Shaper

_QUEUE_BYTES = 4 * 1024 * 1024
_ENCODED_AT_ONCE = 256
_RETRIED_AT_ONCE = 200
_SAVE_PAUSE_PER_EVENT = 50e-6

_received = attrgetter("event.received")


@lru_cache(maxsize=64)
def _milliseconds(received: str) -> int:
    return round(datetime.fromisoformat(received).timestamp() * 1000)


def _ranges(seqs: Iterable[int]) -> tuple[tuple[int, int], ...]:
    ranges: list[tuple[int, int]] = []
    for seq in sorted(seqs):
        if ranges and seq <= ranges[-1][1] + 1:
            ranges[-1] = ranges[-1][0], seq
        else:
            ranges.append((seq, seq))
    return tuple(ranges)


class Outbox:
    """An owed event is after `state.taken`, in `_restoring`, held, in `_ready`, or in `queue`."""

    def __init__(
        self,
        journal: Journal,
        state: SinkState,
        options: Sink.Options,
        selection: Selection,
        health: SinkHealth,
    ) -> None:
        self.queue: list[Message] = []
        self.end = math.inf
        """Read nothing after this seq."""
        self._journal = journal
        self._state = state
        self._options = options
        self._selection = selection
        self._health = health
        changes = ChangeFilter(options.on_change, state.last_values) if options.on_change else None
        self._shaper = Shaper(options.throttle, changes)
        self._ready: list[Event] = []
        self._restoring = list(state.record.pending)
        self._restoring_held = {
            seq for low, high in state.record.held for seq in range(low, high + 1)
        }
        self._retry_after: int | None = 0
        """Dead letters after this id may be marked for retry."""
        self._retry_requests = 0
        self._changed = False
        self._next_save = 0.0
        self._retried: dict[Message, int] = {}
        self._letters: list[DeadLetter] = []
        self._settled_letters: list[int] = []
        state.taken = max(state.taken, state.record.position)

    @property
    def has_more(self) -> bool:
        """Whether `fill` has something to read."""
        behind = self._state.taken < min(self._journal.head, self.end)
        return behind or bool(self._ready or self._restoring) or self._may_take_retries

    @property
    def _may_take_retries(self) -> bool:
        return self._retry_after is not None and not self._journal.error

    def look_for_retries(self) -> None:
        self._retry_after = 0
        self._retry_requests += 1

    @property
    def can_grow(self) -> bool:
        """Whether `fill` may add to a queue that is not empty."""
        return not self._retried and sum(len(each.payload) for each in self.queue) < _QUEUE_BYTES

    @property
    def makes_letters(self) -> bool:
        """Whether the next checkpoint leaves more dead letters than there are now."""
        return len(self._letters) > len(self._settled_letters)

    @property
    def has_letters(self) -> bool:
        return bool(self._letters or self._settled_letters)

    @property
    def next_release(self) -> float | None:
        return self._shaper.next_release

    @property
    def lag(self) -> int:
        """Events not yet read count whether or not the sink will select them."""
        return (
            self._journal.head
            - self._state.taken
            + sum(last - first + 1 for first, last in self._restoring)
            + len(self._shaper.held)
            + len(self._ready)
            + len(self.queue)
            + len(self._letters)
        )

    def age(self, event: Event) -> float:
        return self._journal.clock.age(event.seq, _milliseconds(event.received))

    @property
    def oldest_age(self) -> float:
        oldest = next((message.event for message in self.queue if not message.settled), None)
        oldest = self._letters[0].event if self._letters else oldest
        oldest = oldest or next(iter(self._shaper.held), None)
        return self.age(oldest) if oldest else 0.0

    async def fill(self) -> None:
        """Take one bounded step towards a fuller queue."""
        if not self._ready:
            if self._restoring:
                await self._restore()
            elif self._may_take_retries:
                await self._take_retries()
            else:
                await self._read()
        self._changed = True
        self._encode()

    def release_held(self) -> None:
        if not self._shaper.held:
            return
        journal, state, held = self._journal, self._state, len(self._shaper.held)
        self._ready += self._shaper.release(time.monotonic())
        if journal.space.short and state.taken == journal.head and not self.queue:
            # Sending early is better than pausing every source for the sake of a throttle.
            self._ready += self._shaper.release_through((journal.oldest + journal.head) // 2)
        self._changed |= len(self._shaper.held) != held
        self._count_skips()

    async def _read(self) -> None:
        state = self._state
        for batch in await self._journal.read(state.taken):
            if batch.last <= state.taken:  # dropped while we were reading
                continue
            if batch.last > self.end:
                break
            state.skipped += max(0, batch.first - state.taken - 1)
            events = self._fresh(self._selection.events(batch, state.taken))
            self._ready += self._shaper.offer(events, time.monotonic())
            state.taken = batch.last
        if state.taken < self._journal.oldest - 1:
            state.skipped += self._journal.oldest - 1 - state.taken
            state.taken = self._journal.oldest - 1
        self._count_skips()

    async def _restore(self) -> None:
        """Read back what the last checkpoint left pending."""
        ranges = self._restoring
        batches = await self._journal.read(ranges[0][0] - 1)
        start = batches[0].first if batches else self._journal.head + 1
        end = batches[-1].last if batches else self._journal.head
        wanted = {seq for first, last in ranges for seq in range(first, min(last, end) + 1)}
        if gone := sum(seq < start for seq in wanted):  # by drop_oldest, and only memory held them
            self._state.skipped += gone
            self._journal.count_dropped(gone)
            self._state.last_values.clear()
        for batch in batches:
            events = [each for each in self._selection.events(batch, 0) if each.seq in wanted]
            for event in events:
                if event.seq not in self._restoring_held:
                    self._shaper.not_sent(event)
            for event in self._fresh(events):
                if event.seq in self._restoring_held:
                    self._ready += self._shaper.offer_unthrottled(event)
                else:
                    self._shaper.will_send(event)
                    self._ready.append(event)
        self._count_skips()
        self._restoring_held -= wanted
        self._restoring = [(max(first, end + 1), last) for first, last in ranges if last > end]

    async def _take_retries(self) -> None:
        after, requests, journal = self._retry_after or 0, self._retry_requests, self._journal
        which = Which(self._state.name, after=after, retrying=True)
        letters = await journal.dead.read(which, _RETRIED_AT_ONCE)
        if letters and not after:  # some may be settled already, with that not yet written
            await journal.sync(now=True, unless_failing=True)
            letters = await journal.dead.read(which, _RETRIED_AT_ONCE)
        if journal.error or self._retry_requests != requests:
            return
        self._retry_after = letters[-1].id if letters else None
        messages = self._selection.messages(letter.event for letter in letters)
        self._retried.update(zip(messages, (letter.id for letter in letters), strict=True))
        self._enqueue(messages)

    def _fresh(self, events: list[Event]) -> list[Event]:
        """The events of one batch, unless they are past `max_age`."""
        if events and self._expired(events[0]):
            self._state.skipped += len(events)
            return []
        return events

    def _expired(self, event: Event) -> bool:
        return self._options.max_age is not None and self.age(event) > self._options.max_age

    def _encode(self) -> None:
        # In steps, since a payload can be far larger than the event's share of the journal.
        size = taken = 0
        record = self._state.record
        while taken < len(self._ready) and size < _QUEUE_BYTES:
            step = _ENCODED_AT_ONCE if len(self._ready[taken].raw) < 16384 else 1
            messages = self._selection.messages(self._ready[taken : taken + step])
            taken += step
            size += sum([len(message.payload) for message in messages])
            if record.replay:
                for message in messages:
                    if message.event.seq <= record.replay_until:
                        message.replay = record.replay
            self._enqueue(messages)
        del self._ready[:taken]

    def _enqueue(self, messages: list[Message]) -> None:
        self.queue += messages
        if any([message.settled for message in messages]):  # noqa: C419 - a list is faster
            self.settle()

    def _count_skips(self) -> None:
        self._state.skipped += self._shaper.skipped
        self._shaper.skipped = 0

    def expire(self) -> None:
        """Skip the queued messages that have passed `max_age` while they waited."""
        if self._options.max_age is None or not self.queue:
            return
        if not self._retried and not self._expired(self.queue[0].event):
            return
        self._changed = True
        kept = []
        for _, group in groupby(self.queue, _received):
            messages = list(group)
            if not self._expired(messages[0].event):
                kept += messages
                continue
            for message in messages:
                if message in self._retried:  # the operator asked for this one
                    kept.append(message)
                else:
                    self._state.skipped += 1
                    self._shaper.not_sent(message.event)
        self.queue = kept

    def settle(self, count: int | None = None) -> None:
        """Account for the acknowledged and rejected among the first `count` messages."""
        self._changed = True
        front = self.queue[:count]
        done = delivered = [m for m in front if m.settled and m.rejection is None]
        if len(delivered) < len(front):
            done = [message for message in front if message.settled]
            self.queue[: len(front)] = [message for message in front if not message.settled]
        else:
            del self.queue[:count]
        if len(delivered) < len(done):
            self._bury([message for message in done if message.rejection is not None])
        if self._retried:
            self._settled_letters += [self._retried.pop(m) for m in done if m in self._retried]
        if delivered:
            self._health.events.add(len(delivered))
            for _, group in groupby(delivered, _received):
                messages = list(group)
                self._health.latency.observe(self.age(messages[0].event), len(messages))

    def _bury(self, messages: Sequence[Message]) -> None:
        for message in messages:
            reason = excerpt(str(message.rejection))
            self._letters.append(DeadLetter(0, self._state.name, now_ms(), reason, message.event))
            self._shaper.not_sent(message.event)

    @property
    def save_at(self) -> float:
        """When `save_if_due` will next have something to do."""
        state = self._state
        changed = self._changed or state.taken != state.record.position or state.memory.has_unsaved
        return self._next_save if changed else math.inf

    def save_if_due(self) -> None:
        if time.monotonic() >= self.save_at:
            self.checkpoint(with_letters=False)

    def checkpoint(self, *, with_letters: bool = True) -> list[DeadLetter]:
        """Queue the sink's progress for the next commit. Returns the dead letters that it stored.

        Without `with_letters`, their events stay owed.
        """
        state = self._state
        owed = [m.event.seq for m in self.queue if m not in self._retried]
        owed += [event.seq for event in (*self._ready, *self._shaper.held)]
        letters: list[DeadLetter] = []
        settled: list[int] = []
        if with_letters:
            letters, self._letters = self._letters, []
            settled, self._settled_letters = self._settled_letters, []
        owed += [letter.event.seq for letter in self._letters]
        pending = tuple(sorted((*_ranges(owed), *self._restoring)))
        held = _ranges([*self._restoring_held, *(event.seq for event in self._shaper.held)])
        record = replace(state.record, position=state.taken, pending=pending, held=held)
        # The work grows with what is owed, so it is done less often when that is much.
        self._changed = False
        self._next_save = time.monotonic() + min(len(owed) * _SAVE_PAUSE_PER_EVENT, 0.25)
        if record.replay and record.floor >= record.replay_until:
            record = replace(record, replay="", replay_until=0)
        if record != state.record or letters or settled or state.memory.has_unsaved:
            self._journal.checkpoint(state, record, letters, settled)
        return letters
