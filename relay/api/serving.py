"""Sinks that clients pull from, over relay's own HTTP server."""

from abc import ABC, abstractmethod
from typing import Protocol

from relay.api.sink import BaseSink


class Client(Protocol):
    """One HTTP request and its streamed response."""


class History(Protocol):
    """The journal, through one sink's `from`, `where` and format."""


class ServedSink(BaseSink, ABC):
    """A sink with no position of its own: each client reads the journal at its own pace."""

    @property
    @abstractmethod
    def path(self) -> str:
        """The URL path to serve."""

    @abstractmethod
    async def serve(self, client: Client, history: History) -> None:
        """Answer one GET request, for as long as the client stays."""
