"""A client of relay's `sse` sink that collects events on its own thread."""

import http.client
import json
import re
import socket
import threading
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from tests.support.waiting import PATIENCE, wait_for


class SseEvent(NamedTuple):
    id: str | None
    name: str
    data: str

    @property
    def json(self):
        return json.loads(self.data)


class SseClient:
    """`start` returns once the headers are in. With `resume` it reconnects, as a browser does.

    `received` has every SSE event; `events` and `gaps` have the JSON of the two kinds.
    """

    def __init__(self, url, last_id=None, *, resume=False, headers=None, tls=None):
        self.url = urlsplit(url)
        self.last_id = last_id
        self.received = []
        self.comments = []
        self.connections = 0
        self.status = self.headers = None
        self._resume, self._extra_headers, self._tls = resume, headers or {}, tls
        self._socket = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self):
        self._thread.start()
        wait_for(lambda: self.status or self.ended, "the stream's headers")
        assert self.status, f"cannot connect to {self.url.geturl()}"
        return self

    def kill(self):
        self._stopping.set()
        while self._thread.is_alive():
            with suppress(OSError, AttributeError):
                self._socket.shutdown(socket.SHUT_RDWR)
            self._thread.join(0.05)

    __enter__ = start

    def __exit__(self, *error):
        self.kill()

    @property
    def ended(self):
        return not self._thread.is_alive()

    @property
    def messages(self):
        return [each for each in self.received if each.name != "relay-gap"]

    @property
    def events(self):
        return [each.json for each in self.messages]

    @property
    def gaps(self):
        return [each.json for each in self.received if each.name == "relay-gap"]

    def wait(self, count, timeout=PATIENCE):
        """The messages, once there are at least `count`."""
        wait_for(
            lambda: len(self.messages) >= count,
            lambda: f"{count} SSE events, got {len(self.messages)}",
            timeout,
        )
        return self.messages

    def _run(self):
        while True:
            with suppress(OSError, http.client.HTTPException):
                self._connect()
            if not self._resume or self._stopping.wait(0.05):
                return

    def _connect(self):
        url, headers = self.url, dict(self._extra_headers)
        if self.last_id is not None:
            headers["Last-Event-ID"] = str(self.last_id)
        if self._tls:
            connection = http.client.HTTPSConnection(url.hostname, url.port, context=self._tls)
        else:
            connection = http.client.HTTPConnection(url.hostname, url.port)
        try:
            connection.request("GET", f"{url.path}?{url.query}", headers=headers)
            self._socket = connection.sock
            with connection.getresponse() as response:
                self.connections += 1
                self.headers, self.status = response.headers, response.status
                rest = b""
                while response.status == 200 and (data := response.read1(65536)):
                    *blocks, rest = (rest + data).split(b"\n\n")
                    for block in blocks:
                        self._take(block.decode())
        finally:
            connection.close()

    def _take(self, block):
        name, data = "message", []
        for line in re.split(r"\r\n|\r|\n", block):
            field, _, value = line.partition(":")
            value = value.removeprefix(" ")
            if line.startswith(":"):
                self.comments.append(value)
            elif field == "id":
                self.last_id = value
            elif field == "event":
                name = value
            elif field == "data":
                data.append(value)
        if data:
            self.received.append(SseEvent(self.last_id, name, "\n".join(data)))
