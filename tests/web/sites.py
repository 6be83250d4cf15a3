"""The real server and journal on the test's event loop, with a client that reads on demand."""

import asyncio
import json
import socket
from contextlib import asynccontextmanager

import aiohttp

from relay.config.model import HttpSettings, SinkSpec
from relay.journal import Columns
from relay.web.server import WebServer
from relay_plugins.sse_sink import SseSink
from tests.support.journals import running_journal
from tests.support.pipeline import FORMATS
from tests.support.sse_client import SseClient
from tests.support.waiting import eventually


def sse(name="out", plugin=SseSink, encoder=None, **options):
    checked = plugin.Options.model_validate(options)
    return SinkSpec(name, plugin, checked, encoder or FORMATS[checked.format])


class Site:
    """It also stands in for the daemon."""

    healthy = True

    def __init__(self, journal, session):
        self.journal = journal
        self.session = session
        self.server = WebServer(journal, self)
        self.clients = []

    def status(self):
        return {"unready": []}

    def is_healthy(self):
        return self.healthy

    async def apply(self, *sinks, **http):
        settings = HttpSettings.model_validate({"listen": "127.0.0.1:0", **http})
        return await self.server.apply(settings, {spec.name: spec for spec in sinks})

    @property
    def url(self):
        return self.server.report()["url"]

    @property
    def sink(self):
        return self.server.sink_reports()["out"]

    async def add(self, *payloads, source="feed", type="tick", key=None, raw=None):
        """Commit one batch. `key` may be a list, with one for each payload."""
        data = [json.dumps(each).encode() for each in payloads]
        count = len(data)
        keys = key if isinstance(key, list) else [key] * count
        frames = data if raw is None else [raw] * count
        columns = Columns(["id"] * count, [type] * count, keys, [None] * count, data, frames)
        self.journal.append(await self.journal.source(source, "upstream"), columns)
        await self.journal.sync()

    async def prune(self):
        """Delete every stored event."""
        limits = self.journal.limits
        self.journal.set_limits(limits.model_copy(update={"retention": 0}))
        await eventually(lambda: self.journal.oldest > self.journal.head)
        self.journal.set_limits(limits)

    async def get(self, path, headers=None, method="GET", **how):
        async with self.session.request(method, self.url + path, headers=headers, **how) as answer:
            answer.words = await answer.text()
        return answer

    async def listen(self, path="/events", last_id=None, **how):
        client = SseClient(self.url + path, last_id, **how)
        self.clients.append(client)
        return await asyncio.to_thread(client.start)

    async def stalled(self, path="/events"):
        """A socket that has asked for a stream, and reads nothing."""
        before = self.sink["clients"]
        sock = socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        sock.connect(("127.0.0.1", int(self.url.rpartition(":")[2])))
        sock.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        await eventually(lambda: self.sink["clients"] > before)
        return sock


async def data_of(client, count):
    await eventually(lambda: len(client.messages) >= count, lambda: f"{count}: {client.received}")
    return [event["data"] for event in client.events]


@asynccontextmanager
async def running_site(folder):
    async with running_journal(folder) as journal, aiohttp.ClientSession() as session:
        site = Site(journal, session)
        try:
            yield site
        finally:
            await site.server.stop()
            for client in site.clients:
                await asyncio.to_thread(client.kill)
