from aiohttp import web

from tests.providers.simulators.server import Simulator, bearer, sse

METRICS = ("trade", "book", "quote")


class Zealous(Simulator):
    key = "zm_live_0123456789"
    pairs = (("coinbase", "BTC", "USD"),)
    """What the key is entitled to."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.seeds = {}

    def routes(self):
        return {"/api/v1/streams/{exchange}/{base}/{quote}/sse": self._sse}

    def bar(self, metric, bar):
        self.seeds[metric] = text = sse(bar, event=f"{metric}-bar-close")
        self.publish(metric, text)

    async def _sse(self, request):
        metrics = request.query.get("metrics", ",".join(METRICS)).split(",")
        if self.key not in (bearer(request), request.headers.get("X-Api-Key")):
            return web.json_response({"error": "unauthorized"}, status=401)
        if tuple(request.match_info.values()) not in self.pairs:
            return web.json_response({"error": "payment_required"}, status=402)
        if not set(METRICS).issuperset(metrics):
            return web.json_response({"error": "unknown metric"}, status=400)
        seeds = [self.seeds[metric] for metric in metrics if metric in self.seeds]
        opening = sse(dict(request.match_info), event="stream-open")
        return await self.stream(request, metrics, [opening, *seeds])
