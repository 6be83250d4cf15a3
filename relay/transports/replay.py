"""A connection with no socket, which plays frames that it was given."""

from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from relay.api.source import Intake
from relay.language.scope import Frame
from relay.transports.connection import Connection, Refused
from relay.transports.request import SseRequest
from relay.transports.route import Route


class Exhausted(Exception):
    """Every frame has been played."""


class Replay(Connection):
    """Pass `connect` to `FeedSource.run_over`. An exception in the script is raised in its turn."""

    def __init__(self, script: Iterable[Frame | Exception], sent: Callable[[bytes], None]) -> None:
        super().__init__()
        self.route: Route | None = None
        self._script = iter(script)
        self._next = next(self._script, Exhausted())
        self._sent = sent

    @asynccontextmanager
    async def connect(self, route: Route, intake: Intake) -> AsyncIterator[Connection]:
        self.route, self._intake = route, intake
        if isinstance(self._next, Refused):
            raise self._next
        yield self

    async def receive(self) -> list[Frame]:
        assert self.route is not None
        frame = self._next
        if isinstance(frame, Exception):
            raise frame
        try:
            self._next = next(self._script, Exhausted())
        except ValueError as error:
            self._next = error
        if isinstance(self.route.request, SseRequest):
            self.last_id = self.last_id if frame.id is None else frame.id
            inherits = frame.inherits_id or frame.id != self.last_id
            frame = Frame(frame.data, frame.event or "message", self.last_id, False, inherits)
        if len(frame.data) > self.route.options.max_frame_size:
            self._intake.malformed(frame.data, "larger than max_frame_size")
            return []
        return [frame]

    def send(self, text: bytes) -> None:
        self._sent(text)

    def ping(self) -> None:
        pass
