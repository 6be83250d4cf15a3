"""The sink against real brokers: options, logins, transports, limits and the status topic."""

import asyncio
import os
import resource
import subprocess
import sys

import pytest
from pydantic import ValidationError

from relay import Message, Retry, SinkContext, explain
from relay.testing.messages import make_event, make_messages
from tests.support.brokers import require
from tests.support.mqtt import Subscriber, deliver, make_sink, opened, retained
from tests.support.waiting import eventually, free_port

URL = "mqtt://127.0.0.1:1"


def payloads(messages):
    return [message.payload for message in messages]


async def refusal(url, **options):
    with pytest.raises(Retry) as raised:
        async with opened(url, **options):
            pass
    return explain(raised.value)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"url": "localhost:1883"}, "like mqtt://host:1883"),
        ({"url": "mqtt://user:hunter/22@host"}, "percent-encode"),
        ({"url": "mqtt://host/prices"}, "set the topic in `topic`"),
        ({"topic": "prices/#"}, "wildcards"),
        ({"topic": "a/+/{key}"}, "wildcards"),
        ({"topic": ""}, "cannot be empty"),
        ({"topic": "a\x01b"}, "U+0001"),
        ({"topic": "a\uffff"}, "U+FFFF"),
        ({"topic": "a/" * 201 + "a"}, "at most 201 levels"),
        ({"status_topic": "a/#"}, "wildcards"),
        ({"home_assistant": {"prefix": "#"}}, "wildcards"),
        ({"qos": 3}, "less than or equal to 2"),
        ({"version": 4}, "'5' or '3.1.1'"),
        ({"password": "hunter22"}, "needs a username"),
        ({"tls": {"verify": False}}, "use mqtts://"),
        ({"version": "3.1.1", "message_expiry": "1m"}, "needs version: 5"),
        ({"keepalive": "1d"}, "65535"),
    ],
)
def test_a_bad_option_is_refused_at_load(options, said):
    with pytest.raises(ValidationError) as raised:
        make_sink(**{"url": URL, **options})
    assert said in str(raised.value)
    assert "hunter" not in str(raised.value)


@pytest.mark.parametrize("version", [5, 5.0, "5", "5.0"])
def test_version_5_as_people_write_it(version):
    assert make_sink(URL, version=version).options.version == "5"


def test_loading_the_plugin_does_not_import_paho():
    code = "import sys, relay_plugins.mqtt; sys.exit('paho' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_default_client_ids_are_stable_unique_and_short():
    places = [("a-long-sink-name", "i"), ("a-long-sink-too", "i"), ("a-long-sink-name", "j")]
    places += [("a-long-sink-name", "i", "edge-1")]
    ids = [make_sink(URL, SinkContext(*place)).client_id for place in places * 2]
    assert ids[:4] == ids[4:]
    assert len(set(ids)) == 4
    assert max(map(len, ids)) <= 23


async def test_nodes_with_one_config_do_not_collide(mosquitto):
    broker = mosquitto()
    options = {"client_id": "shared", "status_topic": "up"}
    async with opened(broker.url, SinkContext("s", node="a"), **options) as first:
        async with opened(broker.url, SinkContext("s", node="b"), **options) as second:
            await first.send(make_messages())
        assert (first.client_id, second.client_id) == ("shared-a", "shared-b")
        assert retained(broker.port) == {"up/a": b"online", "up/b": b"offline"}


