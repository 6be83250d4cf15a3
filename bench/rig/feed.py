"""A simulated goldprice feed that writes frames encoded in advance."""

import base64
import hashlib
import json
import re
import socket
import threading
import time
from contextlib import suppress
from typing import BinaryIO

from bench.rig.ticks import PRIMER, tick

_TEXT, _CLOSE, _PING, _PONG = 0x1, 0x8, 0x9, 0xA
_ACCEPT_SALT = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"  # RFC 6455, section 1.3
_TICKS_PER_WRITE = 512


def _frame(payload: bytes, opcode: int = _TEXT) -> bytes:
    """Every payload here is under 126 bytes, so its length takes one byte."""
    return bytes([0x80 | opcode, len(payload)]) + payload


def _sse_event(payload: bytes) -> bytes:
    return b"data: " + payload + b"\n\n"


def _sse_chunk(payload: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(event := _sse_event(payload)), event)


def _read_frame(reader: BinaryIO) -> tuple[int, bytes]:
    if len(header := reader.read(2)) < 2:
        return _CLOSE, b""
    size = header[1] & 0x7F
    if size >= 126:
        size = int.from_bytes(reader.read(2 if size == 126 else 8))
    mask = reader.read(4)
    return header[0] & 0xF, bytes(byte ^ mask[i % 4] for i, byte in enumerate(reader.read(size)))


class _Client:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._between_frames = threading.Lock()

    def send(self, frames: bytes) -> None:
        with self._between_frames:
            self._connection.sendall(frames)


class Feed:
    """`/v1/stream` waits for goldprice's login. Any other path sends ticks without being asked."""

    def __init__(self, transport: str, chunked: bool = False) -> None:
        self._encode = _frame if transport == "websocket" else _sse_chunk if chunked else _sse_event
        self._framing = b"Transfer-Encoding: chunked" if chunked else b"Connection: close"
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=1024)
        self._clients: list[_Client] = []
        self._writes: list[bytes] = []
        self._sent: list[float] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def port(self) -> int:
        return self._listener.getsockname()[1]

    def subscribers(self) -> int:
        return len(self._clients)

    def cpu_seconds(self) -> float:
        return time.process_time()

    def prime(self) -> None:
        for client in self._clients:
            client.send(self._encode(tick(PRIMER)))

    def load(self, first: int, last: int, paced: bool) -> None:
        step = 1 if paced else _TICKS_PER_WRITE
        numbers = range(first, last + 1)
        self._writes = [
            b"".join(self._encode(tick(number)) for number in numbers[start : start + step])
            for start in range(0, len(numbers), step)
        ]

    def play(self, rate: float | None) -> float:
        """Start to send what was loaded, to the subscribers in turn. Returns the time."""
        self._sent = []
        start = time.monotonic()
        threading.Thread(target=self._play, args=(start, rate), daemon=True).start()
        return start

    def send_times(self) -> list[float]:
        """When each write began. Linux's monotonic clock is the same in every process."""
        return self._sent

    def _play(self, start: float, rate: float | None) -> None:
        with suppress(OSError):  # the contender hung up, which the counter shows as loss
            for index, frames in enumerate(self._writes):
                if rate:
                    time.sleep(max(0, start + index / rate - time.monotonic()))
                self._sent.append(time.monotonic())
                self._clients[index % len(self._clients)].send(frames)

    def _accept(self) -> None:
        while True:
            connection, _ = self._listener.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        client = _Client(connection)
        with connection, connection.makefile("rb") as reader, suppress(OSError):
            request = b""
            while (line := reader.readline()).strip():
                request += line
            if key := re.search(rb"(?i)sec-websocket-key: *(\S+)", request):
                accept = base64.b64encode(hashlib.sha1(key[1] + _ACCEPT_SALT).digest())
                client.send(
                    b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n"
                    b"Connection: Upgrade\r\nSec-WebSocket-Accept: %b\r\n\r\n" % accept
                )
                if not request.startswith(b"GET /v1/stream"):
                    self._clients.append(client)
                self._converse(client, reader)
            else:
                client.send(
                    b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
                    b"%b\r\n\r\n" % self._framing
                )
                self._clients.append(client)
                reader.read()

    def _converse(self, client: _Client, reader: BinaryIO) -> None:
        while (frame := _read_frame(reader))[0] != _CLOSE:
            opcode, payload = frame
            action = json.loads(payload).get("action") if opcode == _TEXT else None
            if opcode == _PING:
                client.send(_frame(payload, _PONG))
            elif action == "auth":
                welcome = b'{"type":"welcome","tier":"realtime","limits":{"max_symbols":8}}'
                client.send(_frame(welcome))
            elif action == "subscribe":
                client.send(_frame(b'{"type":"subscribed","symbols":["XAU-USD-SPOT"]}'))
                self._clients.append(client)
        client.send(_frame(b"", _CLOSE))
