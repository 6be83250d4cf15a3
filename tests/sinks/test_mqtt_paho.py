"""These fail when paho changes a private name that the codec leans on."""

import inspect
from types import SimpleNamespace

import pytest
from paho.mqtt.client import Client

from relay_plugins.mqtt_paho import Codec, Login, event_properties, reason_text

LOGIN = Login("c", None, None, 60, None, 0)


@pytest.mark.parametrize(
    ("method", "parameters"),
    [
        ("_create_socket", ""),
        ("_mid_generate", ""),
        ("_packet_queue", "command packet mid qos info"),
        ("_send_pingreq", ""),
        ("_send_publish", "mid topic payload qos retain dup info properties"),
        ("_send_pubrel", "mid"),
    ],
)
def test_private_methods_keep_their_signatures(method, parameters):
    assert list(inspect.signature(getattr(Client, method)).parameters)[1:] == parameters.split()


def test_packets_collect_in_order_without_a_socket():
    codec = Codec(LOGIN, v5=True)
    packed = event_properties("a/b", 5, 2) + b"xy"
    assert codec.encode_publish(b"t", b"hi", 2, True, SimpleNamespace(pack=lambda: packed)) == 1
    codec.encode_release(1)
    codec.encode_ping()
    assert bytes(codec.outgoing) == (
        b"\x10\x0e\x00\x04MQTT\x05\x02\x00\x3c\x00\x00\x01c"
        b"\x35\x1c\x00\x01t\x00\x01\x14\x02\x00\x00\x00\x05\x03\x00\x03a/b\x26\x00\x02id\x00\x02xyhi"
        b"\x62\x02\x00\x01"
        b"\xc0\x00"
    )


def test_packets_are_decoded_without_a_socket():
    heard = []
    codec = Codec(LOGIN, v5=True, heard=lambda *message: heard.append(message))
    assert codec.decode(b"\x20\x06\x00\x00\x03\x21\x00\x07")
    assert codec.announced.ReceiveMaximum == 7
    assert codec.decode(b"\x31\x06\x00\x01t\x00hi")
    assert heard == [("t", b"hi", True)]


@pytest.mark.parametrize(
    ("reason", "text"),
    [
        (b"\x87", "not authorized"),
        (b"\x95\x00", "packet too large"),
        (b"\x83\x07\x1f\x00\x04full", "implementation specific error (full)"),
        (b"\xfe\xff", "reason 0xfe"),
    ],
)
def test_reasons_in_words(reason, text):
    assert reason_text(reason) == text
