"""How many messages to hand a sink at once."""

_START = 8
_QUICK = 0.5


class BatchSize:
    """Grows while sends are quick, so a slow sink saves its place often and stops promptly."""

    def __init__(self, unit: int, most: int, send_timeout: float) -> None:
        self._unit = max(1, min(unit, most))
        self._most = max(1, most // self._unit)
        self._units = min(max(1, _START // self._unit), self._most)
        self._longest = send_timeout / 4
        self._fastest = float("inf")

    @property
    def limit(self) -> int:
        return self._units * self._unit

    def sent(self, count: int, seconds: float) -> None:
        # A destination with a fixed cost per call gains nothing from smaller batches.
        self._fastest = min(self._fastest, seconds)
        quick = min(max(_QUICK, 2 * self._fastest), self._longest)
        if seconds > 2 * quick:
            self._units = max(1, min(self._units, int(count * quick / seconds) // self._unit))
        elif seconds < quick and count >= self.limit:
            self._units = min(self._units * (4 if seconds < quick / 4 else 2), self._most)

    def timed_out(self, count: int) -> None:
        self._units = max(1, count // self._unit // 4)
