"""The base of every SSE and WebSocket source: it joins a transport to a `Session`."""

import asyncio
from abc import abstractmethod
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from relay.api.errors import Fatal, Retry, parse_retry_after
from relay.api.source import Intake, Source
from relay.rules.session import Session
from relay.rules.spec import Rules
from relay.transports.connection import Closed, Connection, Refused
from relay.transports.endings import describe_close, describe_status
from relay.transports.options import NetworkOptions, ProviderOptions
from relay.transports.request import Request, SseRequest
from relay.transports.route import Route, is_secure
from relay.transports.upstream import name_upstream

Connect = Callable[[Route, Intake], AbstractAsyncContextManager[Connection]]


def connect(route: Route, intake: Intake) -> AbstractAsyncContextManager[Connection]:
    """Open the route's transport, whose library is imported only now."""
    if isinstance(route.request, SseRequest):
        from relay.transports import sse_client

        return sse_client.connect(route, intake)
    from relay.transports import websocket_client

    return websocket_client.connect(route, intake)


class FeedSource(Source):
    """A source that reads SSE or a WebSocket. For a vendor's feed with a key, see `Provider`.

    For each connection relay calls `request`, `authorize` and then `new_session`. It adds the
    user's `headers` and `query`, and handles TLS, proxies, redirects and the cursor.
    """

    class Options(NetworkOptions):
        pass

    session: Session | None = None
    """The open connection's session. `reconfigure` can `send` on it once it is `ready`."""

    @abstractmethod
    def request(self) -> Request:
        """An `SseRequest` or a `WebSocketRequest`. It is also called without connecting."""

    async def authorize(self, request: Request) -> Request:
        """Sign the request, with `request.adding(…)`, or fetch a token for `rules` to send."""
        return request

    def rules(self) -> Rules:
        """Called for each connection, so a handshake can hold a fresh signature."""
        return Rules()

    def new_session(self, intake: Intake) -> Session:
        """Return a subclass of `Session` to handle frames in Python."""
        return Session(self.rules(), intake)

    def explain_status(self, status: int, body: bytes) -> str:
        """The error for an HTTP refusal. By default it quotes the body's JSON or SSE message."""
        return describe_status(status, body)

    def explain_close(self, code: int, reason: str) -> str:
        """The error for a WebSocket's close. 1006 means that no close frame came."""
        return describe_close(code, reason)

    def changed(self, options: Any) -> set[str]:
        """For `reconfigure`: the names of the options that differ from those in use."""
        return {name for name, value in options if value != getattr(self.options, name)}

    def upstream(self) -> str:
        cursor = self.options.cursor if isinstance(self.options, Rules) else None
        return name_upstream(self._configured_request(), cursor)

    async def run(self, intake: Intake) -> None:
        await self.run_over(connect, intake)

    async def run_over(
        self, connect: Connect, intake: Intake, trace: Callable[[str], None] | None = None
    ) -> None:
        """`run` on any transport, as `relay probe` and `relay.testing` need."""
        request = await self.authorize(self._configured_request())
        session = self.new_session(intake)
        session.trace = trace
        resume = session.rules.resume
        if intake.cursor and not resume.enabled:  # a stored cursor would hide every gap
            await intake.emit([], cursor="")
        cursor = intake.cursor if resume.enabled else None
        route = Route(request, self.options, resume, cursor)
        try:
            async with connect(route, intake) as connection:
                confirmed = connection.headers.get((resume.confirmed_by or "").lower())
                if cursor and confirmed not in (None, cursor):
                    intake.gap("the feed no longer had the cursor")
                self.session = session
                try:
                    session.open(connection.send, self.options.max_frame_size)
                    await _converse(connection, session)
                except (Exception, asyncio.CancelledError) as error:
                    await session.finish(error, connection.unread())
                finally:
                    self.session = None
        except Refused as refusal:
            code, message = refusal.status, self.explain_status(refusal.status, refusal.body)
            after = parse_retry_after(refusal.headers.get("retry-after"))
            cursor_refused = session.refuses_cursor(refusal.body)
            if code == 200:
                message = f"expected a WebSocket, but the server answered {message}"
            if route.foreign:
                message += f"; {route.describe_redirect()}"
        except Closed as close:
            code, message, after = close.code, self.explain_close(close.code, close.reason), None
            cursor_refused = False
            if session.last_warning:
                message += f"; before that: {session.last_warning}"
            elif not session.ready:
                message += f"; {session.describe_wait(timed_out=False)}"
        if cursor and (cursor_refused or code in session.rules.reset_cursor):
            await intake.emit([], cursor="")
            raise Retry(f"{message}; starting again without the cursor", after=after)
        raise Fatal(message) if session.rules.is_fatal(code) else Retry(message, after=after)

    def _configured_request(self) -> Request:
        return self.request().adding(headers=self.options.headers, query=self.options.query)


class Provider(FeedSource):
    """A vendor's feed. Its options have `api_key`, and a `base_url` that relay applies itself."""

    class Options(ProviderOptions, FeedSource.Options):
        pass

    def upstream(self) -> str:
        # Without the query and body, so that a changed symbol list keeps the cursor.
        return super().upstream().partition("?")[0]

    def _configured_request(self) -> Request:
        request = super()._configured_request()
        if self.options.base_url is None:
            return request
        base = urlsplit(self.options.base_url)
        scheme = request.schemes[is_secure(base)]
        url = urlsplit(request.url)._replace(scheme=scheme, netloc=base.netloc)
        return replace(request, url=url.geturl())


async def _converse(connection: Connection, session: Session) -> None:
    """Until the connection ends, which raises."""
    while (left := session.time_left()) is not None:
        try:
            async with asyncio.timeout(left):
                frames = await connection.receive()
        except TimeoutError:
            raise Retry(session.describe_wait(timed_out=True)) from None
        await session.receive(frames, connection.last_id)
        if left <= 0 and (session.time_left() or 1) < 0:  # frames never pause long enough
            raise Retry(session.describe_wait(timed_out=True))
    keepalive = asyncio.create_task(_keep_alive(connection, session))
    try:
        while True:
            frames = await connection.receive()
            await session.receive(frames, connection.last_id)
    finally:
        keepalive.cancel()


async def _keep_alive(connection: Connection, session: Session) -> None:
    try:
        while session.rules.keepalive is not None:
            await asyncio.sleep(session.rules.keepalive.every)
            frame = session.keepalive_frame()
            if frame is None:
                connection.ping()
            else:
                connection.send(frame)
    except Exception as error:
        connection.end(error)
