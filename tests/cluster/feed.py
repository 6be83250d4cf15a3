"""An SSE provider that allows one connection per key, and counts each time that is broken."""

import socket
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.support.waiting import free_port

RATE = 25


class Visit(NamedTuple):
    node: str
    cursor: int | None
    at: float


class Feed:
    """Every key has events 1, 2, 3…, `RATE` a second. A client with no cursor starts from now.

    A second connection is a violation, and both are served. A frozen client's socket stays open,
    so its successor is one violation that no client can avoid. Keys that start with `plain` have
    no ids, and those that start with `bad` are refused.
    """

    def __init__(self):
        self.port = free_port()
        self.visits = defaultdict(list)
        self.violations = Counter()
        self._open = defaultdict(list)
        self._lock = threading.Lock()
        self._began = time.monotonic()

    @property
    def newest(self):
        return int((time.monotonic() - self._began) * RATE)

    def url(self, key):
        return f"http://127.0.0.1:{self.port}/{key}"

    def readers(self, key):
        """The nodes that are connected."""
        with self._lock:
            return self._readers(key)

    def start(self):
        feed = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                with suppress(OSError):
                    feed._serve(self.connection, self.path[1:], self.headers)

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def kill(self):
        self._server.shutdown()
        self._server.server_close()

    def _readers(self, key):
        self._open[key] = [(node, peer) for node, peer in self._open[key] if _is_open(peer)]
        return [node for node, _ in self._open[key]]

    def _serve(self, peer, key, headers):
        cursor = int(headers["Last-Event-ID"]) if "Last-Event-ID" in headers else None
        with self._lock:
            self.visits[key].append(Visit(headers["Node"], cursor, time.monotonic()))
            self.violations.update([key] if self._readers(key) else [])
            self._open[key].append((headers["Node"], peer))
        if key.startswith("bad"):
            peer.sendall(b"HTTP/1.0 401 Unauthorized\r\n\r\nbad key")
            return
        peer.sendall(b"HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
        sent = self.newest if cursor is None else cursor
        while True:
            while sent < self.newest:
                sent += 1
                event_id = "" if key.startswith("plain") else f"id: {sent}\n"
                peer.sendall(f'{event_id}data: {{"n": {sent}}}\n\n'.encode())
            time.sleep(1 / RATE)


def _is_open(peer):
    try:
        return bool(peer.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT))
    except OSError as error:
        return isinstance(error, BlockingIOError)
