"""Frames in a file, a JSON object to a line: `data` or `base64`, and `event` and `id` for SSE."""

from base64 import b64decode, b64encode
from collections.abc import Iterable, Iterator

import msgspec

from relay.api.secrets import mask
from relay.language.scope import Frame


class _Line(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    event: str | None = None
    id: str | None = None
    data: str | None = None
    base64: str | None = None
    binary: bool = False
    inherits_id: bool = False


def recorded(frame: Frame) -> bytes:
    """The frame's line, with secrets masked."""
    line = _Line(frame.event and mask(frame.event), frame.id and mask(frame.id))
    line.binary, line.inherits_id = frame.binary, frame.inherits_id
    try:
        line.data = mask(frame.data.decode())
    except UnicodeDecodeError:
        masked = mask(frame.data.decode(errors="surrogateescape"))
        line.base64 = b64encode(masked.encode(errors="surrogateescape")).decode()
    return msgspec.json.encode(line) + b"\n"


def read_recording(lines: Iterable[bytes]) -> Iterator[Frame]:
    """A line in any other form is itself a frame, so that a file of samples plays too."""
    for text in lines:
        if text := text.rstrip(b"\r\n").removeprefix(b"\xef\xbb\xbf"):
            yield _frame(text)


def _frame(text: bytes) -> Frame:
    try:
        line = msgspec.json.decode(text, type=_Line)
        about = (line.event, line.id, line.binary, line.inherits_id)
        if line.data is not None:
            return Frame(line.data.encode(), *about)
        if line.base64 is not None:
            return Frame(b64decode(line.base64, validate=True), *about)
    except (msgspec.DecodeError, ValueError, RecursionError):
        pass
    return Frame(text)
