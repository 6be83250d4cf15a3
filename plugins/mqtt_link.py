"""The bytes under an MQTT connection: TCP or TLS, with or without WebSocket framing."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from relay import Retry, Tls, explain, tune_socket

from .mqtt_address import Address

_QUICKACK = getattr(socket, "TCP_QUICKACK", None)
_REST = 0.002


class HungUp(Retry):
    """The other end closed the connection, and gave no reason that clears what was being sent."""


class Link(asyncio.Protocol):
    def __init__(self, received: Callable[[bytes], None], lost: Callable[[Retry], None]) -> None:
        self._received = received
        self._lost = lost
        self._transport: asyncio.Transport | None = None
        self._socket: Any = None
        self._resting = False

    async def open(self, address: Address, tls: Tls) -> None:
        try:
            await asyncio.get_running_loop().create_connection(
                lambda: self,
                address.host,
                address.port,
                ssl=tls.client_context() if address.secure else None,
            )
        except ValueError as error:  # unreadable TLS files, or a certificate that is not trusted
            reason = explain(error) if isinstance(error, OSError) else error
            raise Retry(f"cannot connect to {address}: {reason}") from None
        except OSError as error:
            reason = explain(error)
            if isinstance(error, socket.gaierror):
                reason = "the host name does not resolve"
            elif address.secure and isinstance(error, ConnectionResetError):
                reason = "it hung up in the TLS handshake; does this port speak TLS?"
            raise Retry(f"cannot connect to {address}: {reason}") from None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        with suppress(OSError):  # already reset, which `connection_lost` reports
            tune_socket(self._socket)

    def data_received(self, data: bytes) -> None:
        self._received(data)

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        if error is None or isinstance(error, ConnectionError):
            self._lost(HungUp("the broker closed the connection"))
        else:
            self._lost(Retry(f"the connection to the broker broke: {explain(error)}"))

    @property
    def unsent(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else 0

    def write(self, data: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(data)

    def hurry(self) -> None:
        """Acknowledge TCP data now: a broker with Nagle on holds its next reply until then."""
        if _QUICKACK and self._transport and not self._transport.is_closing():
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)

    def rest(self) -> None:
        """Stop reading for a moment: waking for each four-byte receipt costs both ends."""
        if self._transport and not self._transport.is_closing() and not self._resting:
            self._resting = True
            self._transport.pause_reading()
            asyncio.get_running_loop().call_later(_REST, self._read_again)

    def _read_again(self) -> None:
        self._resting = False
        if self._transport and not self._transport.is_closing():
            self._transport.resume_reading()

    def abort(self) -> None:
        if self._transport:
            self._transport.abort()


class WebSocketLink(Link):
    async def open(self, address: Address, tls: Tls) -> None:
        from websockets.client import ClientProtocol
        from websockets.typing import Subprotocol
        from websockets.uri import WebSocketURI

        uri = WebSocketURI(address.secure, address.host, address.port, address.path, address.query)
        self._framing = ClientProtocol(uri, subprotocols=[Subprotocol("mqtt")])
        # Its debug lines would show the login and the query.
        self._framing.debug = False
        self._early = b""
        await super().open(address, tls)
        self._framing.send_request(self._framing.connect())
        self._flush()

    def data_received(self, data: bytes) -> None:
        from websockets.frames import DATA_OPCODES, Frame

        framing = self._framing
        framing.receive_data(data)
        events = framing.events_received()
        if fault := framing.handshake_exc:
            self._lost(Retry(f"the WebSocket handshake failed: {fault}; check the url's path"))
            return
        self._flush()
        if self._early and events:
            early, self._early = self._early, b""
            self.write(early)
        frames = [event for event in events if isinstance(event, Frame)]
        if data := b"".join(frame.data for frame in frames if frame.opcode in DATA_OPCODES):
            self._received(data)
        if framing.close_expected():
            self.abort()

    def write(self, data: bytes) -> None:
        state = self._framing.state
        if state is state.CONNECTING:
            self._early += data
        elif state is state.OPEN:
            self._framing.send_binary(data)
            self._flush()

    def _flush(self) -> None:
        if data := b"".join(self._framing.data_to_send()):
            super().write(data)
