"""The WebSocket client: websockets' sans-I/O protocol, on a plain asyncio transport."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress

from websockets.client import ClientProtocol
from websockets.extensions.permessage_deflate import enable_client_permessage_deflate
from websockets.protocol import State
from websockets.typing import Subprotocol
from websockets.uri import WebSocketURI

from relay.api.errors import Retry
from relay.api.explain import excerpt, explain
from relay.api.source import Intake
from relay.language.scope import Frame
from relay.transports.connection import READ_AHEAD, Closed, Connection, network_fault, skip_limit
from relay.transports.http_exchange import Exchange, headers_of, parse_response
from relay.transports.request import WebSocketRequest
from relay.transports.route import REDIRECTS, Route, address_of, is_secure
from relay.transports.websocket_reader import MessageReader, Violation

_CLOSE_WAIT = 0.25
_MAX_UNSENT = 4 * 1024 * 1024
_PONG = 0x8A
# At debug level websockets logs URLs, headers and frames.
_SILENT = logging.Logger("websockets", logging.CRITICAL + 1)


class WebSocketConnection(Connection, asyncio.Protocol):
    def __init__(
        self, transport: asyncio.Transport, protocol: ClientProtocol, route: Route, intake: Intake
    ) -> None:
        super().__init__()
        self._transport = transport
        self._protocol = protocol
        self._route = route
        self._skip_limit = skip_limit(route.options.max_frame_size)
        self._reader = MessageReader(
            route.options.max_frame_size,
            self._control,
            lambda start: intake.malformed(start, "larger than max_frame_size"),
            deflate=bool(protocol.extensions),
        )
        self._lost: Closed | None = None
        self._scheduled = False

    def data_received(self, data: bytes) -> None:
        if self._end is None:
            self._reader.feed(data)
            self._read()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = Closed(1006, explain(exc) if exc else "")
        self._read()

    def _read(self) -> None:
        if self._end is not None:
            return
        frames: list[Frame] = []
        unfinished = self._reader.unfinished
        try:
            self._reader.read(frames)
        except Violation as violation:
            self._protocol.fail(1002)
            self.end(Retry(f"the server broke the WebSocket protocol: {violation}"))
        if frames or self._reader.unfinished != unfinished:  # a growing message is a sign of life
            self._put(frames)
        self._flush()
        if self._reader.unfinished > self._skip_limit:
            self.end(Retry("the server sent a message that does not end"))
        if self._lost is not None and not self._reader.busy:
            self.end(self._lost)
        self._pace()

    def _pace(self) -> None:
        """Read the socket only while there is room, and nothing is left to inflate."""
        going = self._end is None
        full, busy = going and self._size >= READ_AHEAD, going and self._reader.busy
        if not self._transport.is_closing():
            if full or busy:
                self._transport.pause_reading()
            else:
                self._transport.resume_reading()
        if busy and not full and not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._read_on)

    def _read_on(self) -> None:
        self._scheduled = False
        self._read()

    def unread(self) -> Iterator[tuple[list[Frame], str | None]]:
        self.end(Closed(1000))
        yield from super().unread()
        while self._reader.busy:
            frames: list[Frame] = []
            self._reader.busy = False
            with suppress(Violation):
                self._reader.read(frames)
            yield frames, None

    def _taken(self) -> None:
        self._pace()

    def _control(self, frame: bytes) -> None:
        protocol = self._protocol
        protocol.receive_data(frame)
        protocol.events_received()
        if protocol.close_rcvd is not None:
            self.end(Closed(int(protocol.close_rcvd.code), protocol.close_rcvd.reason))
        elif protocol.parser_exc is not None:
            raise Violation(str(protocol.parser_exc))
        elif frame[0] == _PONG:
            self._put([])

    def _flush(self) -> None:
        data = b"".join(self._protocol.data_to_send())
        if not data or self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size() > _MAX_UNSENT:
            self.end(Retry("the server does not read what relay sends"))
        else:
            self._transport.write(data)

    def send(self, text: bytes) -> None:
        self._route.guard(text.decode(errors="replace"))
        if self._protocol.state is State.OPEN:
            self._protocol.send_text(text)
            self._flush()

    def ping(self) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_ping(b"")
            self._flush()

    def say_goodbye(self) -> None:
        self.end(Closed(1000))
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(1000)
            self._flush()
        self._pace()


def _upgrade_request(route: Route) -> tuple[ClientProtocol, bytes]:
    assert isinstance(route.request, WebSocketRequest)
    subprotocols = [Subprotocol(name) for name in route.request.subprotocols]
    route.guard(" ".join(subprotocols))
    url = route.url
    protocol = ClientProtocol(
        WebSocketURI(is_secure(url), *address_of(url), url.path, url.query),
        extensions=enable_client_permessage_deflate(None),
        subprotocols=subprotocols or None,
        logger=_SILENT,
    )
    request = protocol.connect()
    for name, text in route.headers({}).items():
        if name in request.headers:
            del request.headers[name]
        request.headers[name] = text.encode().decode("latin-1")  # UTF-8 on the wire
    return protocol, request.serialize()


async def _upgrade(exchange: Exchange, route: Route, intake: Intake) -> WebSocketConnection | None:
    """The open WebSocket, or `None` after a redirect."""
    protocol, request = _upgrade_request(route)
    try:
        async with asyncio.timeout(route.options.connect_timeout):
            await exchange.dial(route)
            head = await exchange.ask(request)
    except TimeoutError:
        raise Retry(f"no answer from {route.authority} within connect_timeout") from None
    except OSError as error:
        raise network_fault(f"cannot connect to {route.describe()}", error) from None
    response = parse_response(head)
    headers = headers_of(response)
    if response.status in REDIRECTS and "location" in headers:
        route.follow(headers["location"])
        return None
    if response.status != 101:
        refusal = await exchange.refusal(head)
        if refusal.status == 200:
            intake.malformed(refusal.body, "expected a WebSocket, but the server sent a page")
        raise refusal
    protocol.receive_data(head)
    if protocol.state is not State.OPEN:
        raise Retry(f"the WebSocket upgrade failed: {excerpt(str(protocol.handshake_exc))}")

    assert exchange.transport is not None
    connection = WebSocketConnection(exchange.transport, protocol, route, intake)
    connection.headers = headers
    exchange.successor = connection
    early, exchange.received = exchange.received, b""
    connection.data_received(early)
    if exchange.lost:
        connection.connection_lost(None)
    return connection


@asynccontextmanager
async def connect(route: Route, intake: Intake) -> AsyncIterator[Connection]:
    connection = None
    while connection is None:
        exchange = Exchange()
        try:
            connection = await _upgrade(exchange, route, intake)
        finally:
            if connection is None:
                await exchange.hang_up()
    try:
        yield connection
    finally:
        connection.say_goodbye()
        await exchange.hang_up(_CLOSE_WAIT)
