"""What `relay probe` puts in the host's place: it shows everything, and stores nothing."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import BinaryIO

import click

from relay.api.event import Item
from relay.api.explain import excerpt, explain
from relay.api.source import Intake, Transform
from relay.api.times import normalize_time
from relay.api.units import format_duration
from relay.language.exact_json import encode_json
from relay.language.scope import Frame
from relay.pipeline.transforms import apply_transforms
from relay.transports.connection import Connection
from relay.transports.feed import Connect
from relay.transports.recording import recorded
from relay.transports.route import Route

_COLOURS = {"<": "cyan", ">": "magenta", "=": "green", "!": "yellow", "*": "blue"}
_REMEMBERED_KEYS = 100_000


class Enough(Exception):
    """`--count` is reached."""


class ProbeView:
    """Implements `relay.Intake`."""

    cursor = None

    def __init__(self, transforms: Sequence[Transform], count: int | None, width: int) -> None:
        self.memory: dict[str, str] = {}
        self.live = False
        self.frames = self.events = self.duplicates = self.malformed_frames = 0
        self._transforms = transforms
        self._count = count
        self._width = width
        self._keys: dict[int, None] = {}

    def show(self, mark: str, text: str | bytes) -> None:
        line = f"{click.style(mark, fg=_COLOURS.get(mark))} {excerpt(text, self._width)}"
        click.echo(line if mark in "<>*" else f"  {line}")

    def trace(self, text: str) -> None:
        self.show("-", text)

    def frame(self, frame: Frame) -> None:
        self.frames += 1
        labels = {"event": frame.event != "message" and frame.event, "id": frame.id}
        label = "".join(f"[{name}: {text}] " for name, text in labels.items() if text)
        if frame.binary and not frame.data.isascii():
            self.show("<", f"[binary, {len(frame.data)} bytes]")
        else:
            self.show("<", label.encode() + frame.data)

    def connected(self) -> None:
        if not self.live:
            self.live = True
            self.show("*", "live")

    def alive(self) -> None:
        pass

    async def emit(self, items: Sequence[Item], *, cursor: str | None = None) -> None:
        for item in apply_transforms(self._transforms, items, lambda _, why: self.warn(why)):
            self.live = True
            if self._is_repeat(item):
                self.duplicates += 1
                self.show("-", f"duplicate, dropped: {item.dedupe}")
                continue
            self.events += 1
            self._event(item)
            if self.events == self._count:
                raise Enough
        if cursor is not None:
            self.show("-", f"cursor: {cursor}" if cursor else "cursor cleared")
        await asyncio.sleep(0)

    def _is_repeat(self, item: Item) -> bool:
        if item.dedupe is None:
            return False
        if hash(item.dedupe) in self._keys:
            return True
        if len(self._keys) >= _REMEMBERED_KEYS:
            del self._keys[next(iter(self._keys))]
        self._keys[hash(item.dedupe)] = None
        return False

    def _event(self, item: Item) -> None:
        time = None if item.time is None else normalize_time(item.time)
        optional = {"time": time, "dedupe": item.dedupe, "cursor": item.cursor}
        given = {name: value for name, value in optional.items() if value is not None}
        self.show(
            "=", encode_json({"type": item.type, "key": item.key, **given, "data": item.data})
        )
        if item.time is not None and time is None:
            self.show("!", f"{item.time!r:.80} is no time, so the time received would be used")

    async def flush(self) -> None:
        pass

    def duplicate(self) -> None:
        self.duplicates += 1
        self.show("-", "duplicate, dropped")

    def malformed(self, frame: bytes, reason: str) -> None:
        self.malformed_frames += 1
        self.show("!", f"malformed: {reason}")

    def warn(self, text: str) -> None:
        self.show("!", f"warning: {text}")

    def clear_warnings(self) -> None:
        pass

    def gap(self, reason: str) -> None:
        self.show("!", f"gap: {reason}")

    def reconnect_after(self, seconds: float) -> None:
        self.show("*", f"the feed asks for {format_duration(seconds)} between connections")


class _Watched(Connection):
    """Passes frames on one by one, so that each is shown next to what came of it."""

    def __init__(self, inner: Connection, view: ProbeView, record: BinaryIO | None) -> None:
        super().__init__()
        self.headers = inner.headers
        self._inner, self._view, self._record = inner, view, record
        self._waiting: deque[Frame] = deque()

    async def receive(self) -> list[Frame]:
        if not self._waiting:
            await asyncio.sleep(0)
            self._waiting += await self._inner.receive()
        if not self._waiting:
            self.last_id = self._inner.last_id
            return []
        frame = self._waiting.popleft()
        self.last_id = frame.id
        self._view.frame(frame)
        if self._record is not None:
            try:
                self._record.write(recorded(frame))
            except OSError as error:
                raise click.ClickException(f"cannot record: {explain(error)}") from None
        return [frame]

    def send(self, text: bytes) -> None:
        self._inner.send(text)
        self._view.show(">", text)

    def ping(self) -> None:
        self._inner.ping()
        self._view.show(">", "[protocol ping]")

    def end(self, error: BaseException) -> None:
        self._inner.end(error)


def watching(connect: Connect, view: ProbeView, record: BinaryIO | None, verb: str) -> Connect:
    @asynccontextmanager
    async def watched(route: Route, intake: Intake) -> AsyncIterator[Connection]:
        view.show("*", f"{verb} {route.url.geturl()}")
        async with connect(route, intake) as connection:
            yield _Watched(connection, view, record)

    return watched
