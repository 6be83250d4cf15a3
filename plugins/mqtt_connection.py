"""One MQTT connection: the handshake, a sliding window of publications, and the keepalive.

It never reconnects. Acknowledgements refill the window from the socket's callback, so a batch
costs one await, and each read is answered by at most one write.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Protocol

import msgspec

from relay import Retry, Tls, excerpt, explain

from .mqtt_address import Address
from .mqtt_link import HungUp, Link, WebSocketLink
from .mqtt_paho import Codec, Login, reason_text

CONNECT_TIMEOUT = 15.0
WINDOW = 1024
# With this many in flight the broker has work to do, and its receipts can be left to gather.
_BUSY = 128
_LARGEST_PACKET = 268_435_460
_LARGEST_INCOMING = 65_536
_WRITE_AHEAD = 256 * 1024

_CONNACK, _PUBACK, _PUBREC, _PUBCOMP, _PINGRESP, _DISCONNECT = 0x20, 0x40, 0x50, 0x70, 0xD0, 0xE0
_FAILURE = 0x80
_NOT_AUTHORIZED = 0x87
# An invalid topic, too large, an invalid payload.
_MESSAGE_FAULTS = {0x90, 0x95, 0x99}
# Unspecified, malformed, a protocol error, implementation specific: the message's fault or not.
_UNCLEAR_FAULTS = {0x80, 0x81, 0x82, 0x83}

_BAD_LOGIN = "check username and password"
_REFUSALS = {
    2: "client identifier not valid; set another client_id",
    3: "server unavailable",
    4: f"bad user name or password; {_BAD_LOGIN}",
    5: f"not authorized; {_BAD_LOGIN}",
    0x85: "client identifier not valid; set another client_id",
    0x86: f"bad user name or password; {_BAD_LOGIN}",
    0x87: f"not authorized; {_BAD_LOGIN}",
    0x9A: "it keeps no retained messages, which status_topic and home_assistant need",
    0x9B: "it takes only QoS 0; set qos: 0",
}


class VersionRefused(Retry):
    """The broker does not speak this version of MQTT."""


class Refused(Retry):
    """The broker turned a publication down without saying whose fault that is."""


class HungUpAfterRejecting(Retry):
    """The broker rejected a message and then closed the connection, though it is well."""


class Receipt(Protocol):
    def ack(self) -> None: ...
    def reject(self, reason: str) -> None: ...


class Publication(msgspec.Struct, gc=False):
    topic: bytes
    payload: bytes
    retain: bool
    receipt: Receipt
    properties: bytes = b"\0"

    def pack(self) -> bytes:
        return self.properties

    @property
    def shown_topic(self) -> str:
        return excerpt(self.topic, 120)


class Connection:
    def __init__(
        self,
        login: Login,
        *,
        v5: bool,
        qos: int,
        max_packet_size: int | None,
        heard: Callable[[str, bytes, bool], None] | None,
    ) -> None:
        self.v5 = v5
        self.qos = qos
        self.retains = True
        self.failure: Retry | None = None
        self.rejection: str | None = None
        """Why the broker rejected a message, until it shows that it keeps the connection."""
        self.on_idle_loss: Callable[[Exception], None] | None = None
        self._codec = Codec(login, v5, heard)
        self._keepalive = login.keepalive
        self._max_packet_size = max_packet_size or _LARGEST_PACKET
        self._window = WINDOW
        self._link = Link(self._received, self._fail)
        self._accepted = False
        self._partial = b""
        self._discard = 0
        self._queue: deque[Publication] = deque()
        self._in_flight: dict[int, Publication] = {}
        self._pings: deque[list[int]] = deque()
        """For each unanswered ping, the QoS 0 packets that its answer shows to have been read."""
        self._silent_beats = 0
        self._timer: asyncio.TimerHandle | None = None
        self._waiter: asyncio.Future[None] | None = None

    @property
    def unacknowledged(self) -> int:
        return len(self._in_flight)

    async def open(self, address: Address, tls: Tls) -> None:
        if address.websocket:
            self._link = WebSocketLink(self._received, self._fail)
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT):
                await self._link.open(address, tls)
                self._flush()
                await self._wait()
        except TimeoutError:
            raise Retry(f"{address} did not answer within {CONNECT_TIMEOUT:g}s") from None
        finally:
            if not self._accepted:
                self.abort()

    async def publish(self, publications: Iterable[Publication]) -> None:
        """Return once each has its receipt. One call at a time."""
        if self.failure:
            raise self.failure
        self._queue.extend(publications)
        self._fill()
        self._flush()
        if self._in_flight:
            await self._wait()
        if self.rejection:  # some builds of mosquitto hang up next, so find out now
            await self.round_trip()

    async def round_trip(self, padding: Iterable[str] = ()) -> None:
        """Wait for the answer to a ping. `padding` goes first, in packets that change nothing."""
        for topic in padding:
            self._codec.unsubscribe(topic)
        self._ping([])
        self._flush()
        while self._pings:
            await self._wait()
        self.rejection = None

    def subscribe(self, topic: str) -> None:
        self._codec.subscribe(topic)
        self._flush()

    async def disconnect(self) -> None:
        """Say goodbye, which cancels the will, and wait for the broker to hang up."""
        self._codec.disconnect()
        self._flush()
        with suppress(Retry):
            await self._wait()

    def abort(self) -> None:
        self.on_idle_loss = None
        self._fail(Retry("the connection is closed"))

    async def _wait(self) -> None:
        if self.failure:
            raise self.failure
        self._waiter = asyncio.get_running_loop().create_future()
        try:
            await self._waiter
        except asyncio.CancelledError:
            self.abort()  # the caller has taken its messages back, so they get no more receipts
            raise
        finally:
            self._waiter = None

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _fail(self, error: Retry) -> None:
        self._link.abort()
        if self.failure:
            return
        if self.rejection and isinstance(error, HungUp):
            error = HungUpAfterRejecting(f"{self.rejection}, and it closed the connection")
        self.failure = error
        self._queue.clear()
        if self._timer:
            self._timer.cancel()
        if self._waiter and not self._waiter.done():
            self._waiter.set_exception(error)
        elif self.on_idle_loss:
            self.on_idle_loss(error)

    def _fill(self) -> None:
        queue, in_flight, qos = self._queue, self._in_flight, self.qos
        encode, outgoing = self._codec.encode_publish, self._codec.outgoing
        room = self._window - len(in_flight)
        write_ahead = _WRITE_AHEAD - self._link.unsent if in_flight else _WRITE_AHEAD
        surely_fits = self._max_packet_size - 9
        sent = []
        while queue and room and len(outgoing) < write_ahead:
            item = queue.popleft()
            size = len(item.topic) + len(item.payload) + len(item.properties)
            if size > surely_fits and not self._fits(item):
                continue
            packet_id = encode(item.topic, item.payload, qos, item.retain, item)
            in_flight[packet_id] = item
            sent.append(packet_id)
            room -= 1
        if sent and not qos:
            self._ping(sent)

    def _fits(self, item: Publication) -> bool:
        size = 2 + len(item.topic) + len(item.payload)
        size += (2 if self.qos else 0) + (len(item.properties) if self.v5 else 0)
        size += 1 + (size.bit_length() + 6) // 7
        if size > self._max_packet_size:
            item.receipt.reject(
                f"too large: the MQTT packet has {size:,} bytes, "
                f"and the broker takes {self._max_packet_size:,}"
            )
        return size <= self._max_packet_size

    def _flush(self) -> None:
        if outgoing := self._codec.outgoing:
            self._link.write(bytes(outgoing))
            outgoing.clear()

    def _ping(self, confirms: list[int]) -> None:
        self._pings.append(confirms)
        self._codec.encode_ping()

    def _beat(self) -> None:
        if self._silent_beats >= 2:
            self._fail(Retry(f"the broker has not answered for {self._keepalive}s"))
            return
        self._silent_beats += 1
        self._ping([])
        self._flush()
        self._timer = asyncio.get_running_loop().call_later(self._keepalive / 2, self._beat)

    def _received(self, data: bytes) -> None:
        if self.failure:
            return
        self._silent_beats = 0
        try:
            self._read(data)
        except Retry as error:
            self._fail(error)
            return
        except Exception as error:
            self._fail(Retry(f"the broker sent a malformed packet ({explain(error)})"))
            return
        # Refilling by halves keeps the broker busy with far fewer writes than one per receipt.
        if self._queue and len(self._in_flight) <= self._window // 2:
            self._fill()
        if self._codec.outgoing:
            self._flush()
        elif self._in_flight or self._pings:
            self._link.hurry()
        if len(self._in_flight) > _BUSY:
            self._link.rest()
        if self._accepted and not self._in_flight:
            self._wake()

    def _read(self, data: bytes) -> None:
        data = self._partial + data
        if not self._accepted and data[0] != _CONNACK:
            raise Retry(f"the server does not speak MQTT on this port; it said {excerpt(data, 40)}")
        start, end = self._discard, len(data)
        while start + 2 <= end:
            kind, length, body = data[start], data[start + 1], start + 2
            if length > 127:
                length, body = _long_length(data, start + 1)
                if length > _LARGEST_INCOMING:  # nothing that relay subscribes to is this large
                    start = body + length
                    continue
            if body + length > end:
                break
            if kind in (_PUBACK, _PUBREC, _PUBCOMP):
                packet_id = data[body] << 8 | data[body + 1]
                if length > 2 and data[body + 2] >= _FAILURE:
                    self._turned_down(packet_id, data[body + 2 : body + length])
                elif kind == _PUBREC:
                    self._codec.encode_release(packet_id)
                elif item := self._in_flight.pop(packet_id, None):
                    item.receipt.ack()
            else:
                self._handle(data[start : body + length], data[body : body + length])
            start = body + length
        self._partial, self._discard = data[start:], max(start - end, 0)

    def _turned_down(self, packet_id: int, reason: bytes) -> None:
        if item := self._in_flight.get(packet_id):
            text = f"the broker refused a message to {item.shown_topic}: {reason_text(reason)}"
            if reason[0] != _NOT_AUTHORIZED and reason[0] not in _MESSAGE_FAULTS:
                raise Refused(text) if reason[0] in _UNCLEAR_FAULTS else Retry(text)
            self._in_flight.pop(packet_id).receipt.reject(text)
            self.rejection = text

    def _handle(self, packet: bytes, body: bytes) -> None:
        kind = packet[0]
        if kind == _PINGRESP:
            for packet_id in self._pings.popleft() if self._pings else ():
                self._in_flight.pop(packet_id).receipt.ack()
        elif kind == _DISCONNECT:
            raise self._dismissal(body or b"\0")
        elif kind == _CONNACK and (code := body[1]):
            if code in (1, 0x84):
                raise VersionRefused(f"the broker refuses MQTT {'5' if self.v5 else '3.1.1'}")
            reason = _REFUSALS.get(code) or reason_text(body[1:])
            raise Retry(f"the broker refused the connection: {reason}")
        elif not self._codec.decode(packet):
            raise Retry(f"the broker sent a malformed packet (type {kind >> 4})")
        elif kind == _CONNACK and not self._accepted:
            self._accept()

    def _dismissal(self, reason: bytes) -> Retry:
        text = f"the broker closed the connection: {reason_text(reason)}"
        if reason[0] == 0x8E:
            text += "; another client uses the same client_id"
        if reason[0] in _MESSAGE_FAULTS | _UNCLEAR_FAULTS | {_NOT_AUTHORIZED}:
            return HungUp(text)
        return Retry(text)

    def _accept(self) -> None:
        announced = self._codec.announced
        highest_qos = getattr(announced, "MaximumQoS", 2)
        if self.qos and not highest_qos:
            raise Retry(f"the broker cannot acknowledge messages: {_REFUSALS[0x9B]}")
        self.qos = min(self.qos, highest_qos)
        self.retains = bool(getattr(announced, "RetainAvailable", True))
        self._max_packet_size = min(
            self._max_packet_size, getattr(announced, "MaximumPacketSize", _LARGEST_PACKET)
        )
        if self.qos == 2 and not self.v5:
            # Past its limit, which 3.1.1 cannot announce, mosquitto acknowledges and drops.
            self._window = 1
        elif self.qos:
            self._window = min(WINDOW, getattr(announced, "ReceiveMaximum", 0) or WINDOW)
        self._keepalive = getattr(announced, "ServerKeepAlive", 0) or self._keepalive
        self._timer = asyncio.get_running_loop().call_later(self._keepalive / 2, self._beat)
        self._accepted = True


def _long_length(data: bytes, start: int) -> tuple[int, int]:
    """A variable-length integer and where it ends, which is past `data` if it is cut short."""
    length = 0
    for place, byte in enumerate(data[start : start + 4]):
        length |= (byte & 127) << 7 * place
        if byte < 128:
            return length, start + place + 1
    if len(data) >= start + 4:
        raise ValueError("its length is too long")
    return 0, len(data) + 1