async def test_v5_carries_content_type_expiry_and_id(mosquitto, started):
    broker = mosquitto()
    subscriber = started(Subscriber(broker.port))
    sent = [
        Message(make_event(id="short"), b"{}"),
        Message(make_event(id="i" * 200, key="a/b#"), b"hello", "text/plain"),
    ]
    async with opened(broker.url, message_expiry="1h", retain=True) as sink:
        await sink.send(sent)
    for message, got in zip(sent, subscriber.wait(2), strict=True):
        assert got.properties.UserProperty == [("id", message.event.id)]
        assert got.properties.ContentType == message.content_type
        assert 3500 < got.properties.MessageExpiryInterval <= 3600
    assert retained(broker.port) == {"relay/gold/XAU-USD-SPOT": b"{}", "relay/gold/a_b_": b"hello"}


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_it_falls_back_to_3_1_1(nats_server, started, qos):
    port = free_port()
    nats_server(f'mqtt {{listen: "127.0.0.1:{port}"}}')
    subscriber = started(Subscriber(port, v5=False, qos=0))
    async with opened(f"mqtt://127.0.0.1:{port}", qos=qos) as sink:
        await sink.send(sent := make_messages(30))
    assert payloads(subscriber.wait(30)) == payloads(sent)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_qos_2_stays_within_the_brokers_window(mosquitto, started, version):
    broker = mosquitto("max_inflight_messages 3")
    subscriber = started(Subscriber(broker.port, qos=0))
    async with opened(broker.url, qos=2, version=version) as sink:
        await sink.send(sent := make_messages(100))
    assert payloads(subscriber.wait(100)) == payloads(sent)


async def test_packet_ids_wrap_around_with_nothing_dropped(mosquitto):
    event = make_event()
    sent = [Message(event, b"1") for _ in range(66_000)]
    async with opened(mosquitto().url, version="3.1.1") as sink:
        await sink.send(sent)
    assert all(message.settled and not message.rejection for message in sent)


@pytest.mark.parametrize("qos", [0, 1])
async def test_an_announced_size_limit_holds_to_the_byte(mosquitto, started, qos):
    broker = mosquitto("max_packet_size 1000")
    subscriber = started(Subscriber(broker.port))
    # The fixed header, the topic, the packet id, and the properties.
    room = 1000 - (3 + 3 + 2 * qos + 1 + 19 + 8)
    sent = [Message(make_event(id="i"), b"x" * size) for size in (room, room + 1, 1)]
    async with opened(broker.url, topic="t", qos=qos) as sink:
        await sink.send(sent)
    assert [message.rejection for message in sent] == [
        None,
        "too large: the MQTT packet has 1,001 bytes, and the broker takes 1,000",
        None,
    ]
    assert payloads(subscriber.wait(2)) == payloads(sent[::2])


@pytest.mark.parametrize(
    ("config", "options"),
    [
        ("message_size_limit 1000", {}),
        ("max_packet_size 1000", {"version": "3.1.1", "max_packet_size": 1000}),
    ],
)
async def test_limits_that_are_not_announced(mosquitto, config, options):
    sent = [Message(make_event(), b"x" * size) for size in (1, 2000, 1)]
    assert len(await deliver(make_sink(mosquitto(config).url, **options), sent)) <= 1
    assert ["too large" in (message.rejection or "") for message in sent] == [False, True, False]


async def test_the_deepest_topic_passes_and_an_overlong_one_is_rejected(mosquitto):
    sent = make_messages(3, keys=["a", "é" * 40_000, "\x00\uffff"])
    async with opened(mosquitto().url, topic="a/" * 200 + "{key}") as sink:
        await sink.send(sent)
    reasons = [message.rejection for message in sent]
    assert reasons == [None, "the topic has 80,400 bytes, and MQTT allows 65,535", None]


@pytest.mark.parametrize("qos", [1, 2])
async def test_an_acl_denial_rejects_that_message_alone(mosquitto, started, tmp_path, qos):
    (tmp_path / "acl").write_text("topic relay/gold/open\n")
    broker = mosquitto(f"acl_file {tmp_path / 'acl'}")
    subscriber = started(Subscriber(broker.port))
    sent = make_messages(100, keys=["open", "shut"])
    # mosquitto may hang up after each denial, which must not cost a backoff each.
    assert len(await deliver(make_sink(broker.url, qos=qos), sent)) <= 1
    await eventually(lambda: sent[-2].payload in subscriber.payloads)
    assert list(dict.fromkeys(subscriber.payloads)) == payloads(sent[::2])
    assert {message.rejection for message in sent[::2]} == {None}
    assert {message.rejection for message in sent[1::2]} == {
        "the broker refused a message to relay/gold/shut: not authorized"
    }


