"""Scripted SSE and WebSocket feeds on loopback. Each runs on its own thread.

    with WebSocketFeed([Expect(), {"type": "welcome"}, Close(4401)]) as feed:
        ...  # connect to feed.url, then look at feed.requests and feed.received

Give one script per connection; the last also serves all later ones. A script is an iterable of
steps, or a function that makes one from the `FeedRequest`. When it ends, the connection stays
open for `feed.send`. A step is one of the classes here, or a frame: text, bytes (binary on a
WebSocket), a `Frame` (for an SSE name and id), or anything else as JSON.
"""

import asyncio
import ssl
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self
from urllib.parse import parse_qs, urlsplit

from relay.language.exact_json import encode_json
from relay.language.scope import Frame


@dataclass(frozen=True)
class Refuse:
    """As the first step: answer with this HTTP response in place of a stream."""

    status: int
    body: Any = b""
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Close:
    """End the stream cleanly. The code and reason are a WebSocket's."""

    code: int = 1000
    reason: str = ""


@dataclass(frozen=True)
class Wire:
    """Bytes with no SSE or WebSocket framing added."""

    data: bytes


class Expect:
    """Wait for one more frame from the client."""


class Drop:
    """Cut the connection without a goodbye."""


class Freeze:
    """Keep the socket open, but neither read nor write."""


def as_frame(step: Any) -> Frame:
    if isinstance(step, Frame):
        return step
    if isinstance(step, bytes):
        return Frame(step, binary=True)
    return Frame(step.encode() if isinstance(step, str) else encode_json(step))


@dataclass
class FeedRequest:
    """One connection, as the feed saw it."""

    method: str
    target: str
    headers: dict[str, str]
    """With lower-case names."""
    body: bytes = b""
    received: list[str] = field(default_factory=list)
    """The client's WebSocket frames."""
    pings: int = 0
    pongs: int = 0
    close_code: int | None = None
    """The code in the client's close frame."""
    open: bool = True

    @property
    def path(self) -> str:
        return urlsplit(self.target).path

    @property
    def query(self) -> dict[str, list[str]]:
        return parse_qs(urlsplit(self.target).query, keep_blank_values=True)


Script = Iterable[Any] | Callable[[FeedRequest], Iterable[Any]]


class _Peer(ABC):
    """The feed's side of one connection."""

    def __init__(self, request: FeedRequest, writer: asyncio.StreamWriter) -> None:
        self.request = request
        self.writer = writer
        self.later: asyncio.Queue[Any] = asyncio.Queue()
        self.arrivals = asyncio.Semaphore(0)

    @abstractmethod
    def accept(self, head: bytes, feed: "_Feed") -> None: ...

    @abstractmethod
    def write(self, step: Frame | Wire | Close) -> None: ...

    def hear(self, data: bytes) -> None:
        pass

    async def play(self, head: bytes, feed: "_Feed", script: Iterable[Any]) -> None:
        steps = iter(script)
        first = next(steps, Wire(b""))
        if isinstance(first, Refuse):
            body = as_frame(first.body).data
            headers = {"Content-Length": str(len(body)), "Connection": "close", **first.headers}
            self.writer.write(_head(first.status, headers) + body)
            self.writer.close()
            return
        self.accept(head, feed)
        await self._take(first)
        for step in steps:
            await self._take(step)
        while True:
            await self._take(await self.later.get())

    async def _take(self, step: Any) -> None:
        transport: Any = self.writer.transport
        if transport.is_closing():
            raise ConnectionResetError
        if isinstance(step, Expect):
            await self.arrivals.acquire()
        elif isinstance(step, Drop):
            self.writer.close()
        elif isinstance(step, Freeze):
            transport.pause_reading()
            await asyncio.Future()
        else:
            self.write(step if isinstance(step, Wire | Close) else as_frame(step))
            await self.writer.drain()


