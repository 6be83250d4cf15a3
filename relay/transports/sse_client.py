"""The SSE client: httpx makes the request, and our parser frames the body."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress

import httpx
from httpx_sse import aconnect_sse

from relay.api.errors import MAX_RETRY_AFTER, Retry
from relay.api.explain import excerpt
from relay.api.sockets import tune_socket
from relay.api.source import Intake
from relay.language.exact_json import decode_json, encode_json
from relay.rules.decompress import Inflater
from relay.transports.connection import (
    ERROR_BODY_SIZE,
    ERROR_BODY_WAIT,
    READ_AHEAD,
    Connection,
    Refused,
    network_fault,
    skip_limit,
)
from relay.transports.http_body import CutOff, raw_body
from relay.transports.request import SseRequest
from relay.transports.route import REDIRECTS, Route
from relay.transports.sse_parser import SseParser

# They log whole URLs and headers.
for _library in ("httpx", "httpcore"):
    logging.getLogger(_library).setLevel(logging.WARNING)

_NETWORK_ERRORS = (httpx.HTTPError, OSError)


class SseConnection(Connection):
    def __init__(self, response: httpx.Response, intake: Intake, limit: int, lines: bool) -> None:
        super().__init__()
        self.headers = dict(response.headers)
        self._response = response
        self._intake = intake
        self._skip_limit = skip_limit(limit)
        self._parser = SseParser(
            limit,
            lambda start: intake.malformed(start, "larger than max_frame_size"),
            json_lines=lines,
        )
        self._room = asyncio.Event()

    async def read(self) -> None:
        """Runs as its own task, so that the many HTTP chunks of one read make one batch."""
        try:
            await self._read()
        except CutOff:
            self.end(Retry("the stream was cut off"))
        except (*_NETWORK_ERRORS, ValueError) as error:
            self.end(network_fault("the stream broke", error))
        except Exception as error:
            self.end(error)

    async def _read(self) -> None:
        parser = self._parser
        start = b""
        unyielded = 0
        async with aclosing(_body(self._response)) as chunks:
            async for chunk in chunks:
                start = start or chunk
                frames = parser.feed(chunk)
                if chunk:  # a comment or part of an event is a sign of life
                    self._put(frames)
                if frames:
                    start = b":"
                if parser.retry is not None:
                    self._intake.reconnect_after(min(parser.retry, MAX_RETRY_AFTER))
                    parser.retry = None
                if parser.skipped > self._skip_limit:
                    raise Retry("the server sent an event that does not end")
                unyielded += len(chunk)
                if self._size >= READ_AHEAD:
                    self._room.clear()
                    await self._room.wait()
                elif unyielded >= READ_AHEAD:  # one compressed read can inflate for long
                    unyielded = 0
                    await asyncio.sleep(0)
        if start.lstrip()[:1] in (b"<", b"{"):
            raise _not_a_stream(self._intake, "a page", start)
        raise Retry("the server ended the stream")

    def _taken(self) -> None:
        self.last_id = self._parser.last_id
        self._room.set()


async def _body(response: httpx.Response) -> AsyncGenerator[bytes]:
    """Some servers compress unasked, and httpx would inflate that without bound."""
    encoding = response.headers.get("content-encoding", "").strip().lower()
    method = {"gzip": "gzip", "x-gzip": "gzip", "deflate": "zlib"}.get(encoding)
    if method is None and encoding in ("br", "zstd"):
        raise ValueError(f"the server compresses with {encoding}, which relay cannot read")
    inflater = Inflater(method) if method else None
    async for chunk in raw_body(response):
        for piece in inflater.pieces(chunk) if inflater else (chunk,):
            yield piece


async def _start_of_body(response: httpx.Response) -> bytes:
    body = b""
    with suppress(*_NETWORK_ERRORS, CutOff, ValueError):
        async with asyncio.timeout(ERROR_BODY_WAIT), aclosing(_body(response)) as chunks:
            async for chunk in chunks:
                body += chunk
                if len(body) >= ERROR_BODY_SIZE:
                    break
    return body


def _not_a_stream(intake: Intake, what: str, body: bytes) -> Retry:
    reason = f"expected text/event-stream, but the server sent {what}"
    intake.malformed(body, reason)
    return Retry(f"{reason}: {excerpt(body.strip(), 200)}" if body.strip() else reason)


def _encode_body(body: object) -> tuple[bytes | None, dict[str, str]]:
    if body is None:
        return None, {}
    content = body.encode() if isinstance(body, str) else encode_json(body)
    try:
        decode_json(content)
    except ValueError:
        return content, {"Content-Type": "text/plain; charset=utf-8"}
    return content, {"Content-Type": "application/json"}


async def _request(
    stack: AsyncExitStack, route: Route, method: str, body: object
) -> httpx.Response:
    content, content_type = _encode_body(body)
    route.guard((content or b"").decode())
    proxy = route.proxy()
    # A client of its own for each request: a shared one runs out of connections, and keeps cookies.
    transport = httpx.AsyncHTTPTransport(
        verify=await route.tls_context() or False, proxy=proxy.geturl() if proxy else None
    )
    client = await stack.enter_async_context(
        httpx.AsyncClient(transport=transport, trust_env=False, timeout=None)
    )
    headers = route.headers({"Accept-Encoding": "identity", **content_type})
    events = await stack.enter_async_context(
        aconnect_sse(
            client,
            method,
            route.url.geturl(),
            # As bytes, since httpx refuses text that is not ASCII.
            headers=httpx.Headers({name.encode(): text.encode() for name, text in headers.items()}),
            content=content,
        )
    )
    with suppress(OSError):  # a short answer's socket may be closed already
        tune_socket(events.response.extensions["network_stream"].get_extra_info("socket"))
    return events.response


@asynccontextmanager
async def connect(route: Route, intake: Intake) -> AsyncIterator[Connection]:
    request = route.request
    assert isinstance(request, SseRequest)
    method, body = request.method, request.body
    async with AsyncExitStack() as stack:
        while True:
            try:
                async with asyncio.timeout(route.options.connect_timeout):
                    response = await _request(stack, route, method, body)
            except TimeoutError:
                raise Retry(f"no answer from {route.authority} within connect_timeout") from None
            except httpx.InvalidURL as error:  # httpx parses a redirect even when not following it
                raise network_fault("cannot follow the URL or its redirect", error) from None
            except _NETWORK_ERRORS as error:
                raise network_fault(f"cannot connect to {route.describe()}", error) from None
            if response.status_code not in REDIRECTS or "location" not in response.headers:
                break
            await stack.aclose()
            route.follow(response.headers["location"])
            if response.status_code == 303:
                method, body = "GET", None

        if response.status_code == 204 or not response.is_success:
            headers = dict(response.headers)
            raise Refused(response.status_code, headers, await _start_of_body(response))
        content_type = response.headers.get("content-type", "").partition(";")[0].strip().lower()
        plain_lines = request.json_lines and content_type == "application/x-ndjson"
        if content_type != "text/event-stream" and not plain_lines:
            what = excerpt(content_type, 80) or "no Content-Type"
            raise _not_a_stream(intake, what, await _start_of_body(response))

        limit = route.options.max_frame_size
        connection = SseConnection(response, intake, limit, request.json_lines)
        reader = asyncio.create_task(connection.read())
        try:
            yield connection
        finally:
            reader.cancel()
            await asyncio.wait([reader])
