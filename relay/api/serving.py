"""Sinks that clients pull from, over relay's own HTTP server."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Sequence
from typing import NamedTuple, Protocol

from relay.api.event import Message
from relay.api.sink import BaseSink

Render = Callable[[Sequence[Message]], Sequence[bytes]]
"""Gives the bytes of each message that a client wants. Clients with equal ones share the work."""


class Chunk(NamedTuple):
    """A stretch of the journal, rendered for a client."""

    data: bytes
    last: int
    """The seq to read on from."""
    missed: int = 0
    """How many events just before this stretch were pruned."""


class Client(Protocol):
    """One HTTP request and its streamed response. The host has already checked the token."""

    def header(self, name: str) -> str | None:
        """A header of the request."""

    def query(self, name: str) -> list[str]:
        """Every value of a query parameter."""

    def refuse(self, status: int, reason: str) -> None:
        """In place of `begin`: answer with an error once `serve` returns."""

    async def begin(self, content_type: str) -> None:
        """Send the headers of a stream that no proxy should cache or buffer."""

    async def write(self, data: bytes) -> None:
        """Waits while the client is behind. Raises `ConnectionError` if it is gone or stalls."""


class History(Protocol):
    """The journal, through one sink's `from`, `where` and format."""

    @property
    def oldest(self) -> int:
        """The first stored seq; `head + 1` when there is none."""

    @property
    def head(self) -> int:
        """The last accepted seq."""

    async def read(self, after: int, render: Render, timeout: float) -> Chunk:
        """What follows a seq. Waits up to `timeout` seconds for it, and may come back empty."""

    def snapshot(self, render: Render) -> AsyncIterator[Chunk]:
        """The newest stored event of each source, type and key, in order. At least one chunk."""


class ServedSink(BaseSink, ABC):
    """A sink with no position of its own: each client reads the journal at its own pace."""

    @property
    @abstractmethod
    def path(self) -> str:
        """The URL path to serve."""

    @abstractmethod
    async def serve(self, client: Client, history: History) -> None:
        """Answer one GET request. It is cancelled when the client leaves or the sink stops."""
