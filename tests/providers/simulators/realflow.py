from aiohttp import web

from tests.providers.simulators.server import Simulator, sse

SOL = "So11111111111111111111111111111111111111112"
USDC = "EPjFWdd5AufqSSqeM2qN1xzybapC8G4wEGGkZwyTDt1v"
TS = 1730500000000


def price(mint=USDC, price_usd="1.0001", ts=TS):
    return sse({"mint": mint, "price_usd": price_usd, "ts": ts}, event="price", id=ts)


class Realflow(Simulator):
    key = "rf_0123456789"
    cap = 1
    max_tokens = 2

    def __init__(self, **settings):
        super().__init__(**settings)
        self.history = []

    def routes(self):
        return {"/v1/prices/stream": self._sse}

    def price(self, mint=USDC, price_usd="1.0001", ts=TS):
        self.history.append((mint, price_usd, ts))
        self.publish(mint, price(mint, price_usd, ts))

    async def _sse(self, request):
        mints = request.query.get("tokens", "").split(",")
        if request.headers.get("X-API-Key", request.query.get("api_key")) != self.key:
            return web.json_response({"error": "unauthorized"}, status=401)
        if not all(mints) or len(mints) > self.max_tokens:
            return web.json_response({"error": "validation_failed"}, status=400)
        if self.is_full():
            return web.json_response({"error": "rate_limited"}, status=429)
        # An id is a millisecond, so a server that loses nothing must replay all of that one.
        since = float(request.headers.get("Last-Event-ID", "inf"))
        missed = [price(*past) for past in self.history if past[0] in mints and past[2] >= since]
        return await self.stream(request, mints, missed)