@pytest.mark.parametrize(("version", "qos"), [("5", 1), ("5", 0), ("3.1.1", 1)])
@pytest.mark.parametrize(
    ("options", "denied"),
    [
        ({"status_topic": "up"}, "to up"),
        ({"status_topic": "relay/up", "home_assistant": True}, "to homeassistant/sensor/"),
        ({"home_assistant": True}, "to homeassistant/relay/"),
    ],
)
async def test_denied_status_and_discovery_topics_do_not_hold_events_up(
    mosquitto, started, tmp_path, caplog, options, denied, version, qos
):
    (tmp_path / "acl").write_text("topic relay/#\n")
    broker = mosquitto(f"acl_file {tmp_path / 'acl'}")
    subscriber = started(Subscriber(broker.port, "relay/gold/#"))
    sink = make_sink(broker.url, version=version, qos=qos, **options)
    errors = await deliver(sink, sent := make_messages(5, data={"price": 1}), attempts=5)
    assert [(message.settled, message.rejection) for message in sent] == [(True, None)] * 5
    assert payloads(subscriber.wait(5)) == payloads(sent)
    if errors or (version, qos) == ("5", 1):  # otherwise this broker denies in silence
        assert denied in caplog.text
    assert all("not authorized" in error or "ACL" in error for error in errors)


async def test_qos_2_is_lowered_to_the_brokers_maximum(mosquitto, started, caplog):
    broker = mosquitto("max_qos 1")
    subscriber = started(Subscriber(broker.port))
    async with opened(broker.url, qos=2) as sink:
        await sink.send(sent := make_messages(2))
    assert payloads(subscriber.wait(2)) == payloads(sent)
    assert "using QoS 1" in caplog.text


@pytest.mark.parametrize(
    ("config", "options", "said"),
    [
        ("max_qos 0", {}, "set qos: 0"),
        ("retain_available false", {"retain": True}, "remove retain: true"),
        ("retain_available false", {"status_topic": "up"}, "keeps no retained messages"),
    ],
)
async def test_a_broker_that_cannot_do_as_asked_keeps_the_events(mosquitto, config, options, said):
    assert said in await refusal(mosquitto(config).url, **options)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_logins(mosquitto, tmp_path, version):
    passwords = tmp_path / "passwords"
    program = require("mosquitto_passwd", "sudo apt-get install mosquitto")
    subprocess.run([program, "-c", "-b", passwords, "me", "p@ss/word"], check=True)
    broker = mosquitto(f"password_file {passwords}", anonymous=False)
    for url, login in [
        (broker.url, {"username": "me", "password": "p@ss/word"}),
        (broker.url.replace("//", "//me:p%40ss%2Fword@"), {}),
    ]:
        async with opened(url, version=version, **login) as sink:
            await sink.send(sent := make_messages())
        assert sent[0].settled
    said = await refusal(broker.url.replace("//", "//me:mistaken@"), version=version)
    assert said == "the broker refused the connection: not authorized; check username and password"
    assert explain(Retry("it was mistaken")) == "it was ***"


