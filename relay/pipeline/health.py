"""What status shows of a source or a sink. It outlives restarts of the part itself."""

import time
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass, field
from typing import Any, Literal

State = Literal["connecting", "live", "stale", "backoff", "paused", "failed", "standby"]

LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)
_RATE_SECONDS = 5


class Meter:
    """A count, and its rate over the last few seconds."""

    def __init__(self) -> None:
        self.total = 0
        self._last: float | None = None
        self._seconds: deque[list[int]] = deque(maxlen=_RATE_SECONDS + 1)
        self._since = time.monotonic()

    def add(self, count: int) -> None:
        self.total += count
        self._last = time.monotonic()
        if self._seconds and self._seconds[-1][0] == int(self._last):
            self._seconds[-1][1] += count
        else:
            self._seconds.append([int(self._last), count])

    @property
    def rate(self) -> float:
        now = time.monotonic()
        start = int(now) - _RATE_SECONDS
        recent = sum(count for second, count in self._seconds if second >= start)
        return round(recent / max(1.0, now - max(start, self._since)), 1)

    @property
    def age(self) -> float | None:
        """Seconds since the last `add`."""
        return None if self._last is None else round(time.monotonic() - self._last, 3)


@dataclass
class Histogram:
    counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BUCKETS) + 1))
    """Per bucket, not cumulative. The last is for what exceeds them all."""
    sum: float = 0.0

    def observe(self, seconds: float, times: int) -> None:
        self.counts[bisect_left(LATENCY_BUCKETS, seconds)] += times
        self.sum += seconds * times


@dataclass
class Health:
    state: State = "connecting"
    error: str | None = None
    retry_at: float | None = None
    events: Meter = field(default_factory=Meter)

    def report(self) -> dict[str, Any]:
        wait = None if self.retry_at is None else max(0.0, self.retry_at - time.monotonic())
        return {
            "state": self.state,
            "error": self.error,
            "retry_in": None if wait is None else round(wait, 1),
            "rate": self.events.rate,
            "last_event_age": self.events.age,
        }


@dataclass
class SourceHealth(Health):
    duplicates: int = 0
    malformed: int = 0
    reconnects: int = 0
    gaps: int = 0
    warnings: deque[str] = field(default_factory=lambda: deque(maxlen=10))


@dataclass
class SinkHealth(Health):
    retries: int = 0
    latency: Histogram = field(default_factory=Histogram)
