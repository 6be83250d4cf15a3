"""How long to wait after a failure."""

import random

from relay.api.errors import Retry
from relay.api.options import Backoff

_SHORTEST = 0.05


class Waits:
    """Exponential, with jitter so that many clients do not return at once."""

    def __init__(self) -> None:
        self._failures = 0

    def reset(self) -> None:
        self._failures = 0

    def after(
        self, error: BaseException, backoff: Backoff, feed_asks: float | None = None
    ) -> float:
        """`feed_asks` is SSE's `retry:`: the least wait, and the first unless the user set one."""
        initial = backoff.initial
        if feed_asks is not None and "initial" not in backoff.model_fields_set:
            initial = max(feed_asks, _SHORTEST)
        ceiling = min(initial * 2.0 ** min(self._failures, 60), max(backoff.max, initial))
        self._failures += 1
        asked = error.after if isinstance(error, Retry) else None
        return max(random.uniform(ceiling / 2, ceiling), asked or 0.0, feed_asks or 0.0)
