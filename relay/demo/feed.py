"""Made-up metal prices on loopback, in goldprice's wire format over SSE and WebSocket."""

import asyncio
import json
import random
import socket
import time
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress

from aiohttp import WSMsgType, web

from relay.api.times import from_milliseconds

_OPENING_PRICES = {"XAU-USD-SPOT": 3312.45, "XAG-USD-SPOT": 36.12}
_PAUSE = (0.2, 0.8)
_VOLATILITY = 0.0003


class MetalsFeed:
    """It takes any key."""

    def __init__(self) -> None:
        self._prices = dict(_OPENING_PRICES)

    @asynccontextmanager
    async def serve(self, listener: socket.socket) -> AsyncIterator[None]:
        app = web.Application()
        app.router.add_get("/v1/prices/stream", self._sse)
        app.router.add_get("/v1/stream", self._websocket)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield
        finally:
            await runner.cleanup()

    async def _ticks(self, symbols: Collection[str]) -> AsyncIterator[dict[str, str]]:
        """A random walk of each of the symbols, which the caller may change meanwhile."""
        while True:
            for symbol in [known for known in self._prices if known in symbols]:
                self._prices[symbol] = price = self._prices[symbol] * random.gauss(1, _VOLATILITY)
                places = 2 if price > 1000 else 3
                yield {
                    "symbol": symbol,
                    "price": f"{price:.{places}f}",
                    "conf": f"{price * random.uniform(0.0001, 0.0002):.{places}f}",
                    "computed_at": from_milliseconds(time.time_ns() // 10**6),
                }
            await asyncio.sleep(random.uniform(*_PAUSE))

    async def _sse(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        with suppress(ConnectionError):
            await response.prepare(request)
            async for tick in self._ticks(request.query.get("symbols", "").split(",")):
                await response.write(f"data: {json.dumps(tick)}\n\n".encode())
        return response

    async def _websocket(self, request: web.Request) -> web.StreamResponse:
        client = web.WebSocketResponse()
        symbols: set[str] = set()

        async def send_ticks() -> None:
            with suppress(ConnectionError):
                async for tick in self._ticks(symbols):
                    await client.send_json({"type": "tick", **tick})

        sending = asyncio.create_task(send_ticks())
        try:
            await client.prepare(request)
            async for message in client:
                match message.json() if message.type is WSMsgType.TEXT else None:
                    case {"action": "auth"}:
                        await client.send_json({"type": "welcome", "tier": "realtime"})
                    case {"action": "subscribe", "symbols": [*named]}:
                        await client.send_json({"type": "subscribed", "symbols": named})
                        symbols.update(named)
                    case {"action": "unsubscribe", "symbols": [*named]}:
                        symbols.difference_update(named)
        except ConnectionError:
            pass
        finally:
            sending.cancel()
        return client
