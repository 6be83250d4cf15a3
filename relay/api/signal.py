"""Waking whoever waits for something to change."""

import asyncio
from collections.abc import Callable


class Signal:
    """Has no memory: check the condition, then wait, with no `await` in between."""

    def __init__(self) -> None:
        self.listeners: list[Callable[[], None]] = []
        self._waiters: dict[asyncio.Future[None], None] = {}

    def fire(self) -> None:
        for waiter in self._waiters:
            _wake(waiter)
        for listener in self.listeners:
            listener()

    async def wait(self, timeout: float | None = None) -> None:
        """Return at the next `fire`, or after `timeout`."""
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        self._waiters[waiter] = None
        # uvloop rounds a delay to the millisecond, and one of zero would make the caller spin.
        timer = None if timeout is None else loop.call_later(max(timeout, 0.001), _wake, waiter)
        try:
            await waiter
        finally:
            del self._waiters[waiter]
            if timer:
                timer.cancel()


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
