"""SSE framing, a chunk at a time, with no I/O.

httpx-sse's own decoder is not used. It yields phantom events after an `id`, loses the first field
after a BOM, obeys `charset`, holds back an event that ends in CR, and has no size limit.
"""

from collections.abc import Callable

import msgspec

from relay.language.scope import Frame
from relay.rules.shaping import MAX_CURSOR

_BOM = b"\xef\xbb\xbf"
_SAMPLE = 16 * 1024
_decode_raw = msgspec.json.Decoder(msgspec.Raw).decode


def _is_json_object(line: bytes) -> bool:
    try:
        return line[:1] == b"{" and _decode_raw(line) is not None
    except (msgspec.DecodeError, ValueError, RecursionError):
        return False


class SseParser:
    """`oversize` is told the start of each event that is dropped. That event's id still counts."""

    def __init__(
        self, limit: int, oversize: Callable[[bytes], None], *, json_lines: bool = False
    ) -> None:
        self.last_id: str | None = None
        """`None` until this stream gives one, so that a stored cursor is not wiped."""
        self.retry: float | None = None
        """The seconds that `retry:` last asked for."""
        self.skipped = 0
        """The bytes dropped so far from an oversize event that has not ended."""
        self._limit = limit
        self._longest_line = max(limit, MAX_CURSOR) + len(b"event: ")
        self._oversize = oversize
        self._json_lines = json_lines
        self._start: bytes | None = b""
        self._after_cr = False
        self._partial = bytearray()
        self._in_long_line = False
        self._dropping = False
        self._data: bytes | bytearray | None = None
        self._event = "message"
        self._id: str | None = None
        self._id_used = False

    def feed(self, chunk: bytes) -> list[Frame]:
        chunk = self._normalize(chunk)
        frames: list[Frame] = []
        *lines, rest = chunk.split(b"\n")
        if lines:
            if self._in_long_line:
                del lines[0]
                self._in_long_line = False
            elif self._partial:
                self._partial += lines[0]
                lines[0] = bytes(self._partial)
                self._partial.clear()
            self._take(lines, frames)
        if not self._in_long_line:
            self._partial += rest
            if len(self._partial) > self._longest_line:
                self._drop_line(bytes(self._partial[:_SAMPLE]))
                self._partial.clear()
                self._in_long_line = True
        self.skipped = self.skipped + len(chunk) if self._dropping or self._in_long_line else 0
        return frames

    def _normalize(self, chunk: bytes) -> bytes:
        if self._start is not None:
            chunk = self._start + chunk
            if len(chunk) < len(_BOM) and _BOM.startswith(chunk):
                self._start = chunk
                return b""
            chunk, self._start = chunk.removeprefix(_BOM), None
        if self._after_cr and chunk:
            chunk, self._after_cr = chunk.removeprefix(b"\n"), False
        if b"\r" in chunk:
            self._after_cr = chunk.endswith(b"\r")
            chunk = chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return chunk

    def _take(self, lines: list[bytes], frames: list[Frame]) -> None:
        longest, limit, json_lines = self._longest_line, self._limit, self._json_lines
        for line in lines:
            if not line:
                self.last_id = last_id = self._id
                if self._data is not None:
                    frames.append(
                        Frame(bytes(self._data), self._event, last_id, False, self._id_used)
                    )
                    self._data = None
                self._event, self._dropping, self._id_used = "message", False, last_id is not None
                continue
            if len(line) > longest:
                self._drop_line(line)
                continue
            name, _, value = line.partition(b":")
            value = value.removeprefix(b" ")
            if name != b"data":
                if not json_lines or name[:1] != b"{":
                    self._set(name, value)
                elif len(line) <= limit:  # if it is broken, the rules say so
                    self._take_json_line(line, frames)
                else:
                    self._oversize(line[:_SAMPLE])
            elif json_lines and len(value) <= limit and _is_json_object(value):
                self._take_json_line(value, frames)
            elif self._data is None and len(value) <= limit and not self._dropping:
                self._data = value
            elif not self._dropping:
                self._append(value)

    def _take_json_line(self, line: bytes, frames: list[Frame]) -> None:
        if self._data is not None:  # a broken line must not swallow those after it
            inherits = self.last_id is not None
            frames.append(Frame(bytes(self._data), self._event, self.last_id, False, inherits))
        self._data, self._dropping, self.last_id = None, False, self._id
        frames.append(Frame(line, self._event, self._id, False, self._id_used))
        self._id_used = self._id is not None

    def _append(self, value: bytes) -> None:
        if self._data is None or len(self._data) + 1 + len(value) > self._limit:
            self._drop_event(value)
            return
        if isinstance(self._data, bytes):
            self._data = bytearray(self._data)
        self._data += b"\n" + value

    def _set(self, name: bytes, value: bytes) -> None:
        if len(value) > MAX_CURSOR:
            return
        if name == b"id" and b"\0" not in value:
            self._id, self._id_used = value.decode(errors="replace"), False
        elif name == b"event":
            self._event = value.decode(errors="replace") or "message"
        elif name == b"retry" and value.isdigit() and len(value) < 16:
            self.retry = int(value) / 1000

    def _drop_line(self, start: bytes) -> None:
        if not start.startswith(b"data:"):
            self._oversize(start[:_SAMPLE])
        elif not self._dropping:
            self._drop_event(start[5:_SAMPLE].removeprefix(b" "))

    def _drop_event(self, value: bytes) -> None:
        self._oversize(bytes((self._data or value)[:_SAMPLE]))
        # The id counts at once: if the stream breaks here, resuming must not fetch this again.
        self._data, self._dropping, self.last_id = None, True, self._id
