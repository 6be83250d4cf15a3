"""Sinks take messages out, and formats encode them."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import Any, ClassVar, Literal, ParamSpec, Self, TypeVar

from pydantic import Field, model_validator

from relay.api.blocking import Worker
from relay.api.event import Event, Message
from relay.api.options import Backoff
from relay.api.options import Options as BaseOptions
from relay.api.units import Interval
from relay.language.match import Match
from relay.language.path import Path
from relay.language.template import Body

P = ParamSpec("P")
T = TypeVar("T")


class Format(ABC):
    """Turns an event into a message's payload."""

    name: ClassVar[str]
    content_type: str = "application/json"

    @abstractmethod
    def encode(self, event: Event) -> bytes:
        """If this raises, the event goes to the sink's dead letters."""

    def content_type_of(self, event: Event) -> str:
        """Override this when the type differs between events."""
        return self.content_type


@dataclass
class SinkContext:
    """The host, as a sink sees it."""

    name: str
    """The sink's name in the config."""
    instance: str = "local"
    """Names this state directory: stable across restarts, and different on every machine."""
    node: str | None = None
    """This node's name in a cluster. Add it to whatever must differ between nodes."""
    memory: MutableMapping[str, str] = field(default_factory=dict)
    """Notes that outlive a restart, stored with the sink's position. Keeps the last 10,000."""
    connection_lost: Callable[[Exception], None] = lambda error: None
    """Call it on the event loop when the connection breaks between sends, to be reopened."""


class SinkRetry(Backoff):
    give_up_after: Interval | None = None
    """An event that has waited this long on a failing destination becomes a dead letter."""


class OnChange(BaseOptions):
    path: Path
    """The value to watch, such as `data.price`."""
    min_delta: Decimal = Field(default=Decimal(0), ge=0)
    """How far a number must be from the last one sent. At 0, any change counts."""


class BaseSink:
    """What pushing and served sinks share."""

    name: ClassVar[str]
    """The `type` that selects this sink in a config."""

    class Options(BaseOptions):
        from_: list[str] | None = Field(default=None, alias="from", min_length=1)
        """The sources to take events from. By default, all."""
        where: Match | None = None
        """Take only the events that match."""
        format: str = "event"
        """`event`, `data`, `raw`, `cloudevents`, or a format plugin."""
        body: Body | None = None
        """A template for the payload, in place of `format`."""

        @model_validator(mode="after")
        def _format_or_body(self) -> Self:
            if self.body is not None and "format" in self.model_fields_set:
                raise ValueError("format and body both set the payload; keep one")
            return self

    def __init__(self, options: Any, context: SinkContext | None = None) -> None:
        self.options = options
        self.context = context or SinkContext(self.name)


class Sink(BaseSink, ABC):
    """A destination that relay pushes to.

    The host calls `open`, then `send` for each batch, one call at a time. After any failure it
    calls `close`, backs off, and opens again. `close` also follows an `open` that failed.
    """

    class Options(BaseSink.Options):
        retry: SinkRetry = Field(default_factory=SinkRetry)
        """How long to wait between attempts. By default relay never gives up."""
        start: Literal["new", "oldest"] = "new"
        """Where a sink with no stored position begins."""
        max_age: Interval | None = None
        """Skip events that were received longer ago than this."""
        throttle: Interval | None = None
        """Per source, type and key: the first event at once, then the newest of each interval."""
        on_change: OnChange | None = None
        """Per source, type and key: skip an event whose value has not moved."""
        send_timeout: Interval = 60.0
        """Treat the destination as down when it acknowledges nothing for this long."""

    batch_max: int = 4096
    """The most messages in one `send`. The host sends fewer to a sink that is slow."""
    batch_fill: int = 1
    """With `batch_wait`: hold a batch back until it has this many messages…"""
    batch_wait: float = 0.0
    """…but for no more than this many seconds."""

    _worker: Worker | None = None

    async def open(self) -> None:
        """Connect. The sink is `live` once this returns."""

    @abstractmethod
    async def send(self, messages: Sequence[Message]) -> None:
        """Deliver in order. Return only when the downstream has acknowledged them all.

        If it raises or is cancelled, every message without `ack()` or `reject()` is sent again.
        """

    async def close(self) -> None:
        """Release the connection, in whatever state it is."""

    async def sources_changed(self, states: Mapping[str, str]) -> None:
        """Learn the state of each source in `from`: after `open`, then on each change."""

    async def run_blocking(self, call: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Call a blocking function off the event loop, always on the same thread."""
        self._worker = self._worker or Worker(f"sink-{self.context.name}")
        try:
            return await self._worker.submit(partial(call, *args, **kwargs))
        except asyncio.CancelledError:
            self._worker = None  # the call may never return, so later ones get a new thread
            raise