def _head(status: int, headers: Mapping[str, str]) -> bytes:
    lines = [f"HTTP/1.1 {status} Scripted", *(f"{name}: {text}" for name, text in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode()


class _SsePeer(_Peer):
    def accept(self, head: bytes, feed: "_Feed") -> None:
        headers = {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"}
        self.writer.write(_head(200, {**headers, **feed.headers}))

    def write(self, step: Frame | Wire | Close) -> None:
        if isinstance(step, Close):
            self.writer.write(b"0\r\n\r\n")
            self.writer.close()
            return
        data = step.data
        if isinstance(step, Frame):
            fields = {"event": step.event, "id": None if step.inherits_id else step.id}
            names = "".join(f"{n}: {text}\n" for n, text in fields.items() if text is not None)
            data = b"%bdata: %b\n\n" % (names.encode(), data.replace(b"\n", b"\ndata: "))
        if data:
            self.writer.write(b"%x\r\n%b\r\n" % (len(data), data))


class _WebSocketPeer(_Peer):
    def accept(self, head: bytes, feed: "_Feed") -> None:
        from websockets.extensions.permessage_deflate import enable_server_permessage_deflate
        from websockets.http11 import Request
        from websockets.server import ServerProtocol

        assert isinstance(feed, WebSocketFeed)
        self._protocol = protocol = ServerProtocol(
            extensions=enable_server_permessage_deflate(None) if feed.deflate else None,
            select_subprotocol=lambda _, offered: offered[0] if offered else None,
            max_size=None,
        )
        protocol.receive_data(head)
        [request] = protocol.events_received()
        assert isinstance(request, Request)
        response = protocol.accept(request)
        response.headers.update(feed.headers)
        protocol.send_response(response)
        self._flush()

    def write(self, step: Frame | Wire | Close) -> None:
        if isinstance(step, Wire):
            self.writer.write(step.data)
        elif self._protocol.close_sent is not None:
            return
        elif isinstance(step, Close):
            self._protocol.send_close(step.code, step.reason)
        elif step.binary:
            self._protocol.send_binary(step.data)
        else:
            self._protocol.send_text(step.data)
        self._flush()

    def hear(self, data: bytes) -> None:
        from websockets import frames

        self._protocol.receive_data(data)
        for event in self._protocol.events_received():
            assert isinstance(event, frames.Frame)
            self.request.pings += event.opcode is frames.Opcode.PING
            self.request.pongs += event.opcode is frames.Opcode.PONG
            if event.opcode in frames.DATA_OPCODES:
                self.request.received.append(bytes(event.data).decode(errors="replace"))
                self.arrivals.release()
        if self._protocol.close_rcvd is not None:
            self.request.close_code = self._protocol.close_rcvd.code
        self._flush()

    def _flush(self) -> None:
        for data in self._protocol.data_to_send():
            if data:
                self.writer.write(data)
            else:
                self.writer.close()


class _Feed:
    _scheme: ClassVar[str]
    _peer: ClassVar[type[_Peer]]

    def __init__(
        self,
        *scripts: Script,
        headers: Mapping[str, str] | None = None,
        tls: ssl.SSLContext | None = None,
        port: int = 0,
    ) -> None:
        """`headers` are added to the response that opens a stream."""
        self.requests: list[FeedRequest] = []
        self.headers = headers or {}
        self.port = port
        self._scripts = scripts or ((),)
        self._tls = tls
        self._peers: set[_Peer] = set()

    @property
    def url(self) -> str:
        return f"{self._scheme}{'s' if self._tls else ''}://127.0.0.1:{self.port}"

    @property
    def base_url(self) -> str:
        """For a provider's `base_url`."""
        return self.url.replace("ws", "http", 1)

    @property
    def received(self) -> list[str]:
        """The client's frames, from all connections."""
        return [frame for request in self.requests for frame in request.received]

    def send(self, *steps: Any) -> None:
        """Add steps to the script of each open connection."""

        def add() -> None:
            for peer in self._peers:
                for step in steps:
                    peer.later.put_nowait(step)

        self._loop.call_soon_threadsafe(add)

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        listening = asyncio.start_server(self._serve, "127.0.0.1", self.port, ssl=self._tls)
        self._server = asyncio.run_coroutine_threadsafe(listening, self._loop).result()
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    def __exit__(self, *_: object) -> None:
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _stop(self) -> None:
        self._server.close()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                await self._converse(reader, writer)
        finally:
            writer.transport.abort()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        head = await reader.readuntil(b"\r\n\r\n")
        first, *lines = head.decode(errors="replace").strip().split("\r\n")
        method, target, _ = first.split(" ")
        fields = (line.partition(":") for line in lines)
        request = FeedRequest(method, target, {n.lower(): text.strip() for n, _, text in fields})
        request.body = await reader.readexactly(int(request.headers.get("content-length", 0)))
        script = self._scripts[min(len(self.requests), len(self._scripts) - 1)]
        peer = self._peer(request, writer)
        self._peers.add(peer)
        self.requests.append(request)

        async def play() -> None:
            with suppress(OSError):
                await peer.play(head, self, script(request) if callable(script) else script)

        playing = asyncio.create_task(play())
        try:
            while data := await reader.read(65536):
                peer.hear(data)
        finally:
            playing.cancel()
            self._peers.discard(peer)
            request.open = False


class SseFeed(_Feed):
    """A scripted Server-Sent Events feed."""

    _scheme = "http"
    _peer = _SsePeer


class WebSocketFeed(_Feed):
    """A scripted WebSocket feed. `deflate` turns on permessage-deflate."""

    _scheme = "ws"
    _peer = _WebSocketPeer

    def __init__(self, *scripts: Script, deflate: bool = False, **settings: Any) -> None:
        super().__init__(*scripts, **settings)
        self.deflate = deflate
