"""Publishing to JetStream, many at a time and still in order.

Messages go in rounds. Each after a round's first carries `Nats-Expected-Last-Msg-Id`, so the stream
refuses all that follow a failure. Only a round's first message is ever judged: one that failed
further on simply starts the next round. Other writers to the stream only make rounds shorter.

A replicated stream cannot be chained so. It remembers the id of a message that it refused, and
ignores the next attempt as a duplicate in progress. There, a round is one message.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import msgspec

from relay import Message, NatsConnection, Retry, encode_json, excerpt

from .nats_publish import Publisher, command, denial

if TYPE_CHECKING:
    from nats.aio.msg import Msg

ACK_TIMEOUT = 5.0
WINDOW = 1024

_STREAM_NOT_FOUND = 10059
# Above the stream's max_msg_size, and a header block above 64 KiB.
_TOO_LARGE = (10054, 10097)
_STORE_FAILED = 10077


class _Error(msgspec.Struct):
    err_code: int = 0
    description: str = ""


class _Config(msgspec.Struct):
    num_replicas: int = 1


class _Reply(msgspec.Struct, gc=False):
    """A publish's acknowledgement or an API answer. With nothing set: nobody was listening."""

    stream: str = ""
    seq: int = 0
    error: _Error | None = None
    config: _Config | None = None


_decode_reply = msgspec.json.Decoder(_Reply).decode


