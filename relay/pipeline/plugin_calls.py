"""Running a plugin's coroutine so that nothing it does can stop or hang the host."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from relay.api.errors import Fatal, Reject, Retry
from relay.api.secrets import inside_connection

log = logging.getLogger("relay")

CANCEL_GRACE = 3.0

Call = asyncio.Task[BaseException | None]


def begin(call: Callable[[], Awaitable[object]]) -> Call:
    """A task whose result is what the call raised, or `None`."""

    async def guarded() -> BaseException | None:
        inside_connection.set(True)
        try:
            await call()
        except (Exception, SystemExit) as error:
            if not isinstance(error, Retry | Fatal | Reject):
                log.debug("a plugin raised", exc_info=True)
            return error
        return None

    return asyncio.create_task(guarded())


def outcome(task: Call) -> BaseException | None:
    return Retry("the plugin cancelled itself") if task.cancelled() else task.result()


async def abandon(task: Call) -> None:
    """Cancel a call, and leave it behind if it will not end."""
    if not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=CANCEL_GRACE)
        task.cancel()
