"""relay's own routes: health, status, metrics, and the page with what it reads."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Protocol

from aiohttp import web

from relay.journal import Journal
from relay.pipeline.health import Histogram
from relay.web import page_data
from relay.web.access import plain
from relay.web.page_file import build_page


class Daemon(Protocol):
    def status(self) -> dict[str, Any]: ...
    def latencies(self) -> Mapping[str, Histogram]: ...
    def is_healthy(self) -> bool: ...


class Routes:
    def __init__(self, journal: Journal, daemon: Daemon) -> None:
        self._journal = journal
        self._daemon = daemon
        self.by_path: dict[str, Callable[[web.BaseRequest], Awaitable[web.Response]]] = {
            "/": self._page,
            "/healthz": self._health,
            "/readyz": self._readiness,
            "/status": self._status,
            "/metrics": self._metrics,
            "/_relay/events": self._events,
            "/_relay/dead": self._dead_letters,
        }

    async def _page(self, request: web.BaseRequest) -> web.Response:
        html, policy = build_page()
        headers = {"Content-Security-Policy": policy}
        return web.Response(text=html, content_type="text/html", headers=headers)

    async def _health(self, request: web.BaseRequest) -> web.Response:
        if self._daemon.is_healthy():
            return plain(200, "ok")
        return plain(503, "the journal's writer makes no progress")

    async def _readiness(self, request: web.BaseRequest) -> web.Response:
        unready = self._daemon.status()["unready"]
        return plain(503, "\n".join(unready)) if unready else plain(200, "ready")

    async def _status(self, request: web.BaseRequest) -> web.Response:
        return web.json_response(self._daemon.status())

    async def _metrics(self, request: web.BaseRequest) -> web.Response:
        from relay.web.metrics import exposition  # prometheus_client is large, and often not needed

        body, content_type = exposition(self._daemon.status(), self._daemon.latencies())
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def _events(self, request: web.BaseRequest) -> web.Response:
        after = request.query.get("after", "0")
        if not (after.isascii() and after.isdecimal() and len(after) < 20):
            return plain(400, "after is a seq")
        words = request.query.get("filter", "").lower().split()
        return web.json_response(await page_data.recent_events(self._journal, int(after), words))

    async def _dead_letters(self, request: web.BaseRequest) -> web.Response:
        return web.json_response(await page_data.dead_letters(self._journal))
