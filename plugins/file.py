"""JSON Lines, appended to a file."""

import errno
import fcntl
import os
import stat
from contextlib import suppress
from pathlib import Path

from relay import Retry, Sink, decode_json, hookimpl

from .file_lines import LineSink, write_all

_BLOCK = 64 * 1024
_LONGEST_TORN_LINE = 64 * 1024 * 1024


class FileSink(LineSink):
    """Appends one line for each event, and syncs it to disk before it counts as delivered."""

    name = "file"

    class Options(Sink.Options):
        path: Path
        """The file to append to. It and its folders are created, also after a log rotation."""

    options: Options

    async def open(self) -> None:
        await self.run_blocking(self.write, b"")

    def write(self, lines: bytes) -> None:
        path = self.options.path
        try:
            _append(path, lines)
        except OSError as error:
            reason = f"cannot write {path}: {error.strerror or error}"
            if error.errno in (errno.EACCES, errno.EROFS):
                reason += " (under systemd, keep it in the state folder or in ReadWritePaths=)"
            raise Retry(reason) from None


def _append(path: Path, lines: bytes) -> None:
    # Opening anew costs little beside the sync, and follows any kind of rotation.
    descriptor = _open(path)
    try:
        mode = os.fstat(descriptor).st_mode
        if stat.S_ISREG(mode):
            _append_durably(descriptor, path, lines)
        elif stat.S_ISCHR(mode):
            write_all(descriptor, lines)
        else:
            raise OSError("it is not a regular file; for a pipe, use the stdout sink")
    finally:
        os.close(descriptor)


def _open(path: Path) -> int:
    flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_NOCTTY
    try:
        return os.open(path, flags, 0o666)
    except FileNotFoundError:
        missing = [folder for folder in path.parents if not folder.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        for folder in missing:
            _sync_name(folder)
        return os.open(path, flags, 0o666)


def _append_durably(descriptor: int, path: Path, lines: bytes) -> None:
    fcntl.flock(descriptor, fcntl.LOCK_EX)  # another sink's line in progress would look torn
    size = _mend(descriptor)
    try:
        write_all(descriptor, lines)
        os.fsync(descriptor)
    except OSError:
        with suppress(OSError):  # the whole batch comes again
            os.ftruncate(descriptor, min(size, os.fstat(descriptor).st_size))
        raise
    if size == 0:
        _sync_name(path)
    if os.fstat(descriptor).st_nlink == 0:
        raise OSError("it was deleted during the write")


def _sync_name(path: Path) -> None:
    with suppress(PermissionError):  # a folder may be writable without being readable
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _mend(descriptor: int) -> int:
    """Make the file end with a whole line, and return its size.

    JSON that a crash cut short was never acknowledged, so it goes and is written again. Any other
    unfinished line may be someone else's, and is only ended.
    """
    size = os.fstat(descriptor).st_size
    if size == 0 or os.pread(descriptor, 1, size - 1) == b"\n":
        return size
    start = _start_of_last_line(descriptor, size)
    if start is not None and _is_torn(os.pread(descriptor, size - start, start)):
        os.ftruncate(descriptor, start)
        return start
    write_all(descriptor, b"\n")
    return size + 1


def _start_of_last_line(descriptor: int, size: int) -> int | None:
    for end in range(size, max(0, size - _LONGEST_TORN_LINE), -_BLOCK):
        start = max(0, end - _BLOCK)
        newline = os.pread(descriptor, end - start, start).rfind(b"\n")
        if newline >= 0 or start == 0:
            return start + newline + 1
    return None


def _is_torn(line: bytes) -> bool:
    written = line.rstrip(b"\0")  # a power cut can leave zeros where the data should be
    if not written:
        return True
    try:
        decode_json(line)
    except ValueError:
        return written == b"{" or written.startswith((b'{"', b"[{", b"[[", b'["'))
    return False


@hookimpl
def relay_sinks() -> list[type[Sink]]:
    return [FileSink]