class JetStream:
    def __init__(
        self,
        connection: NatsConnection,
        publisher: Publisher,
        sink_name: str,
        stream: str | None,
        window: int | None,
    ) -> None:
        self._connection = connection
        self._publisher = publisher
        # A stream drops repeats whatever their subject, so two sinks need different ids.
        self._id_suffix = f":{quote(sink_name, safe='')}"
        self._stream = stream
        self._stream_header = f"Nats-Expected-Stream: {stream}\r\n".encode() if stream else b""
        self._window = window
        self._round_size = 1
        self._chainable: dict[str, bool] = {}
        self._inbox = connection.client.new_inbox().encode()
        self._first_token = 0
        self._replies: list[_Reply | None] = []
        self._round: Sequence[Message] = ()
        self._awaited = 0
        self._complete = asyncio.Event()

    async def open(self, create_with: str | None) -> None:
        """Check the named stream. With a subject in `create_with`, create it if it is missing."""
        await self._connection.client.subscribe(f"{self._inbox.decode()}.*", cb=self._take_reply)
        await self._connection.write(b"")  # raises if the inbox is denied
        if self._stream is None:
            return
        reply = await self._ask("INFO", self._stream)
        if reply and reply.error and reply.error.err_code == _STREAM_NOT_FOUND:
            if create_with is None:
                raise Retry(
                    f"the stream {self._stream} does not exist; "
                    "create it, or set jetstream.create: true"
                )
            config = {"name": self._stream, "subjects": [create_with]}
            if not (reply := await self._ask("CREATE", self._stream, config)):
                raise Retry(f"this NATS user may not create the stream {self._stream}")
        if reply and reply.error:
            raise Retry(f"stream {self._stream}: {reply.error.description}")
        if reply and not reply.config:
            raise Retry(f"JetStream is not enabled on {self._connection.address}")

    def wake(self) -> None:
        """Stop waiting for replies, since the connection is lost."""
        self._complete.set()

    async def send(self, messages: Sequence[Message]) -> None:
        position = 0
        while position < len(messages):
            if messages[position].settled:
                position += 1
            else:
                await self._send_round(messages[position : position + self._round_size])

    async def _send_round(self, candidates: Sequence[Message]) -> None:
        messages, commands = self._encode(candidates)
        if not messages:
            return
        try:
            denied = await self._exchange(commands, messages)
        except Retry as error:
            self._publisher.reject_cause_of(error, messages)
            raise
        replies = self._replies
        if not messages[0].settled:
            self._judge(messages[0], replies[0], denied)
        for stream in {reply.stream for reply in replies if reply and reply.seq}:
            if stream not in self._chainable:
                self._chainable[stream] = await self._has_one_replica(stream)
        settled = sum(message.settled for message in messages)
        size = 8 * self._round_size if settled == len(messages) else settled + 1
        self._round_size = min(size, self._largest_round())

    def _largest_round(self) -> int:
        if not self._chainable:
            return 1
        return self._window or (WINDOW if all(self._chainable.values()) else 1)

    def _encode(self, candidates: Sequence[Message]) -> tuple[list[Message], list[bytes]]:
        publisher, chained = self._publisher, all(self._chainable.values())
        first_token = self._first_token + len(self._replies)
        messages: list[Message] = []
        commands: list[bytes] = []
        link = b""
        for message in candidates:
            if message.settled:
                continue
            replay = message.replay and f":{quote(message.replay, safe='')}"
            id = f"{message.event.id}{self._id_suffix}{replay}".encode()
            subject = publisher.subject(message)
            headers = b"Nats-Msg-Id: %b\r\n%b%b%b" % (
                id,
                self._stream_header,
                link,
                publisher.headers(message),
            )
            if fault := publisher.fault(message, subject, headers):
                if messages:  # it may fit as a round's first, without the link
                    break
                message.reject(fault)
                continue
            reply = b"%b.%d" % (self._inbox, first_token + len(messages))
            commands.append(command(subject, reply, headers, message.payload))
            messages.append(message)
            if chained:
                link = b"Nats-Expected-Last-Msg-Id: %b\r\n" % id
        return messages, commands

    def _judge(self, message: Message, reply: _Reply | None, denied: list[str]) -> None:
        subject = self._publisher.subject(message).decode()
        if reply is None and subject in denied:
            return message.reject(denial(subject))
        if reply is None:
            raise Retry(
                f"no stream acknowledged {excerpt(subject, 200)} within {ACK_TIMEOUT:g} s; "
                "check that one takes this subject, and that it has a leader"
            )
        if reply.error is None:
            raise Retry(
                f"no stream takes the subject {excerpt(subject, 200)}; unless its stream is "
                "electing a leader, add it to a stream's subjects, "
                "or set jetstream: {stream: NAME, create: true} for a new one"
            )
        reason = f"stream {reply.stream} refused the message: {reply.error.description}"
        code = reply.error.err_code
        if code in _TOO_LARGE or (code == _STORE_FAILED and "large" in reply.error.description):
            return message.reject(reason)
        raise Retry(reason)

    async def _has_one_replica(self, stream: str) -> bool:
        reply = await self._ask("INFO", stream)
        if reply is None:
            return self._connection.standalone
        return reply.config is not None and reply.config.num_replicas == 1

    async def _ask(self, verb: str, stream: str, request: Any = None) -> _Reply | None:
        """Call JetStream's API. `None` means that this user may only publish."""
        inbox = b"%b.%d" % (self._inbox, self._first_token + len(self._replies))
        subject = f"$JS.API.STREAM.{verb}.{stream}".encode()
        body = encode_json(request) if request else b""
        if await self._exchange([command(subject, inbox, b"", body)]):
            return None
        if self._replies[0] is None:
            raise Retry(f"JetStream did not answer within {ACK_TIMEOUT:g} s; it may lack a leader")
        return self._replies[0]

    async def _exchange(self, commands: list[bytes], messages: Sequence[Message] = ()) -> list[str]:
        """Send, and fill `_replies` until all are in or they stop. Returns the denied subjects."""
        self._first_token += len(self._replies)
        self._replies = [None] * len(commands)
        self._round = messages
        self._awaited = len(commands)
        self._complete.clear()
        denied = await self._connection.write(b"".join(commands))
        self._awaited -= len(denied)
        before = None
        while self._awaited > 0 and self._awaited != before:
            before = self._awaited
            with suppress(TimeoutError):
                async with asyncio.timeout(ACK_TIMEOUT):
                    await self._complete.wait()
            self._connection.check()
        return denied

    async def _take_reply(self, received: "Msg") -> None:
        try:
            index = int(received.subject.rpartition(".")[2]) - self._first_token
            reply = _decode_reply(received.data or b"{}")
        except (ValueError, msgspec.DecodeError):  # some other subscriber answered
            return
        if not 0 <= index < len(self._replies):
            return
        if reply.seq and reply.stream and not reply.error and self._round:
            self._round[index].ack()
        elif self._replies[index] or not (reply.error or reply.config or received.headers):
            return
        self._awaited -= self._replies[index] is None
        self._replies[index] = reply
        if self._awaited <= 0:
            self._complete.set()
