"""Starts and stops one pushing sink, and moves its position for an operator."""

import asyncio
import logging
import os
from collections.abc import Callable, Mapping
from typing import Any

from msgspec.structs import replace

from relay.api.explain import explain
from relay.api.signal import Signal
from relay.api.sink import Sink, SinkContext
from relay.config.model import SinkSpec
from relay.journal import Journal, SinkRecord
from relay.pipeline.delivery import Delivery
from relay.pipeline.health import SinkHealth
from relay.pipeline.outbox import Outbox
from relay.pipeline.selection import Selection

log = logging.getLogger("relay.sink")

SEND_GRACE = 10.0


class SinkRunner:
    def __init__(
        self,
        spec: SinkSpec,
        journal: Journal,
        node: str | None,
        source_states: Callable[[], Mapping[str, str]],
        sources_changed: Signal,
    ) -> None:
        """Queues the sink's starting position, if it has none."""
        self.spec = spec
        self.health = SinkHealth()
        self.state = journal.sink(spec.name, self._options.start)
        self._journal = journal
        self._node = node
        self._source_states = source_states
        self._signals = (journal.changed, sources_changed)
        self._outbox: Outbox | None = None
        self._running: tuple[Delivery, asyncio.Task[None]] | None = None

    @property
    def _options(self) -> Sink.Options:
        assert isinstance(self.spec.options, Sink.Options)
        return self.spec.options

    def start(self) -> None:
        spec, options, journal = self.spec, self._options, self._journal
        context = SinkContext(spec.name, journal.instance, self._node, self.state.memory)
        try:
            sink, selection = spec.plugin(options, context), Selection(spec)
            assert isinstance(sink, Sink)
            listens = type(sink).sources_changed is not Sink.sources_changed
            outbox = Outbox(journal, self.state, options, selection, self.health)
            states = self._selected_states if listens else None
            delivery = Delivery(sink, options, outbox, journal, self.health, states)
        except (Exception, SystemExit) as error:
            self._failed(error)
            return
        self.health.state, self.health.error, self.health.retry_at = "connecting", None, None
        self.state.sources = selection.sources
        self._outbox = outbox
        self._running = delivery, asyncio.create_task(self._run(delivery))

    def _selected_states(self) -> Mapping[str, str]:
        wanted = self.spec.options.from_
        states = self._source_states().items()
        return {name: state for name, state in states if wanted is None or name in wanted}

    async def _run(self, delivery: Delivery) -> None:
        for signal in self._signals:
            signal.listeners.append(delivery.wake.fire)
        try:
            await delivery.run()
        except Exception as error:
            self._failed(error)
        finally:
            for signal in self._signals:
                signal.listeners.remove(delivery.wake.fire)

    def _failed(self, error: BaseException) -> None:
        self.health.state, self.health.error, self.health.retry_at = "failed", explain(error), None
        log.error("sink %s failed, and its events are kept: %s", self.spec.name, explain(error))
        log.debug("the cause", exc_info=error)

    def end_at(self, seq: int) -> None:
        """Send nothing after a seq, until the next `start`."""
        if self._outbox:
            self._outbox.end = seq

    async def stop(self, drain: float = 0.0, grace: float = SEND_GRACE) -> None:
        """Keep delivering for up to `drain` seconds, then give the last send `grace` to end."""
        if self._running is None:
            return
        delivery, task = self._running
        delivery.drain(drain)
        try:
            # A send that is cut short is repeated, so only one that cannot be going well is.
            about_to_drain = self.health.state == "connecting" and drain and self.lag
            if self.health.error or not (self.health.state == "live" or about_to_drain):
                drain = grace = 0.0
            await asyncio.wait([task], timeout=drain + grace)
        finally:
            task.cancel()
            await asyncio.wait([task])
            self._running = self._outbox = None

    def checkpoint(self) -> SinkRecord:
        """What the sink owes at this moment."""
        if self._outbox:
            self._outbox.checkpoint(with_letters=False)
        return self.state.record

    def rewind(self, first: int) -> None:
        """While stopped: also owe every event from a seq on."""
        old = self.state.record
        position = min(first - 1, self.state.taken)
        pending = tuple((low, min(high, position)) for low, high in old.pending if low <= position)
        until = max(old.position, old.replay_until)
        self._move(SinkRecord(position, pending, replay=os.urandom(4).hex(), replay_until=until))

    def skip_through(self, last: int) -> None:
        """While stopped: owe nothing up to a seq."""
        old = self.state.record
        pending = tuple((max(low, last + 1), high) for low, high in old.pending if high > last)
        self._move(replace(old, position=max(last, self.state.taken), pending=pending, held=()))

    def _move(self, record: SinkRecord) -> None:
        self.state.last_values.clear()
        self.state.taken = record.position
        self._journal.checkpoint(self.state, record)

    def retry_dead_letters(self) -> None:
        if self._outbox and self._running:
            self._outbox.look_for_retries()
            self._running[0].wake.fire()

    @property
    def lag(self) -> int:
        return self._outbox.lag if self._outbox else self.state.record.owed(self._journal.head)

    def report(self) -> dict[str, Any]:
        return {
            "type": self.spec.plugin.name,
            "from": self.spec.options.from_,
            **self.health.report(),
            "delivered": self.health.events.total,
            "lag": self.lag,
            "lag_seconds": round(self._outbox.oldest_age, 3) if self._outbox else 0.0,
            "dead": self._journal.dead.counts.get(self.spec.name, 0),
            "skipped": self.state.skipped,
            "retries": self.health.retries,
            "position": self.state.record.floor,
        }
