"""What the `file` and `stdout` sinks share: a line per message, written off the event loop."""

import asyncio
import os
import re
import select
from abc import abstractmethod
from collections.abc import Sequence

from relay import Message, Sink

from .formats_json import as_json, is_json

_PRINTABLE_ASCII = bytes(range(0x20, 0x7F))
# What ends a line for some reader, drives a terminal, or reorders the text that it shows.
_UNSAFE = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def to_lines(messages: Sequence[Message]) -> bytes:
    """One line each. Text that is not one harmless line already becomes a JSON string."""
    lines = b"\n".join([message.payload for message in messages]) + b"\n"
    if len(lines.translate(None, _PRINTABLE_ASCII)) == len(messages):
        return lines
    return "".join([_line(message) + "\n" for message in messages]).encode()


def _line(message: Message) -> str:
    if not is_json(message):
        try:
            text = message.payload.decode().removesuffix("\n")
            if not _UNSAFE.search(text):
                return text
        except UnicodeDecodeError:
            pass
    return _UNSAFE.sub(_respell, as_json(message).decode(errors="replace").strip("\r\n"))


def _respell(found: re.Match[str]) -> str:
    # In JSON a line break can only be white space, and the others can only be inside a string.
    return " " if found[0] in "\r\n" else f"\\u{ord(found[0]):04x}"


def write_all(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:  # whoever shares the descriptor made it non-blocking
            writable = select.poll()
            writable.register(descriptor, select.POLLOUT)
            writable.poll()


class LineSink(Sink):
    """A write cannot be interrupted, so one that outlives its `send` is awaited by the next.

    A stuck destination thus holds one thread, and gets no line twice when it moves again.
    """

    _writing: "asyncio.Task[None] | None" = None
    _unconfirmed: Sequence[Message] = ()

    @abstractmethod
    def write(self, lines: bytes) -> None:
        """Blocks until the destination has the lines."""

    async def send(self, messages: Sequence[Message]) -> None:
        if self._writing:
            await self._finish_writing()
        if self._unconfirmed:
            messages = self._without_written(messages)
        if messages:
            self._unconfirmed = list(messages)
            self._writing = asyncio.create_task(self.run_blocking(self.write, to_lines(messages)))
            # Retrieved here as well, since nobody may be waiting by the time it fails.
            self._writing.add_done_callback(lambda task: task.cancelled() or task.exception())
            await self._finish_writing()
            self._unconfirmed = ()

    async def _finish_writing(self) -> None:
        assert self._writing
        await asyncio.wait([self._writing])
        finished, self._writing = self._writing, None
        if error := finished.exception():
            self._unconfirmed = ()
            raise error

    def _without_written(self, messages: Sequence[Message]) -> Sequence[Message]:
        written = {(message.event.id, message.replay): message for message in self._unconfirmed}
        for message in messages:
            if written.pop((message.event.id, message.replay), None):
                message.ack()
        self._unconfirmed = list(written.values())  # the host may send them in smaller batches
        return [message for message in messages if not message.settled]
