"""Sends events to an HTTP endpoint."""

import asyncio
import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from relay import (
    Duration,
    Fatal,
    Interval,
    Message,
    Options,
    Secret,
    Sink,
    SinkContext,
    Template,
    Tls,
    hookimpl,
)

from . import webhook_signing as signing
from .formats_json import as_json

if TYPE_CHECKING:
    from .webhook_client import HttpClient

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_OWN_HEADERS = ("content-length", "transfer-encoding", *signing.HEADERS)
_CLOUDEVENT = "application/cloudevents+json"


class Batch(Options):
    max: int = Field(default=100, ge=1, le=10_000)
    """The most events in one request."""
    wait: Duration = 1.0
    """How long an event may wait for its batch to fill."""


class _Address(NamedTuple):
    url: str
    headers: dict[str, str]


_Request = tuple[_Address, list[Message]]


class WebhookSink(Sink):
    """Sends each event, or each batch of them, in an HTTP request."""

    name = "webhook"

    class Options(Sink.Options):
        url: Template
        """Where to send. Placeholders may stand in the path and the query."""
        method: Literal["POST", "PUT", "PATCH", "DELETE", "GET"] = "POST"
        """The request's method. `GET` sends no body."""
        headers: dict[str, Template] = {}
        """Headers for each request. The values are templates."""
        tls: Tls | None = None
        """Settings for an `https` URL."""
        timeout: Interval = 15.0
        """How long to wait for the answer to one request. `send_timeout` also limits it."""
        secret: list[Secret] = []
        """Sign as Standard Webhooks does, with a `whsec_…` secret, or with each of several."""
        batch: Batch | None = None
        """Send JSON arrays of events."""
        concurrency: int = Field(default=1, ge=1, le=256)
        """The most requests at once. Above 1, order holds for each key."""

        @field_validator("method", mode="before")
        @classmethod
        def _any_case(cls, method: Any) -> Any:
            return method.upper() if isinstance(method, str) else method

        @field_validator("url")
        @classmethod
        def _url_names_one_server(cls, url: Template) -> Template:
            try:
                parts, other = (urlsplit(url.outline(filler)) for filler in "12")
                usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            except ValueError:
                usable = False
            if not usable or not re.fullmatch(r"[^\s\\]+", parts.netloc):
                raise ValueError("expected a URL like https://host/path")
            if parts.netloc != other.netloc:
                raise ValueError(
                    "a placeholder can stand only in the path or the query, "
                    "so that a feed cannot choose the server"
                )
            if re.search(r"[\x00-\x1f]|^ | $", url.outline("1")):
                raise ValueError("the URL has a line break in it, or a space at one end")
            return url

        @field_validator("headers")
        @classmethod
        def _headers_are_legal(cls, headers: dict[str, Template]) -> dict[str, Template]:
            for name, value in headers.items():
                if not _HEADER_NAME.fullmatch(name):
                    raise ValueError(f"{name!r} is not a header name")
                if name.lower() in _OWN_HEADERS:
                    raise ValueError(f"relay sets {name} itself")
                if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value.outline("x")):
                    raise ValueError(f"the value of {name} must be one line of text")
            return headers

        @field_validator("secret")
        @classmethod
        def _secrets_are_keys(cls, secrets: list[Secret]) -> list[Secret]:
            for secret in secrets:
                signing.signing_key(secret.get_secret_value())
            return secrets

        @model_validator(mode="after")
        def _settings_agree(self) -> Self:
            parts = urlsplit(self.url.outline("1"))
            if self.batch and self.method == "GET":
                raise ValueError("a batch needs a body, and GET sends none")
            if self.tls and parts.scheme != "https":
                raise ValueError("tls needs an https:// URL")
            if "@" in parts.netloc and "authorization" in map(str.lower, self.headers):
                raise ValueError("the URL and the Authorization header both log in; keep one")
            return self

    options: Options
    _client: "HttpClient | None" = None

    def __init__(self, options: Options, context: SinkContext | None = None) -> None:
        super().__init__(options, context)
        self._keys = [signing.signing_key(secret.get_secret_value()) for secret in options.secret]
        self._names_type = "content-type" in map(str.lower, options.headers)
        self._message_faults = {400, 413, 422}
        # Too long a URL or header is one message's fault only where that message filled it in.
        if not options.url.constant:
            self._message_faults |= {414, 431}
        if not all(value.constant for value in options.headers.values()):
            self._message_faults.add(431)
        if options.batch:
            self.batch_fill, self.batch_wait = options.batch.max, options.batch.wait
            self.batch_max = options.batch.max * max(1, self.batch_max // options.batch.max)

    async def open(self) -> None:
        from .webhook_client import HttpClient

        options = self.options
        url = options.url.outline("1")
        self._client = HttpClient(
            url, options.method, options.tls, options.timeout, options.concurrency
        )

    async def close(self) -> None:
        client, self._client = self._client, None
        if client:
            await client.close()

    async def send(self, messages: Sequence[Message]) -> None:
        lanes = deque(map(self._requests, self._lanes(messages)))
        failures: list[Exception] = []

        async def work() -> None:
            # After a failure the requests under way still finish, or they would all be repeated.
            while lanes and not failures:
                lane = lanes.popleft()
                try:
                    if request := next(lane, None):
                        await self._deliver(*request)
                        lanes.append(lane)
                except Exception as error:
                    failures.append(error)

        async with asyncio.TaskGroup() as workers:
            for _ in range(min(self.options.concurrency, len(lanes))):
                workers.create_task(work())
        if failures:
            raise max(failures, key=_gravity)

    def _lanes(self, messages: Sequence[Message]) -> list[Sequence[Message]]:
        """Runs of messages that must each stay in order. A key is never in two of them."""
        concurrency, batch = self.options.concurrency, self.options.batch
        if concurrency == 1:
            return [messages]
        # Keys share a lane only to fill batches, so that otherwise a slow key delays no other.
        count = min(concurrency, math.ceil(len(messages) / batch.max)) if batch else len(messages)
        numbers: dict[tuple[str, str | None], int] = {}
        lanes: defaultdict[int, list[Message]] = defaultdict(list)
        for message in messages:
            event = message.event
            key = (event.source if event.key is None else "", event.key)
            lanes[numbers.setdefault(key, len(numbers) % count)].append(message)
        return list(lanes.values())

    def _requests(self, lane: Sequence[Message]) -> Iterator[_Request]:
        size = self.options.batch.max if self.options.batch else 1
        for address, run in groupby(lane, self._address):
            while messages := list(islice(run, size)):
                yield address, messages

    def _address(self, message: Message) -> _Address:
        event, options = message.event, self.options
        headers = {name: value.header(event).strip() for name, value in options.headers.items()}
        return _Address(options.url.url(event), headers)

    def _encode(self, messages: Sequence[Message]) -> tuple[str, str, bytes]:
        """The request's id, content type and body."""
        first = messages[0]
        if not self.options.batch:
            body = b"" if self.options.method == "GET" else first.payload
            return first.event.id, first.content_type, body
        cloud = first.content_type == _CLOUDEVENT
        content_type = "application/cloudevents-batch+json" if cloud else "application/json"
        return signing.batch_id(messages), content_type, b"[%b]" % b",".join(map(as_json, messages))

    async def _deliver(self, address: _Address, messages: Sequence[Message]) -> None:
        from .webhook_client import Refusal

        def accepted() -> None:
            for message in messages:
                message.ack()

        assert self._client
        id, content_type, body = self._encode(messages)
        headers = address.headers | signing.signed_headers(id, body, self._keys)
        if not self._names_type and self.options.method != "GET":
            headers["Content-Type"] = content_type
        try:
            await self._client.request(address.url, headers, body, accepted)
        except Refusal as refusal:
            if refusal.status == 410:
                raise Fatal(str(refusal)) from None
            if refusal.status not in self._message_faults:
                raise
            if len(messages) == 1:
                messages[0].reject(str(refusal))
            else:
                middle = len(messages) // 2
                await self._deliver(address, messages[:middle])
                await self._deliver(address, messages[middle:])


def _gravity(error: Exception) -> float:
    return math.inf if isinstance(error, Fatal) else getattr(error, "after", None) or 0


@hookimpl
def relay_sinks() -> list[type[Sink]]:
    return [WebhookSink]
