"""One client of a served sink: a streamed response that holds little and can be ended."""

import asyncio
import socket
from collections.abc import Awaitable
from contextlib import suppress

from aiohttp import web

from relay.api.sockets import tune_socket
from relay.web.access import plain

STALL_TIMEOUT = 30.0
GOODBYE_TIMEOUT = 0.5
_SLICE = 32 * 1024
_UNBUFFERED = {"Cache-Control": "no-cache, no-store, no-transform", "X-Accel-Buffering": "no"}


class StreamClient:
    def __init__(self, request: web.BaseRequest, headers: dict[str, str]) -> None:
        self.request = request
        self.headers = headers
        self.stalled = False
        self._response = web.StreamResponse(headers={**headers, **_UNBUFFERED})
        self._refusal = plain(503, "the stream ended before it began")
        self._lifetime = asyncio.timeout(None)

    def header(self, name: str) -> str | None:
        return self.request.headers.get(name)

    def query(self, name: str) -> list[str]:
        return self.request.query.getall(name, [])

    def refuse(self, status: int, reason: str) -> None:
        self._refusal = plain(status, reason, {"Retry-After": "5"} if status == 503 else None)

    async def begin(self, content_type: str) -> None:
        if (sock := self.request.get_extra_info("socket")) is not None:
            with suppress(OSError):
                tune_socket(sock)
                # Else the kernel would queue megabytes for a client that does not read.
                if hasattr(socket, "TCP_NOTSENT_LOWAT"):
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 2 * _SLICE)
        if transport := self.request.transport:
            transport.set_write_buffer_limits(2 * _SLICE, _SLICE // 2)
        self._response.headers["Content-Type"] = content_type
        self._response.force_close()
        await self._response.prepare(self.request)

    async def write(self, data: bytes) -> None:
        transport = self.request.transport
        if transport is None:
            raise ConnectionResetError("the client has left")
        if len(data) <= _SLICE and not transport.get_write_buffer_size():
            await self._response.write(data)  # it cannot block, so it needs no timer
            return
        try:
            for start in range(0, len(data), _SLICE):
                async with asyncio.timeout(STALL_TIMEOUT):
                    await self._response.write(data[start : start + _SLICE])
        except TimeoutError:
            self.stalled = True
            transport.abort()
            raise ConnectionResetError("the client does not read") from None

    def end(self) -> None:
        """Make `run` return."""
        with suppress(RuntimeError):  # it is ending already
            self._lifetime.reschedule(0)

    async def run(self, serving: Awaitable[None]) -> None:
        try:
            async with self._lifetime:
                await serving
        except TimeoutError:
            if not self._lifetime.expired():
                raise

    def finish(self) -> web.StreamResponse:
        """What is left to send. A client that does not take it is cut off."""
        if not self._response.prepared:
            return self._refusal
        if transport := self.request.transport:
            patience = GOODBYE_TIMEOUT if self._lifetime.expired() else STALL_TIMEOUT
            asyncio.get_running_loop().call_later(patience, transport.abort)
        return self._response
