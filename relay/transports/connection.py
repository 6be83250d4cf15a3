"""What the SSE and WebSocket clients have in common, and how a connection can end."""

import asyncio
import socket
import ssl
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from relay.api.errors import Fatal, Retry
from relay.api.explain import explain
from relay.language.scope import Frame

READ_AHEAD = 256 * 1024
"""Reading stops while this many bytes of frames wait for the journal."""
ERROR_BODY_SIZE = 64 * 1024
ERROR_BODY_WAIT = 2.0


def skip_limit(max_frame_size: int) -> int:
    """How much of one frame is read before it counts as endless."""
    return max(256 * 1024 * 1024, 4 * max_frame_size)


@dataclass(eq=False)
class Refused(Exception):
    """The server answered with something other than a stream."""

    status: int
    headers: Mapping[str, str]
    """With lower-case names."""
    body: bytes


@dataclass(eq=False)
class Closed(Exception):
    """The WebSocket ended. 1006 means that no close frame came."""

    code: int
    reason: str = ""


class Connection:
    """An open stream. A client puts frames in as they arrive, and `receive` takes them all."""

    def __init__(self) -> None:
        self.headers: Mapping[str, str] = {}
        """The response's, with lower-case names."""
        self.last_id: str | None = None
        """The SSE stream's last event id, as of the frames last received."""
        self._frames: list[Frame] = []
        self._size = 0
        self._news = False
        self._end: BaseException | None = None
        self._changed = asyncio.Event()

    async def receive(self) -> list[Frame]:
        """All frames since the last call, or none for a mere sign of life. Raises at the end."""
        while not self._news:
            if self._end is not None:
                raise self._end
            self._changed.clear()
            await self._changed.wait()
        return self._take()

    def unread(self) -> Iterator[tuple[list[Frame], str | None]]:
        """At the end: the frames that were read but not received, with their `last_id`."""
        if self._news:
            yield self._take(), self.last_id

    def send(self, text: bytes) -> None:
        raise Fatal("an SSE stream cannot send frames")

    def ping(self) -> None:
        raise Fatal("an SSE stream cannot send pings")

    def end(self, error: BaseException) -> None:
        """Have `receive` raise this, after the frames that came before."""
        if self._end is None:
            self._end = error
            self._changed.set()

    def _put(self, frames: list[Frame]) -> None:
        self._frames += frames
        self._size += sum([len(frame.data) for frame in frames]) + 64 * len(frames)
        self._news = True
        self._changed.set()

    def _take(self) -> list[Frame]:
        frames = self._frames
        self._frames, self._size, self._news = [], 0, False
        self._taken()
        return frames

    def _taken(self) -> None:
        """There is room again."""


def network_fault(doing: str, error: BaseException) -> Retry:
    """A library's error as its root cause, which says more and never quotes the URL."""
    cause: BaseException | None = error
    for _ in range(10):
        if isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        if cause is None:
            break
        if isinstance(cause, OSError) and not isinstance(cause, ssl.SSLWantReadError):
            error = cause
            if isinstance(cause, ssl.SSLError):
                break
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, socket.gaierror):
        return Retry(f"{doing}: the name lookup failed ({error.strerror})")
    return Retry(f"{doing}: {explain(error)}")
