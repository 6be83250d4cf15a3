"""A resumable feed of `{"n": 1}`, `{"n": 2}`, … over SSE and WebSocket, which can misbehave."""

import base64
import hashlib
import re
import socket
import socketserver
import threading
from contextlib import suppress

from tests.support.waiting import free_port

QUICK = {"initial": "20ms", "max": "100ms"}
_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


class NumberedFeed:
    """Use it as `started(NumberedFeed())`. A client without a cursor gets everything."""

    def __init__(self, padding=0):
        self.port = free_port()
        self.published = 0
        self.cursors = []
        """One per connection."""
        self._padding = b"." * padding
        self._changed = threading.Condition()
        self._faults = {}

    def source(self, transport="sse", **options):
        address = f"127.0.0.1:{self.port}/"
        if transport == "sse":
            return {"type": "sse", "url": f"http://{address}", "reconnect": QUICK, **options}
        resume = {"cursor": "{n}", "resume": {"query": "after"}, "reconnect": QUICK}
        return {"type": "websocket", "url": f"ws://{address}", **resume, **options}

    def publish(self, count):
        with self._changed:
            self.published += count
            self._changed.notify_all()

    def break_connections(self, fault):
        """`cut` in the middle of a frame, go `silent`, or `close`."""
        with self._changed:
            self._faults = dict.fromkeys(self._faults, fault)
            self._changed.notify_all()

    def start(self):
        feed = self

        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                with suppress(OSError):
                    feed._serve(self.request)

        class Server(socketserver.ThreadingTCPServer):
            allow_reuse_address = daemon_threads = True
            request_queue_size = 256

        self._server = Server(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def kill(self):
        self._server.shutdown()
        self._server.server_close()
        self.break_connections("close")

    def _serve(self, connection):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        head = b""
        while b"\r\n\r\n" not in head:
            if not (data := connection.recv(4096)):
                return
            head += data
        cursor = re.search(rb"(?:after=|last-event-id: )(\d+)", head, re.IGNORECASE)
        self.cursors.append(cursor and int(cursor[1]))
        frame = self._accept(connection, head)
        with self._changed:
            self._faults[connection] = None
        try:
            self._stream(connection, frame, int(cursor[1]) if cursor else 0)
        finally:
            with self._changed:
                del self._faults[connection]

    def _accept(self, connection, head):
        """Answer the request, and return how to frame a number."""

        def text(number):
            return b'{"n":%d,"pad":"%b"}' % (number, self._padding)

        if not (key := re.search(rb"sec-websocket-key: (\S+)", head, re.IGNORECASE)):
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n")
            return lambda number: b"id: %d\ndata: %b\n\n" % (number, text(number))
        accept = base64.b64encode(hashlib.sha1(key[1] + _WEBSOCKET_GUID).digest())
        connection.sendall(
            b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Accept: %b\r\n\r\n" % accept
        )

        def frame(number):
            size = len(payload := text(number))
            return b"\x81" + (bytes([size]) if size < 126 else b"\x7e" + size.to_bytes(2)) + payload

        return frame

    def _stream(self, connection, frame, sent):
        while True:
            with self._changed:
                while not (fault := self._faults[connection]) and self.published <= sent:
                    self._changed.wait()
                upto = min(self.published, sent + 200)
            if fault == "cut":
                connection.sendall(frame(sent + 1)[:-5])
            while fault == "silent" and connection.recv(4096):
                pass
            if fault:
                return
            connection.sendall(b"".join(map(frame, range(sent + 1, upto + 1))))
            sent = upto
