"""The host's side of a source: what it emits goes to the journal, and its health is tracked."""

import asyncio
import logging
import time
from collections.abc import Callable, MutableMapping, Sequence

from msgspec.structs import replace

from relay.api.errors import Retry
from relay.api.event import Item
from relay.api.explain import excerpt
from relay.api.signal import Signal
from relay.api.source import Source, Transform
from relay.api.times import from_milliseconds
from relay.journal import Journal, SourceState
from relay.journal.clock import now_ms
from relay.pipeline.accept import Acceptor, last_cursor
from relay.pipeline.health import SourceHealth, State
from relay.pipeline.transforms import apply_transforms

log = logging.getLogger("relay.source")

_MALFORMED_EXCERPT = 1000
# After a pause the socket still holds old frames, which prove nothing about the upstream.
_BUFFERED_FOR = 10.0


class JournalIntake:
    """Implements `relay.Intake`. One object serves each connection of a source in turn."""

    def __init__(
        self,
        journal: Journal,
        state: SourceState,
        health: SourceHealth,
        options: Source.Options,
        transforms: Sequence[Transform],
        state_changed: Signal,
        may_accept: Callable[[], bool],
    ) -> None:
        self.options = options
        self.connected_at: float | None = None
        self.alive_at = time.monotonic()
        self.event_at: float | None = None
        """The last event; before one, the first connection."""
        self.waiting = False
        self.least_wait: float | None = None
        self._journal = journal
        self._state = state
        self._health = health
        self._transforms = transforms
        self._state_changed = state_changed
        self._may_accept = may_accept
        self._acceptor = Acceptor(journal, state, self._refuse)
        self._noticed: State | None = None
        self._current_from = 0.0

    # For the source

    @property
    def cursor(self) -> str | None:
        return self._state.record.cursor

    @property
    def memory(self) -> MutableMapping[str, str]:
        return self._state.memory

    def connected(self) -> None:
        if self.connected_at is not None:
            return
        self.connected_at = self.alive_at = time.monotonic()
        self.event_at = self.event_at or self.connected_at
        if self.cursor is None and self._state.record.seen is not None:
            self.gap("the feed could not be resumed")
        self._current_from = 0.0
        self._mark_seen()
        self._journal.save_source(self._state)
        self.show_connected()

    def alive(self) -> None:
        self.alive_at = time.monotonic()

    async def emit(self, items: Sequence[Item], *, cursor: str | None = None) -> None:
        self.alive()
        if cursor is None:
            cursor = last_cursor(items)
        if not items and cursor is None:
            return
        if items:
            self.connected()
        if self._transforms:
            items = apply_transforms(self._transforms, items, self._refuse)
        parts = list(self._acceptor.prepare(items)) or [([], [])]
        cancelled = None
        for part in parts:
            if part[0] and not self._journal.has_room and not _is_being_cancelled():
                try:
                    await self._wait_for_room()
                except asyncio.CancelledError as error:
                    cancelled = error  # these are read already, and may never come again
            self._append(*part, cursor if part is parts[-1] else last_cursor(part[0]))
        if cancelled:
            raise cancelled
        # A source that never waits for its socket must not starve the rest of the daemon.
        await asyncio.sleep(0)

    async def flush(self) -> None:
        await self._journal.sync()

    def duplicate(self) -> None:
        self._health.duplicates += 1

    def malformed(self, frame: bytes, reason: str) -> None:
        self._health.malformed += 1
        reason = excerpt(reason)
        self._state.malformed.add(
            {
                "time": from_milliseconds(now_ms()),
                "reason": reason,
                "frame": excerpt(frame, _MALFORMED_EXCERPT),
            }
        )
        self._journal.save_source(self._state)
        log.warning("source %s: malformed frame: %s", self._state.name, reason)

    def warn(self, text: str) -> None:
        text = excerpt(text)
        log.warning("source %s: %s", self._state.name, text)
        if text not in self._health.warnings:
            self._health.warnings.append(text)

    def clear_warnings(self) -> None:
        self._health.warnings.clear()

    def gap(self, reason: str, since: int | None = None) -> None:
        now = now_ms()
        start = min(since or self._state.record.seen or now, now)
        gap = {
            "source": self._state.name,
            "from": from_milliseconds(start),
            "to": from_milliseconds(now),
            "reason": excerpt(reason),
        }
        self._health.gaps += 1
        self._state.gaps.add(gap)
        self._journal.save_source(self._state, delay=0)
        log.warning("source %s: recorded a gap: %s", self._state.name, gap["reason"])
        self._notice("relay.gap", gap)

    def reconnect_after(self, seconds: float) -> None:
        self.least_wait = seconds

    # For the runner

    def begin_connection(self) -> None:
        self.connected_at = None
        self.alive_at = time.monotonic()
        self._health.warnings.clear()
        self.set_state("connecting", self._health.error)

    def end_connection(self) -> None:
        # What arrived after the lease ended was not accepted, so it is part of the gap.
        if self.connected_at is not None and self._may_accept():
            self._mark_seen()
            self._journal.save_source(self._state)
        self._health.warnings.clear()

    @property
    def stale_at(self) -> float | None:
        if self.options.stale_after is None or self.event_at is None:
            return None
        return self.event_at + self.options.stale_after

    def show_connected(self) -> None:
        """Set the state of an open connection: `live`, or `stale`."""
        if self.stale_at is not None and time.monotonic() >= self.stale_at:
            self.set_state("stale", "connected, but no event has come within stale_after")
        else:
            self.set_state("live", None)

    def set_state(self, state: State, error: str | None, retry_at: float | None = None) -> None:
        health = self._health
        changed = state != health.state
        health.state, health.error, health.retry_at = state, error, retry_at
        if not changed:
            return
        if state in ("live", "standby"):
            log.info("source %s is %s", self._state.name, state)
        elif state == "stale":
            log.warning("source %s is stale: %s", self._state.name, error)
        # An outage is one notice, however many attempts it takes.
        if state == "standby":  # no outage: the node that takes over speaks for the source
            self._noticed = None
        elif state not in ("connecting", self._noticed):
            self._noticed = state
            self._notice(
                "relay.state", {"source": self._state.name, "state": state, "error": error}
            )
        self._state_changed.fire()

    def _append(self, items: Sequence[Item], data: list[bytes], cursor: str | None) -> None:
        if not self._may_accept():
            raise Retry("this node no longer holds the source")
        if self.connected_at is not None:
            self._mark_seen()
        accepted = self._acceptor.append(items, data, cursor)
        self._health.duplicates += len(items) - accepted
        if accepted:
            self._health.events.add(accepted)
            self.event_at = time.monotonic()
            if self._health.state == "stale":
                self.show_connected()

    async def _wait_for_room(self) -> None:
        journal = self._journal
        self.waiting = True
        try:
            while not journal.has_room:
                if journal.paused:
                    self.set_state("paused", journal.error or journal.space.warning)
                await journal.changed.wait()
        finally:
            self.waiting = False
            self.alive_at = self.event_at = time.monotonic()
            if self._health.state == "paused":
                self._current_from = self.alive_at + _BUFFERED_FOR
        self.show_connected()

    def _mark_seen(self) -> None:
        if self.alive_at >= self._current_from:
            seen = now_ms() - int((time.monotonic() - self.alive_at) * 1000)
            self._state.record = replace(self._state.record, seen=seen)

    def _refuse(self, item: Item, reason: str) -> None:
        raw = getattr(item, "raw", None)
        self.malformed(raw if isinstance(raw, bytes) else b"", reason)

    def _notice(self, type: str, data: object) -> None:
        if self.options.notices:
            for part in self._acceptor.prepare([Item(data, type)]):
                self._acceptor.append(*part, cursor=None)


def _is_being_cancelled() -> bool:
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0
