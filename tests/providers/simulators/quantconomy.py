from aiohttp import web

from tests.providers.simulators.server import Simulator, bearer, sse

ENTITY = "3b2a1c4d-0000-4000-8000-000000000001"
OPEN = sse({"message": "Subscribed to Oracle signals", "timestamp": "2026-06-05T12:00:00Z"}, "open")
MESSAGES = {
    "UNAUTHORIZED": "Streaming requires authentication.",
    "FORBIDDEN": "Real-time signal streaming requires a Starter plan or higher.",
    "RATE_LIMIT_EXCEEDED": "Close an open stream first.",
}


def signal(number=1, **changes):
    return {
        "id": f"9f1c2d3e-4a5b-6c7d-8e9f-{number:012}",
        "signalType": "VOLUME",
        "entityType": "ASSET",
        "entityId": ENTITY,
        "signalStrength": 82,
        "signalDirection": "BULLISH",
        "signalAt": "2026-06-05T12:00:03.000Z",
        **changes,
    }


def error(code):
    return sse({"message": MESSAGES[code], "code": code}, event="error")


class Quantconomy(Simulator):
    key = "mtk_0123456789"
    plan = "starter"
    cap = 1

    def __init__(self, **settings):
        super().__init__(**settings)
        self.history = []

    def routes(self):
        return {"/api/v1/signals/stream": self._sse}

    def signal(self, number=1, **changes):
        self.history.append(sent := signal(number, **changes))
        for link in list(self.links):
            for text in self._selected(link.request.query, [sent]):
                link.send(text)

    def _selected(self, query, signals):
        return [
            sse(sent, event="signal", id=sent["id"])
            for sent in signals
            if query.get("entityType", sent["entityType"]) == sent["entityType"]
            and sent["signalStrength"] >= float(query.get("minStrength", 0))
        ]

    async def _sse(self, request):
        def refuse(status, code):
            return web.Response(status=status, text=error(code), content_type="text/event-stream")

        if bearer(request) != self.key:
            return refuse(401, "UNAUTHORIZED")
        if self.plan == "free":
            return refuse(403, "FORBIDDEN")
        if self.is_full():
            return refuse(429, "RATE_LIMIT_EXCEEDED")
        # At least once: the replay starts with the signal that the client already has.
        ids = [sent["id"] for sent in self.history]
        last = request.headers.get("Last-Event-ID")
        missed = self.history[ids.index(last) :] if last in ids else []
        return await self.stream(
            request, ["signals"], [OPEN, *self._selected(request.query, missed)]
        )
