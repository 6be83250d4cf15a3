"""A response's body, a whole read at a time. Every use of httpx's internals is in this file.

Servers send each event as one HTTP chunk, and httpx takes longer over a chunk than relay takes
over the rest of that event's way. So chunks are joined here, straight from the socket.
"""

import re
from collections.abc import AsyncIterator
from contextlib import suppress
from operator import attrgetter

import httpcore
import httpx

_READ_SIZE = 64 * 1024
_LONGEST_HEADER = 4096
_HEADER = re.compile(rb"(?:\r\n)?([0-9A-Fa-f]{1,16})[ \t]*(?:;[^\r\n]*)?\r\n")
_http_parser_of = attrgetter("_stream._httpcore_stream._stream._connection._h11_state")


class CutOff(Exception):
    """The connection ended in the middle of the body."""


class Dechunker:
    """RFC 9112 section 7.1, with no I/O."""

    def __init__(self) -> None:
        self.ended = False
        self.broken = False
        self._remaining = 0
        self._partial = b""

    def feed(self, data: bytes) -> bytes:
        data = self._partial + data
        pieces = [data[: self._remaining]]
        position = self._remaining
        while position < len(data) and (header := _HEADER.match(data, position)):
            start = header.end()
            position = start + int(header[1], 16)
            if position == start:
                self.ended = True
                return b"".join(pieces)
            pieces.append(data[start:position])
        self._remaining, self._partial = max(0, position - len(data)), data[position:]
        unfinished = self._partial.removeprefix(b"\r\n")
        self.broken = b"\n" in unfinished or len(unfinished) > _LONGEST_HEADER
        return b"".join(pieces)


def unread_chunks(response: httpx.Response) -> bytes | None:
    """What httpx has read past the head of a chunked response, if that can be had."""
    if response.headers.get("transfer-encoding", "").lower() == "chunked":
        with suppress(AttributeError):
            return bytes(_http_parser_of(response.stream).trailing_data[0])
    return None


async def raw_body(response: httpx.Response) -> AsyncIterator[bytes]:
    """Raises `CutOff`, `ValueError` and httpx's errors."""
    data = unread_chunks(response)
    if data is None or response.status_code in (204, 304):
        try:
            async for chunk in response.aiter_raw():
                yield chunk
        except httpx.RemoteProtocolError as error:
            raise CutOff if "peer closed" in str(error) else error from None
        return
    socket, chunks = response.extensions["network_stream"], Dechunker()
    while True:
        if body := chunks.feed(data):
            yield body
        if chunks.ended:
            return
        if chunks.broken:
            raise ValueError("the server's chunked encoding is broken")
        try:
            data = await socket.read(_READ_SIZE)
        except httpcore.NetworkError as error:
            raise httpx.ReadError(str(error)) from error
        if not data:
            raise CutOff