async def test_tls_and_client_certificates(mosquitto, started, certificates):
    port = free_port()
    broker = mosquitto(
        f"listener {port} 127.0.0.1\ncafile {certificates.ca}\nrequire_certificate true\n"
        f"certfile {certificates.server_cert}\nkeyfile {certificates.server_key}"
    )
    subscriber = started(Subscriber(broker.port))
    url = f"mqtts://127.0.0.1:{port}"
    identity = {"cert": certificates.client_cert, "key": certificates.client_key}
    async with opened(url, tls={"ca": certificates.ca, **identity}) as sink:
        await sink.send(sent := make_messages(50))
    assert payloads(subscriber.wait(50)) == payloads(sent)
    assert "set tls.ca" in await refusal(url, tls=identity)
    assert "certificate" in (await refusal(url, tls={"ca": certificates.ca})).lower()
    assert "TLS" in await refusal(f"mqtt://127.0.0.1:{port}")
    assert "TLS" in await refusal(f"mqtts://127.0.0.1:{broker.port}")


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_websockets(nats_server, started, certificates, scheme):
    port, web_port = free_port(), free_port()
    files = f'cert_file: "{certificates.server_cert}", key_file: "{certificates.server_key}"'
    security = f"tls {{{files}}}" if scheme == "wss" else "no_tls: true"
    nats_server(
        f'mqtt {{listen: "127.0.0.1:{port}"}}\n'
        f'websocket {{listen: "127.0.0.1:{web_port}", {security}}}'
    )
    subscriber = started(Subscriber(port, v5=False, qos=0))
    tls = {"ca": certificates.ca} if scheme == "wss" else {}
    sent = make_messages(300) + make_messages(data="x" * 200_000)
    async with opened(f"{scheme}://127.0.0.1:{web_port}", tls=tls) as sink:
        await sink.send(sent)
    assert payloads(subscriber.wait(301)) == payloads(sent)


async def test_the_wrong_kind_of_port_is_named(nats_server):
    port = nats_server().port
    assert "does not speak MQTT" in await refusal(f"mqtt://127.0.0.1:{port}")
    assert "WebSocket handshake failed" in await refusal(f"ws://127.0.0.1:{port}")
    port = free_port()
    said = await refusal(f"mqtt://127.0.0.1:{port}")
    assert said == f"cannot connect to 127.0.0.1:{port}: connection refused"


@pytest.mark.parametrize("qos", [0, 1])
async def test_the_status_topic_follows_a_clean_close_and_a_broken_one(mosquitto, started, qos):
    broker = mosquitto()
    subscriber = started(Subscriber(broker.port, "up"))
    async with opened(broker.url, status_topic="up", qos=qos):
        assert retained(broker.port) == {"up": b"online"}
    assert retained(broker.port) == {"up": b"offline"}
    async with opened(broker.url, status_topic="up", qos=qos) as sink:
        sending = asyncio.create_task(sink.send(make_messages()))
        await asyncio.sleep(0)
        sending.cancel()  # which drops the connection with no goodbye
        await asyncio.wait([sending])
        await eventually(lambda: len(subscriber.messages) == 4)
    assert subscriber.payloads == [b"online", b"offline"] * 2
    assert retained(broker.port)["up"] == b"offline"


async def test_close_returns_although_the_broker_is_frozen(mosquitto):
    broker = mosquitto()
    async with opened(broker.url, status_topic="up") as sink:
        broker.freeze()
        await asyncio.wait_for(sink.close(), 10)
    broker.thaw()
    await eventually(lambda: retained(broker.port) == {"up": b"offline"})


@pytest.mark.parametrize(("fault", "said"), [("kill", "closed"), ("freeze", "has not answered")])
async def test_a_break_between_sends_is_reported_once(mosquitto, fault, said):
    broker = mosquitto()
    losses = []
    async with opened(broker.url, SinkContext("s", connection_lost=losses.append), keepalive=1):
        getattr(broker, fault)()
        await eventually(lambda: losses)
    assert [said in str(loss) for loss in losses] == [True]


async def test_a_descriptor_above_1023(mosquitto):
    broker = mosquitto()
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 2048), limits[1]))
    held = [os.open(os.devnull, os.O_RDONLY)]
    try:
        while held[-1] < 1024:
            held.append(os.dup(held[0]))
        async with opened(broker.url) as sink:
            await sink.send(sent := make_messages())
        assert sent[0].settled
    finally:
        for descriptor in held:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
