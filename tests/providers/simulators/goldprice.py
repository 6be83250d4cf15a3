from contextlib import suppress

from aiohttp import web

from tests.providers.simulators.server import Simulator, as_json, bearer

XAU, XAG = "XAU-USD-SPOT", "XAG-USD-SPOT"
TIME = "2026-06-21T14:22:01Z"


def tick(symbol=XAU, price="3312.45", **changes):
    return {"symbol": symbol, "price": price, "conf": "0.41", "computed_at": TIME, **changes}


def error(code, message):
    return {"type": "error", "code": code, "message": message}


class Goldprice(Simulator):
    key = "ga_live_0123456789"
    tier = "realtime"
    """`free`, `pro` (SSE only) or `realtime`."""
    cap = 3
    auth_window = 5
    welcomes = True
    """Off, it takes the key and never answers."""

    def routes(self):
        return {"/v1/prices/stream": self._sse, "/v1/stream": self._websocket}

    def tick(self, symbol=XAU, price="3312.45"):
        for link in list(self.links):
            if symbol in link.channels and link.is_socket:
                link.send({"type": "tick", **tick(symbol, price)})
            elif symbol in link.channels:
                link.send(f"data: {as_json(tick(symbol, price))}\n")  # as printed: no blank line

    async def _sse(self, request):
        symbols = request.query.get("symbols", XAU).split(",")
        if bearer(request) != self.key:
            return web.json_response({"error": "unauthenticated"}, status=401)
        if self.tier == "free":
            return web.json_response({"error": "plan_gated"}, status=403)
        if not {XAU, XAG}.issuperset(symbols):
            return web.json_response({"error": "invalid_symbol"}, status=400)
        if self.is_full():
            return web.json_response({"error": "too_many_connections"}, status=429)
        return await self.stream(request, symbols)

    async def _websocket(self, request):
        async with self.socket(request) as link:
            with suppress(EOFError):
                await self._authenticate(link)
                while True:
                    self._obey(link, await self.receive(link))
        return link.response

    async def _authenticate(self, link):
        try:
            first = await self.receive(link, self.auth_window)
        except TimeoutError:
            first = None
        if not isinstance(first, dict) or first.get("action") != "auth":
            link.send(error("unauthenticated", "First frame must be auth."))
            await self.hang_up(link, 4401)
        if first.get("api_key") != self.key:
            await self.hang_up(link, 4401, "invalid key")
        if self.tier != "realtime":
            link.send(error("plan_gated", "Realtime tier required for WebSocket stream."))
            await self.hang_up(link, 4403)
        if self.is_full():
            link.send(error("too_many_connections", "Close another connection first."))
            await self.hang_up(link, 4429)
        link.holds_slot = True
        while not self.welcomes:
            await self.receive(link)
        # Whatever was sent without waiting for the welcome is not honoured.
        with suppress(TimeoutError):
            while True:
                await self.receive(link, 0.01)
        link.send({"type": "welcome", "tier": self.tier, "limits": {"max_symbols": 8}})

    def _obey(self, link, frame):
        match frame:
            case {"action": "subscribe", "symbols": [*symbols]}:
                if unknown := sorted(set(symbols) - {XAU, XAG}):
                    link.send(error("invalid_symbol", f"Not recognised: {', '.join(unknown)}"))
                else:
                    link.send({"type": "subscribed", "symbols": symbols})
                    link.channels = link.channels | set(symbols)
            case {"action": "unsubscribe", "symbols": [*symbols]}:
                link.channels = link.channels - set(symbols)
            case {"action": "ping"}:
                link.send({"type": "pong"})
            case _:
                link.close(1008, "not a documented frame")
