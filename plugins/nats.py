"""Publishes to NATS: core, or acknowledged by JetStream."""

import re
from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from relay import Message, NatsConnection, NatsOptions, Options, Retry, Sink, Template, hookimpl

from .nats_jetstream import WINDOW, JetStream
from .nats_publish import MAX_SUBJECT, Publisher, denial

_SUBJECT_TOKEN = re.compile(r"[^\s*>\x00-\x1f\x7f]+")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


class JetStreamOptions(Options):
    stream: str | None = None
    """The stream that must store the messages. By default, whichever takes the subject."""
    create: bool = False
    """Create `stream` if it is missing, for the subjects that `subject` can give."""
    window: int | None = Field(default=None, ge=1, le=4 * WINDOW)
    """The most unacknowledged publishes: by default 1,024, or 1 for a replicated stream. Above 1
    there, a later event can overtake one that has to be sent again."""

    @model_validator(mode="after")
    def _stream_is_named(self) -> Self:
        if self.create and self.stream is None:
            raise ValueError("create needs the stream's name in `stream`")
        if self.stream is not None and not re.fullmatch(r"[^\s.*>/\\\x00-\x1f]+", self.stream):
            raise ValueError("a stream's name cannot be empty, or hold a space or . * > / \\")
        return self


def stream_subject(subject: Template) -> str:
    """The narrowest pattern that matches whatever the template gives."""
    return ".".join("*" if "*" in token else token for token in subject.outline("*").split("."))


class NatsSink(Sink):
    """Publishes each event to a NATS subject, or into a JetStream stream."""

    name = "nats"

    class Options(NatsOptions, Sink.Options):
        subject: Template = Template("relay.{source}.{key}")
        """The subject of each message."""
        headers: dict[str, Template] = {}
        """Headers for each message. The values are templates."""
        jetstream: JetStreamOptions | None = None
        """`true`, or the settings below, to wait until a stream has stored each message."""

        @field_validator("jetstream", mode="before")
        @classmethod
        def _true_means_the_defaults(cls, given: Any) -> Any:
            if not isinstance(given, bool | str):
                return given
            if str(given).lower() in ("true", "yes", "on"):
                return {}
            if str(given).lower() in ("false", "no", "off"):
                return None
            raise ValueError("expected true, false, or settings like {stream: NAME, create: true}")

        @classmethod
        def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
            schema = handler.resolve_ref_schema(handler(core_schema))
            schema["properties"]["jetstream"]["anyOf"].insert(0, {"type": "boolean"})
            return schema

        @field_validator("subject")
        @classmethod
        def _subject_is_legal(cls, subject: Template) -> Template:
            # Inserted values are never empty and hold no separator, so this covers every message.
            outline = subject.outline("x")
            if not all(map(_SUBJECT_TOKEN.fullmatch, outline.split("."))):
                raise ValueError(
                    "a NATS subject is words with single dots between them, "
                    "and has no spaces or wildcards (* >)"
                )
            if len(outline.encode()) > MAX_SUBJECT:
                raise ValueError(f"a NATS subject has at most {MAX_SUBJECT:,} bytes")
            return subject

        @field_validator("headers")
        @classmethod
        def _headers_are_legal(cls, headers: dict[str, Template]) -> dict[str, Template]:
            for name, value in headers.items():
                if not _HEADER_NAME.fullmatch(name):
                    raise ValueError(f"{name!r} is not a header name")
                if re.search(r"[\r\n\0]", value.outline("x")):
                    raise ValueError(f"the value of {name} must be one line")
            return headers

        @model_validator(mode="after")
        def _fits_jetstream(self) -> Self:
            if self.jetstream is None:
                return self
            for name in self.headers:
                if name.lower().startswith(("nats-msg-id", "nats-expected-")):
                    raise ValueError(
                        f"under jetstream, relay sets {name} itself; "
                        "to say which events are repeats, set dedupe on the source"
                    )
            if self.jetstream.create and stream_subject(self.subject).startswith("*"):
                raise ValueError(
                    "to create a stream, the subject must start with a fixed word, "
                    'as in "ticks.{key}"'
                )
            return self

    options: Options
    _connection: NatsConnection | None = None
    _jetstream: JetStream | None = None

    async def open(self) -> None:
        options = self.options
        name = " ".join(filter(None, ("relay", self.context.node, self.context.name)))
        self._connection = connection = NatsConnection(options, name=name, on_lost=self._lost)
        self._busy = True
        await connection.open()
        self._publisher = Publisher(options.subject, options.headers, connection.client.max_payload)
        if wanted := options.jetstream:
            self._jetstream = JetStream(
                connection, self._publisher, self.context.name, wanted.stream, wanted.window
            )
            await self._jetstream.open(stream_subject(options.subject) if wanted.create else None)
        self._busy = False

    async def send(self, messages: Sequence[Message]) -> None:
        assert self._connection
        self._publisher.limit = self._connection.client.max_payload
        self._busy = True
        try:
            if self._jetstream:
                await self._jetstream.send(messages)
            else:
                await self._send_core(self._connection, messages)
        finally:
            self._busy = False

    async def close(self) -> None:
        if self._connection:
            await self._connection.close()

    async def _send_core(self, connection: NatsConnection, messages: Sequence[Message]) -> None:
        try:
            denied = set(await connection.write(self._publisher.core(messages)))
        except Retry as error:
            self._publisher.reject_cause_of(error, messages)
            raise
        for message in messages if denied else ():
            if (subject := self.options.subject.subject(message.event)) in denied:
                message.reject(denial(subject))

    def _lost(self, error: Exception) -> None:
        if self._jetstream:
            self._jetstream.wake()
        if not self._busy:  # else the call in progress raises it
            self.context.connection_lost(error)


@hookimpl
def relay_sinks() -> list[type[Sink]]:
    return [NatsSink]
