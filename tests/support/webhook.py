"""An HTTP receiver on threads of its own, for what relay's webhook sink sends."""

import json
import socket
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.waiting import free_port, wait_for


@dataclass
class Request:
    method: str
    path: str
    headers: Message
    body: bytes
    time: float
    """By the monotonic clock."""
    client_port: int
    status: int | None = None

    def json(self):
        return json.loads(self.body)


class WebhookReceiver:
    """Use it as `started(WebhookReceiver())`. It keeps its port and records across a restart.

    An answer is a status, `(status, headers)` or `(status, headers, body)`; a body that is not
    bytes is an iterable of them, sent until it or the connection ends. Each request takes the next
    answer from `script`, else what `respond(request)` returns, else 200.
    """

    def __init__(self, respond=None, tls=None):
        self.port = free_port()
        self.origin = f"http{'s' if tls else ''}://127.0.0.1:{self.port}"
        self.url = f"{self.origin}/hook"
        self.respond = respond or (lambda request: None)
        self.script = deque()
        self.requests = []
        self._tls = tls
        self._server = None
        self._thawed = threading.Event()

    def start(self):
        self._thawed.set()
        self._server = _Server(self)
        self._thread = threading.Thread(
            target=self._server.serve_forever, args=(0.01,), daemon=True
        )
        self._thread.start()
        return self

    def kill(self):
        """Refuse new connections, and cut the open ones."""
        server, self._server = self._server, None
        if server:
            server.shutdown()
            server.server_close()
            for connection in list(server.connections):
                with suppress(OSError):
                    socket.socket.shutdown(connection, socket.SHUT_RDWR)
            self.thaw()

    stop = kill

    def freeze(self):
        """Read no body and give no answer until `thaw`."""
        self._thawed.clear()

    def thaw(self):
        self._thawed.set()

    @property
    def accepted(self):
        """The requests that got a 2xx."""
        return [request for request in self.requests if 200 <= (request.status or 0) < 300]

    @property
    def events(self):
        """The JSON of the accepted requests, with batches flattened."""
        bodies = [request.json() for request in self.accepted]
        return [event for body in bodies for event in (body if type(body) is list else [body])]

    def wait(self, count):
        """The accepted requests, once there are `count`."""
        wait_for(
            lambda: len(self.accepted) >= count,
            lambda: f"{count} webhook requests, got {len(self.accepted)}",
        )
        return self.accepted

    def _answer(self, request):
        self.requests.append(request)
        try:
            answer = self.script.popleft()
        except IndexError:
            answer = self.respond(request) or 200
        answer = answer if isinstance(answer, tuple) else (answer,)
        request.status = answer[0]
        return answer + (200, {}, b"")[len(answer) :]


class _Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, receiver):
        super().__init__(("127.0.0.1", receiver.port), _Handler)
        self.receiver = receiver
        self.connections = set()

    def get_request(self):
        connection, address = super().get_request()
        if tls := self.receiver._tls:
            connection = tls.wrap_socket(connection, True, do_handshake_on_connect=False)
        self.connections.add(connection)
        return connection, address

    def close_request(self, connection):
        self.connections.discard(connection)
        super().close_request(connection)

    def handle_error(self, connection, address):
        if not isinstance(sys.exception(), OSError):
            super().handle_error(connection, address)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        receiver = self.server.receiver
        receiver._thawed.wait()
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        if len(body) < length:
            raise ConnectionError("the request was cut short")
        request = Request(
            self.command, self.path, self.headers, body, time.monotonic(), self.client_address[1]
        )
        status, headers, answer = receiver._answer(request)
        whole = isinstance(answer, bytes)
        framing = {"Content-Length": len(answer)} if whole else {"Connection": "close"}
        self.send_response(status)
        for name, value in {**framing, **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        for chunk in [answer] if whole else answer:
            self.wfile.write(chunk)

    do_PUT = do_PATCH = do_DELETE = do_GET = do_POST

    def log_message(self, *_):
        pass
