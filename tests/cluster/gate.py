"""A TCP proxy in front of NATS that can fall silent, as a cut cable does."""

import socket
import threading
from contextlib import suppress

from tests.support.waiting import free_port


class Gate:
    def __init__(self, ports):
        self.requests_pass = self.replies_pass = True
        self._targets = {free_port(): port for port in ports}
        self._sockets = []
        self.urls = [f"nats://127.0.0.1:{port}" for port in self._targets]

    def start(self):
        self._listeners = [socket.create_server(("127.0.0.1", port)) for port in self._targets]
        for listener, target in zip(self._listeners, self._targets.values(), strict=True):
            _in_thread(self._accept, listener, target)
        return self

    def cut(self):
        self.requests_pass = self.replies_pass = False

    def mend(self):
        if not (self.requests_pass and self.replies_pass):
            _end(*self._sockets)  # they have lost bytes
            self.requests_pass = self.replies_pass = True

    def kill(self):
        _end(*self._listeners, *self._sockets)

    def _accept(self, listener, target):
        with suppress(OSError):
            while client := listener.accept()[0]:
                try:
                    server = socket.create_connection(("127.0.0.1", target))
                except OSError:
                    client.close()
                    continue
                self._sockets += client, server
                _in_thread(self._copy, client, server, lambda: self.requests_pass)
                _in_thread(self._copy, server, client, lambda: self.replies_pass)

    def _copy(self, source, target, passes):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                if passes():
                    target.sendall(data)
        _end(source, target)


def _in_thread(job, *args):
    threading.Thread(target=job, args=args, daemon=True).start()


def _end(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
