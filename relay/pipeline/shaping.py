"""Thinning a feed per source, type and key: `throttle` and `on_change`."""

from collections import Counter, OrderedDict
from collections.abc import Collection, MutableMapping
from decimal import MAX_EMAX, MIN_EMIN, ROUND_DOWN, Context
from hashlib import sha256

from relay.api.event import Event
from relay.api.sink import OnChange
from relay.language.exact_json import as_decimal, as_text
from relay.language.path import MISSING

MAX_KEYS = 10_000
MAX_HELD_BYTES = 16 * 1024 * 1024
# Exact for any real price, and still quick for an absurd exponent.
_EXACT = Context(prec=1000, rounding=ROUND_DOWN, Emax=MAX_EMAX, Emin=MIN_EMIN, traps=[])


def _bounded(text: str) -> str:
    return text if len(text) <= 200 else "#" + sha256(text.encode()).hexdigest()


def _key_of(event: Event) -> str:
    return _bounded(repr((event.source, event.type, event.key)))


class ChangeFilter:
    def __init__(self, options: OnChange, last_values: MutableMapping[str, str]) -> None:
        self._options = options
        self._last_values = last_values

    def passes(self, event: Event) -> bool:
        """If it does, its value becomes the last one sent. An event with no value always does."""
        try:
            value = self._options.path.get(event)
        except ValueError:
            return True
        if value is MISSING:
            return True
        key, text = _key_of(event), _bounded(as_text(value))
        last = self._last_values.get(key)
        if last is not None and not self._moved(last, text):
            return False
        self._last_values[key] = text
        return True

    def _moved(self, last: str, text: str) -> bool:
        old, new = as_decimal(last), as_decimal(text)
        if old is None or new is None:
            return text != last
        return old != new and _EXACT.subtract(new, old).copy_abs() >= self._options.min_delta

    def forget(self, event: Event) -> None:
        """The event passed but was never sent, so it is nothing to measure from."""
        self._last_values.pop(_key_of(event), None)


class Shaper:
    """Every event that goes in comes out, is held, or is counted in `skipped`."""

    def __init__(self, interval: float | None, changes: ChangeFilter | None) -> None:
        self.skipped = 0
        self._interval = interval
        self._changes = changes
        self._ends: OrderedDict[str, float] = OrderedDict()  # open intervals, soonest end first
        self._held: dict[str, Event] = {}
        self._held_bytes = 0
        self._frames: Counter[int] = Counter()  # by `id`: the events of a split frame share it

    @property
    def held(self) -> Collection[Event]:
        return self._held.values()

    @property
    def next_release(self) -> float | None:
        return next(iter(self._ends.values())) if self._held else None

    def offer(self, events: list[Event], now: float) -> list[Event]:
        """The events to send now."""
        if self._interval is None:
            return events if self._changes is None else list(filter(self._changed, events))
        ready = self.release(now)
        for event in events:
            key = _key_of(event)
            if key in self._ends:
                self.skipped += self._let_go(key) is not None
                self._hold(key, event)
            elif self._changed(event):
                ready.append(event)
                self._ends[key] = now + self._interval
            while len(self._ends) > MAX_KEYS or self._held_bytes > MAX_HELD_BYTES:
                ready += self._close(next(iter(self._ends)))  # early, rather than never
        return ready

    def release(self, now: float) -> list[Event]:
        """The held events whose interval has ended."""
        ready = []
        while self._ends and self._ends[key := next(iter(self._ends))] <= now:
            for event in self._close(key):
                ready.append(event)
                self._ends[key] = now + (self._interval or 0)
        return sorted(ready, key=lambda event: event.seq)

    def release_through(self, seq: int) -> list[Event]:
        """The held events up to a seq, before their time. Their intervals go on."""
        keys = [key for key, event in self._held.items() if event.seq <= seq]
        return [event for key in keys if (event := self._let_go(key)) and self._changed(event)]

    def _close(self, key: str) -> list[Event]:
        del self._ends[key]
        event = self._let_go(key)
        return [event] if event is not None and self._changed(event) else []

    def _hold(self, key: str, event: Event) -> None:
        self._held[key] = event
        self._held_bytes += len(event.data_json)
        self._held_bytes += 0 if id(event.raw) in self._frames else len(event.raw)
        self._frames[id(event.raw)] += 1

    def _let_go(self, key: str) -> Event | None:
        event = self._held.pop(key, None)
        if event is not None:
            self._held_bytes -= len(event.data_json)
            self._frames[id(event.raw)] -= 1
            if not self._frames[id(event.raw)]:
                del self._frames[id(event.raw)]
                self._held_bytes -= len(event.raw)
        return event

    def _changed(self, event: Event) -> bool:
        passes = self._changes is None or self._changes.passes(event)
        self.skipped += not passes
        return passes

    def offer_unthrottled(self, event: Event) -> list[Event]:
        return [event] if self._changed(event) else []

    def will_send(self, event: Event) -> None:
        """Take note of an event that is sent without being offered."""
        if self._changes:
            self._changes.forget(event)
            self._changes.passes(event)

    def not_sent(self, event: Event) -> None:
        if self._changes:
            self._changes.forget(event)
