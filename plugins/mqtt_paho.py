"""paho as a codec with no I/O. Every use of paho's private names is in this file.

paho's own loop and outgoing queue lose messages: they ignore Receive Maximum and PUBREC reasons,
drop at 65,535 messages, and fail on descriptors above 1023. So paho encodes every packet and
decodes all but acknowledgements, for which it would build two costly objects each.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode


@dataclass(frozen=True)
class Login:
    client_id: str
    username: str | None
    password: str | None
    keepalive: int
    will_topic: str | None
    will_qos: int


class PackedProperties(Protocol):
    def pack(self) -> bytes: ...


class _Inbox:
    """Stands in for the socket that paho reads."""

    data = b""

    def recv(self, size: int) -> bytes:
        if not self.data:
            raise BlockingIOError
        taken, self.data = self.data[:size], self.data[size:]
        return taken

    def setblocking(self, blocking: bool) -> None:
        pass

    def close(self) -> None:
        pass


class Codec(Client):
    """One connection's packets. Encoded ones collect in `outgoing`, starting with CONNECT."""

    def __init__(
        self, login: Login, v5: bool, heard: Callable[[str, bytes, bool], None] | None = None
    ) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2,
            login.client_id,
            protocol=MQTTProtocolVersion.MQTTv5 if v5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
        )
        self.outgoing = bytearray()
        self.announced: Properties | None = None
        """What the broker said of itself in CONNACK."""
        self._inbox = _Inbox()

        def connected(_: Client, __: Any, flags: Any, reason: Any, said: Properties | None) -> None:
            self.announced = said

        def received(_: Client, __: Any, message: MQTTMessage) -> None:
            if heard:
                heard(message.topic, bytes(message.payload), bool(message.retain))

        self.on_connect = connected
        self.on_message = received
        if login.username is not None:
            self.username_pw_set(login.username, login.password)
        if login.will_topic:
            self.will_set(login.will_topic, "offline", login.will_qos, retain=True)
        self.connect("unused", keepalive=login.keepalive)

    def decode(self, packet: bytes) -> bool:
        """Handle one whole packet, and say whether it was well formed."""
        self._inbox.data = packet
        return self.loop_read() == MQTTErrorCode.MQTT_ERR_SUCCESS

    def encode_publish(
        self, topic: bytes, payload: bytes, qos: int, retain: bool, properties: PackedProperties
    ) -> int:
        """Returns the packet id."""
        packet_id = self._mid_generate()
        self._send_publish(packet_id, topic, payload, qos, retain, False, None, properties)  # type: ignore[arg-type]
        return packet_id

    def encode_release(self, packet_id: int) -> None:
        self._send_pubrel(packet_id)

    def encode_ping(self) -> None:
        self._send_pingreq()

    def _create_socket(self) -> Any:
        return self._inbox

    def _packet_queue(
        self, command: int, packet: bytes | bytearray, mid: int, qos: int, info: Any = None
    ) -> MQTTErrorCode:
        self.outgoing += packet
        return MQTTErrorCode.MQTT_ERR_SUCCESS


def event_properties(content_type: str, expiry: int | None, id_length: int) -> bytes:
    """A PUBLISH's packed properties, up to the value of the last one: the user property `id`."""
    properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    properties.ContentType = content_type
    if expiry is not None:
        properties.MessageExpiryInterval = expiry
    properties.UserProperty = ("id", "0" * id_length)
    packed = bytes(properties.pack())  # type: ignore[no-untyped-call]
    return packed[: len(packed) - id_length]


def reason_text(reason: bytes) -> str:
    """A v5 reason code in words, with the broker's own if the properties after it have any."""
    text = f"reason 0x{reason[0]:02x}"
    # Brokers use codes in packets that the standard does not list them for.
    for packet_type in (PacketTypes.PUBACK, PacketTypes.DISCONNECT, PacketTypes.CONNACK):
        with suppress(KeyError, ValueError):
            text = str(ReasonCode(packet_type, identifier=reason[0])).lower()
            break
    with suppress(Exception):  # absent or malformed; the code says enough
        properties: Any = Properties(PacketTypes.DISCONNECT)  # type: ignore[no-untyped-call]
        properties.unpack(reason[1:])
        text += f" ({properties.ReasonString})"
    return text
