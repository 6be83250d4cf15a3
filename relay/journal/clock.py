"""The age of stored events, unmoved by steps of the wall clock while relay runs."""

import time
from bisect import bisect_right

_STEP = 2.0


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def _steady() -> float:
    # Unlike the monotonic clock, this one counts the time that the machine was suspended.
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class AgeClock:
    """Remembers the wall clock's offset from the steady clock, by the seq at which it changed."""

    def __init__(self) -> None:
        self._seqs = [0]
        self._offsets = [time.time() - _steady()]

    def stamp(self, seq: int) -> int:
        """The `received` time for a new event."""
        received = now_ms()
        offset = received / 1000 - _steady()
        if abs(offset - self._offsets[-1]) > _STEP:
            self._offsets.append(offset)
            self._seqs.append(seq)
        return received

    def age(self, seq: int, received: int) -> float:
        """Seconds since an event was received."""
        return max(
            0.0, _steady() + self._offsets[bisect_right(self._seqs, seq) - 1] - received / 1000
        )
