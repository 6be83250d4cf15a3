"""Running a plugin's coroutine so that nothing it does can stop or hang the host."""

import asyncio
import logging
import os
import traceback
from collections.abc import Awaitable, Callable

from relay.api.errors import Fatal, Reject, Retry
from relay.api.secrets import inside_connection

log = logging.getLogger("relay")

CANCEL_GRACE = 3.0
_HOST_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep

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
                _note_place(error)
            return error
        return None

    return asyncio.create_task(guarded())


def _note_place(error: BaseException) -> None:
    """Name the plugin's last line that an error passed through, unless it is about the network."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(_HOST_FOLDER)
    ]
    if frames and not isinstance(error, OSError):
        last = [frame for frame in frames if frame.filename == frames[0].filename][-1]
        error.__notes__ = [f"at {os.path.basename(last.filename)}:{last.lineno}"]


def outcome(task: Call) -> BaseException | None:
    return Retry("the plugin cancelled itself") if task.cancelled() else task.result()


async def abandon(task: Call) -> None:
    """Cancel a call, and leave it behind if it will not end."""
    if not task.done():
        task.cancel()
        await asyncio.wait([task], timeout=CANCEL_GRACE)
        task.cancel()
