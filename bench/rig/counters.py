"""Receivers that note when each tick first arrives, and parse no more than that takes."""

import re
import selectors
import socket
import threading
import time
from array import array
from contextlib import suppress

from bench.rig.ticks import NUMBER, NUMBER_SIZE, PRIMER

_CONTENT_LENGTH = re.compile(rb"(?i)content-length: *(\d+)")


class Tally:
    """The ticks in one stream of bytes, wherever it is cut."""

    def __init__(self, events: int) -> None:
        self.arrivals = array("d", bytes(8 * (events + 1)))
        self.received = 0
        self._tail = b""

    def scan(self, data: bytes) -> None:
        now, arrivals, fresh = time.monotonic(), self.arrivals, 0
        data = self._tail + data
        for number in map(int, NUMBER.findall(data)):
            if not arrivals[number]:
                arrivals[number] = now
                fresh += number != PRIMER
        self.received += fresh
        self._tail = data[1 - NUMBER_SIZE :]


class Counter:
    def __init__(self, events: int, streams: int = 1) -> None:
        self._tallies = [Tally(events) for _ in range(streams)]

    def cpu_seconds(self) -> float:
        return time.process_time()

    def primed(self) -> bool:
        return all(tally.arrivals[PRIMER] for tally in self._tallies)

    def received(self) -> int:
        """Distinct ticks, summed over the streams. A repeat never hides a loss."""
        return sum(tally.received for tally in self._tallies)

    def span(self) -> tuple[float, float]:
        """The first arrival and the last, both 0 when there was none."""
        times = [when for tally in self._tallies for when in tally.arrivals[1:] if when]
        return min(times, default=0), max(times, default=0)

    def arrivals(self) -> list[array]:
        """Per stream, when tick 1, 2, 3… arrived, or 0."""
        return [tally.arrivals[1:] for tally in self._tallies]


class Subscriber(Counter):
    """Connects `streams` times, sends `greeting`, waits for `answer`, and then only reads."""

    def __init__(
        self, events: int, port: int, greeting: bytes, answer: bytes, streams: int = 1
    ) -> None:
        super().__init__(events, streams)
        self._selector = selectors.DefaultSelector()
        for tally in self._tallies:
            connection = socket.create_connection(("127.0.0.1", port), timeout=10)
            connection.sendall(greeting)
            heard = b""
            while answer not in heard:
                if not (data := connection.recv(4096)):
                    raise ConnectionError(f"the counter was turned away: {heard[:200]!r}")
                heard += data
            connection.settimeout(None)
            self._selector.register(connection, selectors.EVENT_READ, tally)
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        buffer = memoryview(bytearray(1 << 18))
        while True:
            for key, _ in self._selector.select():
                size = 0
                with suppress(ConnectionError):
                    size = key.fileobj.recv_into(buffer)
                if size:
                    key.data.scan(bytes(buffer[:size]))
                else:
                    self._selector.unregister(key.fileobj)


class WebhookReceiver(Counter):
    """Answers 204 to every request."""

    def __init__(self, events: int, port: int) -> None:
        super().__init__(events)
        self._listener = socket.create_server(("127.0.0.1", port))
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            connection, _ = self._listener.accept()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        with connection, connection.makefile("rb") as reader, suppress(ConnectionError):
            size = 0
            for line in reader:
                if length := _CONTENT_LENGTH.match(line):
                    size = int(length[1])
                elif line == b"\r\n":
                    self._tallies[0].scan(reader.read(size))
                    connection.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")


def nats_subscription(subject: str) -> tuple[bytes, bytes]:
    return b'CONNECT {"verbose":false}\r\nSUB %b 1\r\nPING\r\n' % subject.encode(), b"PONG"


# MQTT 3.1.1 with no keepalive. It subscribes at QoS 0, so that the counter owes no PUBACKs.
MQTT_SUBSCRIPTION = (
    b"\x10\x13\x00\x04MQTT\x04\x02\x00\x00\x00\x07counter\x82\x0c\x00\x01\x00\x07ticks/#\x00",
    b"\x90\x03\x00\x01\x00",
)
SSE_SUBSCRIPTION = b"GET /events HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n", b"HTTP/1.1 200"
