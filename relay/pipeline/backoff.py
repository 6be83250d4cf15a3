"""How long to wait after a failure."""

import random

from relay.api.errors import Retry
from relay.api.options import Backoff


class Waits:
    """Exponential, with jitter so that many clients do not return at once."""

    def __init__(self) -> None:
        self._failures = 0

    def reset(self) -> None:
        self._failures = 0

    def after(self, error: BaseException, backoff: Backoff, at_least: float = 0.0) -> float:
        ceiling = min(
            backoff.initial * 2.0 ** min(self._failures, 60), max(backoff.max, backoff.initial)
        )
        self._failures += 1
        asked = error.after if isinstance(error, Retry) else None
        return max(random.uniform(ceiling / 2, ceiling), asked or 0.0, at_least)
