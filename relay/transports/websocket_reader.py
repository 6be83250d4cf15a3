"""WebSocket messages from a server's bytes, with no I/O (RFC 6455 section 5, RFC 7692).

websockets does the handshake, the control frames and all sending. Data frames are read here,
because it must close the connection on an oversize message: a feed that resumes would then send
the same message again, for ever. This reader drops the message and goes on.
"""

import zlib
from collections.abc import Callable

from relay.language.scope import Frame

_FIN, _RSV1, _RESERVED, _OPCODE = 0x80, 0x40, 0x30, 0x0F
_CONTINUATION, _TEXT, _BINARY, _CLOSE = 0, 1, 2, 8
_WHOLE_TEXT, _WHOLE_BINARY = _FIN | _TEXT, _FIN | _BINARY
_DEFLATE_TAIL = b"\x00\x00\xff\xff"
_INFLATED_PER_READ = 1024 * 1024
_SAMPLE = 16 * 1024


class Violation(Exception):
    """The bytes are not WebSocket frames."""


class MessageReader:
    """`control` is given each whole control frame, and `oversize` a dropped message's start."""

    def __init__(
        self,
        limit: int,
        control: Callable[[bytes], None],
        oversize: Callable[[bytes], None],
        *,
        deflate: bool = False,
    ) -> None:
        self.busy = False
        """Whether `read` stopped early, to let others run, and should be called again."""
        self.unfinished = 0
        """The bytes so far, kept or dropped, of a message that has not ended."""
        self._limit = limit
        self._control = control
        self._oversize = oversize
        self._inflater = zlib.decompressobj(-15) if deflate else None
        self._buffer = b""
        self._position = 0
        self._closed = False
        # The message in progress.
        self._opcode: int | None = None
        self._compressed = False
        self._dropping = False
        self._message = bytearray()
        self._deflated: bytes | None = None
        self._budget = 0
        # The frame in progress.
        self._remaining = 0
        self._last = False
        self._in_frame = False

    def feed(self, data: bytes) -> None:
        if not self._closed:
            self._buffer, self._position = self._buffer[self._position :] + data, 0

    def read(self, frames: list[Frame]) -> None:
        """Append the messages that are complete. Raises `Violation`."""
        self._budget = _INFLATED_PER_READ
        while self._budget > 0 and not self._closed:
            if self._opcode is None:
                self._read_whole_messages(frames)
            if not self._in_frame and not self._read_header():
                break
            if self._in_frame and not self._read_payload(frames):
                break
        self.busy = self._budget <= 0

    def _read_whole_messages(self, frames: list[Frame]) -> None:
        """Nearly all traffic: short messages in one frame that is here in full."""
        buffer, position, limit = self._buffer, self._position, self._limit
        size = len(buffer)
        while position + 4 <= size:
            first, length = buffer[position], buffer[position + 1]
            if (first != _WHOLE_TEXT and first != _WHOLE_BINARY) or length > 126:
                break
            start = position + 2
            if length == 126:
                length = buffer[start] << 8 | buffer[start + 1]
                start += 2
            if start + length > size or length > limit:
                break
            position = start + length
            frames.append(Frame(buffer[start:position], None, None, first == _WHOLE_BINARY))
        self._position = position

    def _read_header(self) -> bool:
        header = self._buffer[self._position : self._position + 10]
        if len(header) < 2:
            return False
        first, length = header[0], header[1]
        if length > 127 or first & _RESERVED:
            raise Violation("a frame is masked or has reserved bits")
        if first & _OPCODE >= _CLOSE:
            return self._read_control(first, length)
        size = {126: 4, 127: 10}.get(length, 2)
        if len(header) < size:
            return False
        opcode = first & _OPCODE
        if opcode > _BINARY or (opcode == _CONTINUATION) == (self._opcode is None):
            raise Violation(f"a frame with opcode {opcode} is out of place")
        if first & _RSV1 and (self._inflater is None or opcode == _CONTINUATION):
            raise Violation("a frame is compressed, which was not agreed")
        if opcode != _CONTINUATION:
            self._opcode, self._compressed = opcode, bool(first & _RSV1)
        self._remaining = length if size == 2 else int.from_bytes(header[2:size])
        self._last, self._in_frame = bool(first & _FIN), True
        self._position += size
        return True

    def _read_control(self, first: int, length: int) -> bool:
        if length > 125:
            raise Violation("a control frame is too long")
        start, end = self._position, self._position + 2 + length
        if end > len(self._buffer):
            return False
        self._position = end
        self._closed = first & _OPCODE == _CLOSE
        self._control(self._buffer[start:end])
        return True

    def _read_payload(self, frames: list[Frame]) -> bool:
        """Whether the frame is finished."""
        if self._deflated is None:
            piece = self._buffer[self._position : self._position + self._remaining]
            self._position += len(piece)
            self._remaining -= len(piece)
            self.unfinished += len(piece)
            if not self._compressed:
                self._keep(piece)
            else:
                ends = self._last and not self._remaining
                self._deflated = piece + _DEFLATE_TAIL if ends else piece
        if self._deflated is not None:
            self._inflate(self._deflated)
        if self._remaining or self._deflated is not None:
            return False
        self._in_frame = False
        if self._last:
            if not self._dropping:
                frames.append(Frame(bytes(self._message), None, None, self._opcode == _BINARY))
            if self._inflater is not None and self._inflater.eof:
                self._inflater = zlib.decompressobj(-15)
            self._message.clear()
            self._opcode, self._dropping, self.unfinished = None, False, 0
        return True

    def _inflate(self, deflated: bytes) -> None:
        # A dropped message is inflated too, since later ones may refer back to its bytes.
        assert self._inflater is not None
        try:
            piece = b"" if self._inflater.eof else self._inflater.decompress(deflated, self._budget)
        except zlib.error as error:
            raise Violation(f"a compressed frame is broken: {error}") from None
        self._budget -= len(piece)
        self._deflated = None if self._budget else self._inflater.unconsumed_tail
        self._keep(piece)

    def _keep(self, piece: bytes) -> None:
        if self._dropping:
            return
        self._message += piece
        announced = 0 if self._compressed or not self._message else self._remaining
        if len(self._message) + announced > self._limit:
            self._oversize(bytes(self._message[:_SAMPLE]))
            self._message.clear()
            self._dropping = True
