"""One served sink: its plugin, its clients and what status shows of it."""

import logging
from typing import Any

from aiohttp import web

from relay.api.explain import explain
from relay.api.serving import ServedSink
from relay.api.sink import SinkContext
from relay.config.model import SinkSpec
from relay.journal import Journal
from relay.pipeline.health import Health
from relay.pipeline.selection import Selection
from relay.web.client import StreamClient
from relay.web.history import JournalHistory

log = logging.getLogger("relay.sink")


class ServedRunner:
    def __init__(self, spec: SinkSpec, journal: Journal) -> None:
        self.spec = spec
        self.path: str | None = None
        """`None` when the plugin could not be built."""
        self.clients: set[StreamClient] = set()
        self._journal = journal
        self._error: str | None = None
        try:
            sink = spec.plugin(spec.options, SinkContext(spec.name, journal.instance))
            assert isinstance(sink, ServedSink)
            self._sink = sink
            self._history = JournalHistory(spec.name, journal, Selection(spec))
            self.path = sink.path
        except (Exception, SystemExit) as error:
            self._error = explain(error)
            log.error("sink %s cannot start: %s", spec.name, self._error)

    async def answer(self, client: StreamClient) -> web.StreamResponse:
        self.clients.add(client)
        try:
            with self._history.attached():
                await client.run(self._sink.serve(client, self._history))
        except ConnectionError:
            pass
        except (Exception, SystemExit) as error:
            self._error = f"a client could not be served: {explain(error)}"
            log.error("sink %s: %s", self.spec.name, self._error)
            log.debug("the cause", exc_info=error)
            client.refuse(500, "the sink failed; relay's log has the cause")
        finally:
            self.clients.remove(client)
            if client.stalled:
                log.warning("sink %s dropped a client that stopped reading", self.spec.name)
        return client.finish()

    def end_clients(self) -> None:
        for client in self.clients:
            client.end()

    def report(self, port: Health) -> dict[str, Any]:
        """Clients keep their own positions, so the sink owes nothing and has no lag."""
        health = Health("failed", self._error)
        if self.path is not None:
            error = port.error or self._error
            health = Health(port.state, error, port.retry_at, self._history.delivered)
        return {
            "type": self.spec.plugin.name,
            "from": self.spec.options.from_,
            **health.report(),
            "delivered": health.events.total,
            "lag": 0,
            "lag_seconds": 0.0,
            "dead": self._journal.dead.counts.get(self.spec.name, 0),
            "skipped": 0 if self.path is None else self._history.skipped,
            "retries": 0,
            "position": self._journal.head,
            "clients": len(self.clients),
            "path": self.path,
        }
