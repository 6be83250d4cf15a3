"""JSON Lines on standard output."""

import errno
import sys
import threading

from relay import Fatal, Retry, Sink, hookimpl

from .file_lines import LineSink, write_all

_CLOSED = "standard output is closed; start relay again with something that reads it"
_one_writer = threading.Lock()  # or the lines of two sinks could interleave


class StdoutSink(LineSink):
    """Prints one line for each event."""

    name = "stdout"

    async def open(self) -> None:
        if sys.stdout is None:  # descriptor 1 may be some other file of ours by now
            raise Fatal(_CLOSED)

    def write(self, lines: bytes) -> None:
        # Not through sys.stdout's buffer: Python could not exit while a stuck write held its lock.
        try:
            with _one_writer:
                write_all(sys.stdout.fileno(), lines)
        except OSError as error:
            if error.errno in (errno.EPIPE, errno.EBADF):
                raise Fatal(_CLOSED) from None
            raise Retry(f"cannot write to standard output: {error.strerror or error}") from None


@hookimpl
def relay_sinks() -> list[type[Sink]]:
    return [StdoutSink]
