"""Decompression that never holds more than it was allowed."""

import zlib
from collections.abc import Iterator

_WINDOW_BITS = {"gzip": 31, "zlib": 15, "deflate": -15}
_PIECE = 256 * 1024


class Inflater:
    """A compressed stream, piece by piece. gzip may have several members."""

    def __init__(self, method: str) -> None:
        self._method = method
        self._stream = zlib.decompressobj(_WINDOW_BITS[method])

    @property
    def finished(self) -> bool:
        return self._stream.eof

    def pieces(self, data: bytes) -> Iterator[bytes]:
        """Raises `ValueError`."""
        piece = b""
        while data or (len(piece) == _PIECE and not self._stream.eof):
            if self._stream.eof:
                self._stream = zlib.decompressobj(_WINDOW_BITS[self._method])
            try:
                piece = self._stream.decompress(data, _PIECE)
            except zlib.error as error:
                raise ValueError(f"not valid {self._method}: {error}") from None
            data = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            yield piece


def decompress(method: str, data: bytes, limit: int) -> bytes:
    """One whole frame. Raises `ValueError`."""
    inflater = Inflater(method)
    whole = bytearray()
    for piece in inflater.pieces(data):
        whole += piece
        if len(whole) > limit:
            raise ValueError("larger than max_frame_size once decompressed")
    # Raw deflate has no trailer, and senders often flush it without ending it.
    if not inflater.finished and method != "deflate":
        raise ValueError(f"not valid {method}: it is cut short")
    return bytes(whole)
