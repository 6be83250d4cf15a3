"""Drives one pushing sink: open, send, retry, dead letters and timeouts."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence

from relay.api.errors import Fatal, Reject, Retry
from relay.api.event import Message
from relay.api.explain import explain
from relay.api.signal import Signal
from relay.api.sink import Sink
from relay.api.units import format_duration
from relay.journal import Journal, JournalError
from relay.pipeline import plugin_calls
from relay.pipeline.backoff import Waits
from relay.pipeline.batch_size import BatchSize
from relay.pipeline.health import SinkHealth, State
from relay.pipeline.outbox import Outbox

log = logging.getLogger("relay.sink")

_CLOSE_TIMEOUT = 3.0
_HOUSEKEEPING = 1.0
_HEALTHY_AFTER = 10.0
_NEVER = float("inf")


class Delivery:
    def __init__(
        self,
        sink: Sink,
        options: Sink.Options,
        outbox: Outbox,
        journal: Journal,
        health: SinkHealth,
        source_states: Callable[[], Mapping[str, str]] | None,
    ) -> None:
        self.wake = Signal()
        self._sink = sink
        self._name = sink.context.name
        self._options = options
        self._outbox = outbox
        self._journal = journal
        self._health = health
        self._source_states = source_states
        self._size = BatchSize(sink.batch_fill, sink.batch_max, options.send_timeout)
        self._waits = Waits()
        self._opened_at: float | None = None
        self._needs_close = False
        self._lost: Exception | None = None
        self._told: Mapping[str, str] | None = None
        self._retry_at = 0.0
        self._failing_since: float | None = None
        self._send_failed = False
        self._open_can_fail = False
        self._suspects = 0
        """How many messages at the front hold one that a `Reject` did not name."""
        self._filling_since: float | None = None
        self._drain_until: float | None = None
        sink.context.connection_lost = self._connection_lost

    def drain(self, seconds: float) -> None:
        """Make `run` return once it has caught up or is failing, and begin no send after this."""
        self._drain_until = time.monotonic() + seconds
        self.wake.fire()

    async def run(self) -> None:
        try:
            while not self._drained():
                try:
                    await self._step()
                except JournalError as error:
                    self._show("paused", str(error))
                    await asyncio.sleep(_HOUSEKEEPING)
        finally:
            self._outbox.checkpoint(with_letters=self._journal.space.takes_dead_letters)
            await self._close()

    def _drained(self) -> bool:
        if self._drain_until is None:
            return False
        outbox = self._outbox
        idle = not outbox.queue and not outbox.has_more
        down = self._health.state in ("backoff", "failed", "paused")
        return idle or down or time.monotonic() >= self._drain_until

    async def _step(self) -> None:
        """Do the one thing that is most due, or wait until something is."""
        outbox, now = self._outbox, time.monotonic()
        if self._lost is not None:
            await self._fail(self._lost)
            return
        outbox.release_held()
        outbox.expire()
        self._give_up(now)
        if outbox.has_letters:
            await self._store_letters()
        elif self._opened_at is None and now >= self._retry_at:
            await self._open()
        elif self._opened_at is not None and (states := self._untold_states()) is not None:
            await self._tell(states)
        elif outbox.has_more and self._wants_more():
            await outbox.fill()
            if not outbox.queue:
                outbox.save_if_due()
                await asyncio.sleep(0)  # a read from memory does not yield
        elif self._opened_at is not None and outbox.queue and now >= self._send_at(now):
            await self._send()
        else:
            await self._idle(now)

    def _wants_more(self) -> bool:
        queued = len(self._outbox.queue)
        return not queued or (queued < self._sink.batch_fill and self._outbox.can_grow)

    def _send_at(self, now: float) -> float:
        hurried = self._drain_until is not None or self._suspects or self._send_failed
        hurried = hurried or self._journal.space.short
        if hurried or len(self._outbox.queue) >= self._sink.batch_fill or not self._outbox.can_grow:
            return now
        self._filling_since = self._filling_since or now
        return self._filling_since + self._sink.batch_wait

    async def _idle(self, now: float) -> None:
        outbox = self._outbox
        outbox.save_if_due()
        moments = [outbox.next_release or _NEVER, outbox.save_at]
        if self._opened_at is None:
            moments += [self._retry_at, now + _HOUSEKEEPING]
        elif outbox.queue:
            moments.append(self._send_at(now))
        else:
            self._filling_since = None
            if self._health.state == "paused":
                self._show("live", None)
        await self.wake.wait(None if min(moments) == _NEVER else min(moments) - now)

    async def _open(self) -> None:
        self._show("backoff" if self._send_failed else "connecting", self._health.error)
        self._needs_close = True
        self._lost = self._told = None
        if error := await self._call(self._sink.open, "connecting"):
            self._open_can_fail = True
            await self._fail(error)
            return
        self._opened_at = time.monotonic()
        # A webhook always opens: after a failed send, only a good one proves anything.
        if not self._send_failed or (self._open_can_fail and not self._outbox.queue):
            self._send_failed = False
            self._failing_since = None
            self._show("live", None)

    def _untold_states(self) -> Mapping[str, str] | None:
        states = self._source_states() if self._source_states else None
        return None if states == self._told else states

    async def _tell(self, states: Mapping[str, str]) -> None:
        self._told = states
        if error := await self._call(lambda: self._sink.sources_changed(states), "announcing"):
            await self._fail(error)

    async def _send(self) -> None:
        outbox = self._outbox
        count = max(1, self._suspects // 2) if self._suspects else self._size.limit
        fill = self._sink.batch_fill
        if not self._suspects and fill < len(outbox.queue) < count:
            count = len(outbox.queue) // fill * fill  # the rest may yet become a whole batch
        batch = outbox.queue[:count]
        self._filling_since = None
        began = time.monotonic()
        try:
            error = await self._call(lambda: self._sink.send(list(batch)), "sending", batch)
            if error is None:
                for message in batch:
                    message.settled = True
                self._size.sent(len(batch), time.monotonic() - began)
                self._suspects = max(0, self._suspects - len(batch))
            elif isinstance(error, Reject):
                self._reject(error, batch)
                error = None
        finally:
            outbox.settle(len(batch))
        if error is None or any(message.settled for message in batch):
            self._waits.reset()
            self._failing_since = None
        if error is None:
            self._send_failed = False
            self._show("live", None)
        else:
            self._send_failed = True
            await self._fail(error)
        outbox.save_if_due()

    def _reject(self, error: Reject, batch: Sequence[Message]) -> None:
        unsettled = [message for message in batch if not message.settled]
        if error.message in unsettled or len(unsettled) == 1:
            (error.message if error.message in unsettled else unsettled[0]).reject(explain(error))
            self._suspects = 0
        else:
            self._suspects = len(unsettled)

    async def _call(
        self, call: Callable[[], Awaitable[None]], doing: str, batch: Sequence[Message] = ()
    ) -> BaseException | None:
        """Returns what the call raised. It may take as long as it keeps acknowledging."""
        task = plugin_calls.begin(call)
        timeout = self._options.send_timeout
        try:
            settled = 0
            while True:
                await asyncio.wait([task], timeout=timeout)
                if task.done():
                    return plugin_calls.outcome(task)
                settled, before = sum(message.settled for message in batch), settled
                if settled == before:
                    self._size.timed_out(len(batch))
                    span = format_duration(timeout)
                    return Retry(f"timed out {doing}: no answer within {span} (send_timeout)")
        finally:
            await plugin_calls.abandon(task)

    def _connection_lost(self, error: Exception) -> None:
        if self._needs_close:
            self._lost = error
            self.wake.fire()

    async def _fail(self, error: BaseException) -> None:
        now, reason = time.monotonic(), explain(error)
        if self._opened_at and not self._send_failed and now - self._opened_at > _HEALTHY_AFTER:
            self._waits.reset()
        self._failing_since = self._failing_since or now
        if isinstance(error, Fatal):
            self._retry_at = _NEVER
            self._show("failed", reason)
            log.error("sink %s failed, and its events are kept: %s", self._name, reason)
        else:
            self._retry_at = now + self._waits.after(error, self._options.retry)
            self._health.retries += 1
            self._show("backoff", reason, self._retry_at)
            log.warning("sink %s will retry: %s", self._name, reason)
        await self._close()

    async def _close(self) -> None:
        self._opened_at = self._lost = None
        if not self._needs_close:
            return
        self._needs_close = False
        task = plugin_calls.begin(self._sink.close)
        try:
            await asyncio.wait([task], timeout=_CLOSE_TIMEOUT)
        finally:
            task.cancel()

    def _give_up(self, now: float) -> None:
        patience = self._options.retry.give_up_after
        if patience is None or self._failing_since is None or self._health.state == "failed":
            return
        queue = self._outbox.queue
        if self._opened_at is not None or not queue:
            return
        if min(now - self._failing_since, self._outbox.age(queue[0].event)) >= patience:
            reason = f"gave up after {format_duration(patience)}: {self._health.error}"
            for message in queue:
                if self._outbox.age(message.event) >= patience:
                    message.reject(reason)
            self._outbox.settle()

    async def _store_letters(self) -> None:
        """Wait for the disk, or a sink that rejects everything would fill memory."""
        if self._outbox.makes_letters:
            self._journal.check_room_for_letters()
        for reason in {letter.reason for letter in self._outbox.checkpoint()}:
            log.warning("sink %s put an event in its dead letters: %s", self._name, reason)
        await self._journal.keep_up()

    def _show(self, state: State, error: str | None, retry_at: float | None = None) -> None:
        health = self._health
        if state == "live" and health.state != "live":
            log.info("sink %s is live", self._name)
        health.state, health.error, health.retry_at = state, error, retry_at
