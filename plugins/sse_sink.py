"""Server-sent events for browsers and `curl`, replayed from the journal."""

import re
import time
from base64 import b64encode
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pydantic import Field, field_validator

from relay import (
    Client,
    Event,
    History,
    Interval,
    Message,
    ServedSink,
    Template,
    encode_json,
    hookimpl,
)

_ID = re.compile(r"(?:(?P<instance>[\w-]+)-)?(?P<seq>[0-9]{1,19})")
_LINE_BREAK = re.compile(rb"\r\n|\r|\n")
# A feed must not pose as relay, nor as the events that an EventSource fires about itself.
_RESERVED_NAMES = ("relay-gap", "open", "error")
_YES, _NO = ("", "1", "true"), ("0", "false")


def data_lines(payload: bytes) -> bytes:
    """A payload as it follows `data: `. The stream is UTF-8, and has no way to carry a CR."""
    if not payload.isascii():
        try:
            payload.decode()
        except UnicodeDecodeError:
            return b'{"base64":"%b"}' % b64encode(payload)
    if b"\n" in payload or b"\r" in payload:
        return _LINE_BREAK.sub(b"\ndata: ", payload)
    return payload


@dataclass(frozen=True)
class View:
    """Renders what one client asked for. An empty filter lets everything through."""

    sources: frozenset[str]
    types: frozenset[str]
    keys: frozenset[str]
    instance: bytes = field(compare=False)
    name_line: Callable[[Event], bytes] = field(compare=False)

    def __call__(self, messages: Sequence[Message]) -> list[bytes]:
        if self.sources:
            messages = [each for each in messages if each.event.source in self.sources]
        if self.types:
            messages = [each for each in messages if each.event.type in self.types]
        if self.keys:
            messages = [each for each in messages if each.event.key in self.keys]
        return [
            b"id: %b-%d\n%bdata: %b\n\n"
            % (self.instance, each.event.seq, self.name_line(each.event), data_lines(each.payload))
            for each in messages
        ]


class SseSink(ServedSink):
    """Serves events to browsers and other SSE clients, which resume where they left off."""

    name = "sse"

    class Options(ServedSink.Options):
        path: str = "/events"
        """The URL path, on the address in `http.listen`."""
        event_name: Template | None = None
        """The SSE event name, such as `"{type}"`. By default none, so `onmessage` works."""
        heartbeat: Interval = 15.0
        """Send a comment after this much silence, so that proxies keep the connection."""
        max_clients: int = Field(default=2000, ge=1)
        """Further clients get HTTP 503."""

        @field_validator("path")
        @classmethod
        def _is_only_a_path(cls, path: str) -> str:
            if re.search(r"[?#%\s]", path):
                raise ValueError("expected a plain path like /events, with no ?, #, % or space")
            return path

        @field_validator("event_name")
        @classmethod
        def _is_one_line(cls, name: Template | None) -> Template | None:
            if name is not None and not name.outline("x").isprintable():
                raise ValueError("an event name is one line of text")
            if name is not None and name.outline("x") in _RESERVED_NAMES:
                raise ValueError(f"{name.outline('x')} has its own meaning; choose another name")
            return name

    options: Options
    _clients = 0

    @property
    def path(self) -> str:
        return self.options.path

    async def serve(self, client: Client, history: History) -> None:
        snapshot = [*client.query("snapshot"), "0"][0].lower()
        if snapshot not in _YES + _NO:
            client.refuse(400, "snapshot is 1 or 0")
        elif self._clients >= self.options.max_clients:
            client.refuse(503, f"this stream has its max_clients of {self.options.max_clients}")
        else:
            self._clients += 1
            try:
                view = self._view(client)
                position = await self._open(client, history, view, snapshot in _YES)
                await self._follow(client, history, view, position)
            finally:
                self._clients -= 1

    def _view(self, client: Client) -> View:
        sources, types, keys = (
            frozenset(part for value in client.query(name) for part in (value, *value.split(",")))
            - {""}
            for name in ("source", "type", "key")
        )
        return View(sources, types, keys, self.context.instance.encode(), self._name_line)

    def _name_line(self, event: Event) -> bytes:
        if self.options.event_name is None:
            return b""
        name = self.options.event_name.header(event).strip()
        return f"event: {'_' * (name in _RESERVED_NAMES)}{name}\n".encode() if name else b""

    async def _open(self, client: Client, history: History, view: View, snapshot: bool) -> int:
        """Send what comes before the live events, and return the seq that they follow."""
        # On a reconnect a browser repeats its URL, so the header is the newer of the two.
        last_id = client.header("Last-Event-ID") or [*client.query("last_event_id"), ""][0]
        position = history.head
        await client.begin("text/event-stream; charset=utf-8")
        if last_id:
            if (seq := self._seq_of(last_id)) is not None and seq <= position:
                return seq
            position = history.oldest - 1
            await client.write(self._gap("unknown", None, position))
            return position
        if snapshot:
            async for chunk in history.snapshot(view):
                position = chunk.last
                await client.write(chunk.data)
        # So that a client that is cut off before its first event can still resume.
        await client.write(self._id_line(position) + b"\n")
        return position

    async def _follow(self, client: Client, history: History, view: View, position: int) -> None:
        heartbeat = self.options.heartbeat
        due, announced = time.monotonic() + heartbeat, position
        while True:
            data, last, missed = await history.read(position, view, due - time.monotonic())
            if missed:
                data = self._gap("pruned", missed, position + missed) + data
            position = last
            if not data and time.monotonic() >= due:
                # Without the id, a client of a quiet key would one day resume from a pruned event.
                moved = self._id_line(position) if position != announced else b""
                data, announced = b": heartbeat\n%b\n" % moved, position
            if data:
                await client.write(data)
                due = time.monotonic() + heartbeat

    def _seq_of(self, event_id: str) -> int | None:
        found = _ID.fullmatch(event_id.strip())
        ours = found and found["instance"] in (None, self.context.instance)
        return int(found["seq"]) if found and ours else None

    def _id_line(self, seq: int) -> bytes:
        return f"id: {self.context.instance}-{seq}\n".encode()

    def _gap(self, reason: str, missed: int | None, position: int) -> bytes:
        data = encode_json({"reason": reason, "missed": missed, "next": position + 1})
        return b"%bevent: relay-gap\ndata: %b\n\n" % (self._id_line(position), data)


@hookimpl
def relay_sinks() -> list[type[ServedSink]]:
    return [SseSink]
