"""A socket before it is a WebSocket: dialling, a proxy's tunnel, TLS, and one HTTP answer."""

import asyncio
import http.client
import io
import ssl
from contextlib import suppress
from typing import Any, cast
from urllib.parse import SplitResult

from relay.api.errors import Retry
from relay.api.explain import excerpt
from relay.api.sockets import tune_socket
from relay.transports.connection import ERROR_BODY_SIZE, ERROR_BODY_WAIT, Refused
from relay.transports.route import Route, address_of, authority_of, basic_login, is_secure

_HEAD_END = b"\r\n\r\n"
_MAX_HEAD = 64 * 1024


class _Received:
    """Bytes in the shape of a socket, for `http.client` to parse."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def makefile(self, mode: str) -> io.BytesIO:
        return io.BytesIO(self._data)


def parse_response(data: bytes) -> http.client.HTTPResponse:
    response = http.client.HTTPResponse(cast(Any, _Received(data)))
    try:
        response.begin()
    except http.client.HTTPException:
        raise Retry(f"the answer is not HTTP: {excerpt(data, 100)}") from None
    return response


def headers_of(response: http.client.HTTPResponse) -> dict[str, str]:
    return {name.lower(): value for name, value in response.getheaders()}


def _body_so_far(response: http.client.HTTPResponse) -> tuple[bytes, bool]:
    try:
        return response.read(ERROR_BODY_SIZE), bool(response.chunked or response.length == 0)
    except http.client.IncompleteRead as error:
        return error.partial, False
    except (http.client.HTTPException, ValueError):
        return b"", True


def _hold_back_the_end(transport: Any) -> None:
    """Have a paused TLS transport stop reading its socket as soon as it holds anything.

    Otherwise uvloop reads on, and when it meets the end it drops all that it has not decrypted.
    """
    if hasattr(transport, "set_read_buffer_limits"):
        transport.set_read_buffer_limits(1, 0)


class Exchange(asyncio.Protocol):
    """Collects bytes until `successor` takes over."""

    def __init__(self) -> None:
        self.transport: asyncio.Transport | None = None
        self.successor: asyncio.Protocol | None = None
        self.received = b""
        self.lost = False
        self._error: Exception | None = None
        self._changed = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        if self.successor is not None:
            self.successor.data_received(data)
            return
        self.received += data
        if len(self.received) > _MAX_HEAD + ERROR_BODY_SIZE and self.transport is not None:
            self.transport.pause_reading()
        self._changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost, self._error = True, exc
        self._changed.set()
        if self.successor is not None:
            self.successor.connection_lost(exc)

    async def _change(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    async def dial(self, route: Route) -> None:
        loop = asyncio.get_running_loop()
        proxy, tls = route.proxy(), await route.tls_context()
        first_tls = tls
        if proxy is not None:
            secure = is_secure(proxy)
            first_tls = await asyncio.to_thread(ssl.create_default_context) if secure else None
        self.transport, _ = await loop.create_connection(
            lambda: self, *address_of(proxy or route.url), ssl=first_tls
        )
        _hold_back_the_end(self.transport)
        with suppress(OSError):  # the server may have hung up already
            tune_socket(self.transport.get_extra_info("socket"))
        if proxy is not None:
            await self._tunnel(proxy, route.authority)
            if tls is not None:
                host = address_of(route.url)[0]
                self.transport = await loop.start_tls(
                    self.transport, self, tls, server_hostname=host
                )
                _hold_back_the_end(self.transport)

    async def _tunnel(self, proxy: SplitResult, authority: str) -> None:
        lines = [f"CONNECT {authority} HTTP/1.1", f"Host: {authority}"]
        if login := basic_login(proxy):
            lines.append(f"Proxy-Authorization: {login}")
        status = parse_response(await self.ask("\r\n".join(lines).encode() + _HEAD_END)).status
        if status // 100 != 2:
            raise Retry(f"the proxy {authority_of(proxy)} answered HTTP {status}")

    async def ask(self, request: bytes) -> bytes:
        """Send a request, and return the answer's head. What follows it stays in `received`."""
        assert self.transport is not None
        if not self.lost:
            self.transport.write(request)
        while _HEAD_END not in self.received:
            if len(self.received) > _MAX_HEAD or (self.lost and self.received):
                raise Retry(f"the answer is not HTTP: {excerpt(self.received, 100)}")
            if self.lost:
                raise self._error or Retry("the server hung up without an answer")
            await self._change()
        head, _, self.received = self.received.partition(_HEAD_END)
        return head + _HEAD_END

    async def refusal(self, head: bytes) -> Refused:
        """The answer, with as much of its body as comes soon."""
        body = b""
        with suppress(TimeoutError):
            async with asyncio.timeout(ERROR_BODY_WAIT):
                while True:
                    response = parse_response(head + self.received)
                    body, whole = _body_so_far(response)
                    if whole or self.lost or len(self.received) >= ERROR_BODY_SIZE:
                        break
                    await self._change()
        response = parse_response(head)
        return Refused(response.status, headers_of(response), body)

    async def hang_up(self, patience: float = 0.0) -> None:
        """Give the server `patience` seconds to close first, then close whatever it does."""
        if self.transport is None:
            return
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    while not self.lost:
                        await self._change()
        finally:
            self.transport.abort()
        await asyncio.sleep(0)  # the loop closes the descriptor on its next turn
