"""Sources bring items in, and transforms edit them before they are stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, MutableMapping, Sequence
from typing import Any, ClassVar, Protocol

from pydantic import Field

from relay.api.event import Item
from relay.api.options import Backoff
from relay.api.options import Options as BaseOptions
from relay.api.units import Interval, Size


class Intake(Protocol):
    """The host, as one connection of a source sees it."""

    @property
    def cursor(self) -> str | None:
        """Where to resume: the cursor of the last item emitted, also before a restart."""

    @property
    def memory(self) -> MutableMapping[str, str]:
        """Notes that outlive a restart, stored with the next `emit`. Keeps the last 10,000."""

    def connected(self) -> None:
        """Say that the connection is ready: the source becomes `live`. `emit` implies it."""

    def alive(self) -> None:
        """Say that something arrived, which restarts `idle_timeout`. `emit` implies it."""

    async def emit(self, items: Sequence[Item], *, cursor: str | None = None) -> None:
        """Hand over all that has arrived, in one call. Waits only while the journal is behind.

        `cursor` moves the cursor past these items, even if there are none; `""` clears it.
        """

    async def flush(self) -> None:
        """Wait until all that was emitted is accepted, for an upstream that wants an ack."""

    def duplicate(self) -> None:
        """Count a repeat that the source dropped by itself."""

    def malformed(self, frame: bytes, reason: str) -> None:
        """Count a frame that cannot be used, and keep its start for inspection."""

    def warn(self, text: str) -> None:
        """Log a problem that does not end the connection, and show it in status until it ends."""

    def clear_warnings(self) -> None:
        """Take the warnings out of status, when their cause may be gone."""

    def gap(self, reason: str) -> None:
        """Record that the upstream could not resume, although it was given a cursor."""

    def reconnect_after(self, seconds: float) -> None:
        """Wait at least this long before each reconnection, as SSE's `retry:` asks."""


class Source(ABC):
    """An upstream. The host calls `run` once per connection, and owns every retry and timeout."""

    name: ClassVar[str]
    """The `type` that selects this source in a config."""

    class Options(BaseOptions):
        reconnect: Backoff = Field(default_factory=Backoff)
        """How long to wait between connections."""
        idle_timeout: Interval | None = None
        """Reconnect when no frame, part of one or comment has come for this long."""
        stale_after: Interval | None = None
        """Become `stale` when no event has come for this long."""
        reconnect_when_stale: bool = False
        """Also open a new connection on becoming `stale`."""
        retry_fatal_after: Interval | None = None
        """Try again this long after a fatal error. By default, never."""
        max_frame_size: Size = Field(default=16 * 1024 * 1024, gt=0)
        """A larger frame is counted as `malformed`."""
        transforms: list[str | dict[str, Any]] = []
        """Transform plugins, in order: each a name, or a mapping with `type` and its options."""
        notices: bool = False
        """Also journal state changes and gaps, as events of type `relay.state` and `relay.gap`."""

    def __init__(self, options: Any) -> None:
        self.options = options

    @abstractmethod
    async def run(self, intake: Intake) -> None:
        """Connect, and emit until the connection ends. Returning or raising means reconnect."""

    def upstream(self) -> str:
        """Names what the cursor belongs to. When it changes, the stored cursor is forgotten."""
        return ""

    async def reconfigure(self, options: Any) -> bool:
        """Adopt reloaded options on the open connection, or return `False` to be restarted."""
        return False


class Transform(ABC):
    """Changes, drops or splits a source's items before they are stored."""

    name: ClassVar[str]

    class Options(BaseOptions):
        pass

    def __init__(self, options: Any) -> None:
        self.options = options

    @abstractmethod
    def apply(self, item: Item) -> Item | Iterable[Item] | None:
        """Return the item, several, or `None` to drop it. If this raises, it passes unchanged."""
