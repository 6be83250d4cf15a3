"""What the simulators share: an SSE and WebSocket server on its own thread, and its connections."""

import asyncio
import json
import threading
from contextlib import asynccontextmanager, suppress

from aiohttp import WSMsgType, web

from tests.support.waiting import PATIENCE


def as_json(value):
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def sse(data, event=None, id=None):
    fields = {"event": event, "id": id, "data": as_json(data)}
    return "".join(f"{name}: {text}\n" for name, text in fields.items() if text is not None) + "\n"


def bearer(request):
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return token if scheme == "Bearer" else None


class Link:
    """One client's connection. Its methods may be called from any thread, and act in order."""

    def __init__(self, request, response):
        self.request = request
        self.response = response
        self.channels = set()
        self.holds_slot = False
        self._loop = asyncio.get_running_loop()
        self._outbox = asyncio.Queue()

    def send(self, frame):
        if not self.is_socket:
            self._queue(lambda: self.response.write(frame.encode()))
        elif isinstance(frame, bytes):
            self._queue(lambda: self.response.send_bytes(frame))
        else:
            self._queue(lambda: self.response.send_str(as_json(frame)))

    def close(self, code=1000, reason=""):
        if self.is_socket:
            self._queue(lambda: self.response.close(code=code, message=reason.encode()))
        else:
            self._queue(None)

    def drop(self):
        """End the TCP connection with no goodbye."""

        async def cut():
            self.request.transport.close()

        self._queue(cut)

    @property
    def is_socket(self):
        return isinstance(self.response, web.WebSocketResponse)

    async def write(self):
        with suppress(ConnectionError):
            while action := await self._outbox.get():
                await action()

    def _queue(self, action):
        self._loop.call_soon_threadsafe(self._outbox.put_nowait, action)


class Simulator:
    """Subclasses give `routes()`. Keyword arguments override their class attributes."""

    key = "no key"
    cap = None
    """The most connections at once."""
    outage = None
    """A `(status, headers)` that every request gets, as from a proxy in front of the provider."""

    def __init__(self, **settings):
        for name, value in settings.items():
            assert hasattr(self, name), name
            setattr(self, name, value)
        self.requests = []
        self.received = []
        """Every client frame: its JSON, or else its text."""
        self.links = []
        self.over_cap = 0
        """How many connections the cap has refused."""

    def start(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._call(self._listen())
        return self

    def kill(self):
        self._call(self._shut())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    @property
    def link(self):
        """The one open connection."""
        (link,) = self.links
        return link

    @property
    def channels(self):
        """All that the open connections have subscribed to."""
        return set().union(*(link.channels for link in list(self.links)))

    def publish(self, channel, frame):
        for link in list(self.links):
            if channel in link.channels:
                link.send(frame)

    def is_full(self):
        full = self.cap is not None and sum(link.holds_slot for link in self.links) >= self.cap
        self.over_cap += full
        return full

    async def stream(self, request, channels=(), first=()):
        """Answer with an event stream that starts with `first`, until either side ends it."""
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        link = Link(request, response)
        link.holds_slot = True
        for text in first:
            link.send(text)
        link.channels = set(channels)
        self.links.append(link)
        try:
            await response.prepare(request)
            await link.write()
        finally:
            self.links.remove(link)
        return response

    @asynccontextmanager
    async def socket(self, request, **settings):
        response = web.WebSocketResponse(timeout=1, **settings)
        await response.prepare(request)
        link = Link(request, response)
        writer = asyncio.create_task(link.write())
        self.links.append(link)
        try:
            yield link
        finally:
            self.links.remove(link)
            writer.cancel()

    async def receive(self, link, timeout=None):
        """The next client frame. Raises `EOFError` at the end, and `TimeoutError`."""
        async with asyncio.timeout(timeout):
            message = await link.response.receive()
        if message.type is not WSMsgType.TEXT:
            raise EOFError
        try:
            frame = json.loads(message.data)
        except ValueError:
            frame = message.data
        self.received.append(frame)
        return frame

    async def hang_up(self, link, code=1000, reason=""):
        """Close once all that was sent has gone out, and raise `EOFError`."""
        link.close(code, reason)
        while True:
            await self.receive(link)

    async def _listen(self):
        @web.middleware
        async def front(request, handler):
            self.requests.append(request)
            if self.outage:
                return web.Response(status=self.outage[0], headers=self.outage[1])
            return await handler(request)

        app = web.Application(middlewares=[front])
        app.add_routes(web.route("*", path, handler) for path, handler in self.routes().items())
        self._runner = web.AppRunner(
            app, handler_cancellation=True, shutdown_timeout=0.01, access_log=None
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.base_url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"

    async def _shut(self):
        await self._runner.cleanup()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(PATIENCE)
