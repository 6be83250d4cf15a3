"""The HTTP server: follows the config, and hands each request to a route or a served sink."""

import logging
from collections.abc import Mapping
from typing import Any

from aiohttp import web

from relay.api.explain import explain
from relay.config.model import HttpSettings, SinkSpec
from relay.journal import Journal
from relay.pipeline.health import Health
from relay.web.access import plain, refusal, response_headers
from relay.web.client import StreamClient
from relay.web.listener import Listener
from relay.web.routes import Daemon, Routes
from relay.web.served import ServedRunner

log = logging.getLogger("relay.http")


class WebServer:
    def __init__(self, journal: Journal, daemon: Daemon) -> None:
        self._journal = journal
        self._routes = Routes(journal, daemon).by_path
        self._settings: HttpSettings | None = None
        self._listener: Listener | None = None
        self._sinks: dict[str, ServedRunner] = {}

    async def apply(self, http: HttpSettings | None, served: Mapping[str, SinkSpec]) -> list[str]:
        """Returns what changed. A client stays unless the change concerns it."""
        changes = self._apply_sinks(served)
        if http != self._settings:
            verb = "removed" if http is None else "changed" if self._settings else "added"
            changes.append(f"http {verb}")
        self._settings = http
        if http and self._listener and self._listener.fits(http):
            self._listener.reload_certificate()
            self._end_unwelcome_clients(http)
            return changes
        await self._close_port()
        if http:
            self._listener = Listener(http, self._handle)
            await self._listener.open()
        return changes

    def _apply_sinks(self, specs: Mapping[str, SinkSpec]) -> list[str]:
        old, self._sinks, changes = self._sinks, {}, []
        for name, spec in specs.items():
            if name in old and old[name].spec == spec and old[name].path is not None:
                self._sinks[name] = old.pop(name)
            else:
                self._sinks[name] = ServedRunner(spec, self._journal)
                changes.append(f"sink {name} {'changed' if name in old else 'added'}")
        for runner in old.values():
            runner.end_clients()
        return changes + [f"sink {name} removed" for name in old if name not in specs]

    def _end_unwelcome_clients(self, http: HttpSettings) -> None:
        for runner in self._sinks.values():
            for client in runner.clients:
                same_cors = response_headers(http, client.request) == client.headers
                if refusal(http, client.request) is not None or not same_cors:
                    client.end()

    async def _close_port(self) -> None:
        for runner in self._sinks.values():
            runner.end_clients()
        listener, self._listener = self._listener, None
        if listener:
            await listener.close()

    async def stop(self) -> None:
        self._settings = None
        await self._close_port()

    def report(self) -> dict[str, Any] | None:
        if self._listener is None:
            return None
        return {"url": self._listener.url, "error": self._listener.health.error}

    def sink_reports(self) -> dict[str, dict[str, Any]]:
        port = self._listener.health if self._listener else Health()
        return {name: runner.report(port) for name, runner in self._sinks.items()}

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if self._settings is None or self._listener is None:
            return plain(503, "relay is closing this port")
        headers = response_headers(self._settings, request)
        response: web.StreamResponse | None = refusal(self._settings, request)
        if response is None:
            try:
                response = await self._route(request, headers)
            except Exception as error:
                log.error("a request failed: %s", explain(error))
                log.debug("the cause", exc_info=error)
                response = plain(500, "the request failed; relay's log has the cause")
        if not response.prepared:
            response.headers.update(headers)
        return response

    async def _route(self, request: web.BaseRequest, headers: dict[str, str]) -> web.StreamResponse:
        if request.method == "OPTIONS":
            return web.Response(status=204)
        if route := self._routes.get(request.path):
            if request.method not in ("GET", "HEAD"):
                return plain(405, "relay's HTTP surface is read-only", {"Allow": "GET, HEAD"})
            return await route(request)
        streams = {runner.path: runner for runner in self._sinks.values() if runner.path}
        if runner := streams.get(request.path):
            if request.method != "GET":
                return plain(405, "a stream is read with GET", {"Allow": "GET"})
            return await runner.answer(StreamClient(request, headers))
        known = [path for path in (*self._routes, *streams) if not path.startswith("/_relay/")]
        return plain(404, f"no such path; relay serves {' '.join(known)}")
