"""Poison messages, bad links and odd brokers: a real broker, behind a proxy that interferes."""

import asyncio
import itertools
import random
from contextlib import asynccontextmanager, suppress

import pytest

from relay import Retry
from relay.testing.messages import make_messages
from tests.support.mqtt import Subscriber, deliver, make_sink, opened
from tests.support.waiting import eventually, free_port

CUT = None


def untouched(data):
    return data


@asynccontextmanager
async def proxy(broker, up=lambda: untouched, down=lambda: untouched):
    """For each connection, `up()` and `down()` make a function that edits a chunk, or cuts."""
    pumps = set()

    async def pump(reader, writer, edit):
        with suppress(OSError):
            while (data := await reader.read(65536)) and (data := edit(data)) is not CUT:
                for piece in data if isinstance(data, list) else [data]:
                    writer.write(piece)
                    await asyncio.sleep(0)
                    await asyncio.sleep(0)
        writer.close()

    async def serve(reader, writer):
        pumps.add(asyncio.current_task())
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", broker.port)
        await asyncio.gather(pump(reader, to_broker, up()), pump(from_broker, writer, down()))

    async with await asyncio.start_server(serve, "127.0.0.1", port := free_port()):
        yield f"mqtt://127.0.0.1:{port}"
        await asyncio.gather(*pumps)


def rejected(messages):
    return [message for message in messages if message.rejection]


async def arrivals(subscriber, count):
    """The first arrival of each payload, once there are `count`."""
    await eventually(lambda: len(set(subscriber.payloads)) >= count)
    return list(dict.fromkeys(subscriber.payloads))


@pytest.mark.parametrize(("qos", "retain"), [(0, False), (1, False), (1, True), (2, False)])
async def test_oversize_on_3_1_1_is_rejected_alone(mosquitto, started, qos, retain):
    broker = mosquitto("max_packet_size 1000")
    subscriber = started(Subscriber(broker.port))
    good, poison = make_messages(60), make_messages(3, data="x" * 3000)
    sent = [poison[0], *good[:30], *poison[1:], *good[30:]]
    await deliver(make_sink(broker.url, version="3.1.1", qos=qos, retain=retain), sent)
    assert rejected(sent) == poison
    assert "each time that it was sent this message" in poison[0].rejection
    assert await arrivals(subscriber, 60) == [message.payload for message in good]


async def test_poison_is_found_where_an_acl_denies_the_probes(mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic relay/#\n")
    broker = mosquitto(f"max_packet_size 1000\nacl_file {tmp_path / 'acl'}")
    sent = make_messages(2) + make_messages(data="x" * 5000) + make_messages(2)
    await deliver(make_sink(broker.url, version="3.1.1"), sent)
    assert rejected(sent) == [sent[2]]
    assert all(message.settled for message in sent)


async def test_poison_is_found_under_tls(mosquitto, certificates):
    port = free_port()
    mosquitto(
        f"max_packet_size 1000\nlistener {port} 127.0.0.1\ncafile {certificates.ca}\n"
        f"certfile {certificates.server_cert}\nkeyfile {certificates.server_key}"
    )
    sent = make_messages(2) + make_messages(data="x" * 100_000) + make_messages(2)
    sink = make_sink(f"mqtts://127.0.0.1:{port}", version="3.1.1", tls={"ca": certificates.ca})
    await deliver(sink, sent)
    assert rejected(sent) == [sent[2]]
    assert all(message.settled for message in sent)


async def test_poison_is_found_on_nats_server(nats_server):
    port = free_port()
    nats_server(f'max_payload: 2000\nmqtt {{listen: "127.0.0.1:{port}"}}')
    sent = make_messages(2) + make_messages(data="x" * 5000) + make_messages(2)
    await deliver(make_sink(f"mqtt://127.0.0.1:{port}"), sent)
    assert rejected(sent) == [sent[2]]
    assert all(message.settled for message in sent)


async def test_a_forbidden_retain_on_3_1_1_is_no_messages_fault(mosquitto):
    sink = make_sink(mosquitto("retain_available false").url, version="3.1.1", retain=True)
    errors = await deliver(sink, sent := make_messages(3), attempts=12)
    assert not any(message.settled for message in sent)
    assert any("allows this qos, retain" in error for error in errors)


def after_bytes(budget):
    def connection():
        left = budget

        def edit(data):
            nonlocal left
            left -= len(data)
            return data if left > 0 else CUT

        return edit

    return connection


def after_chunks(count):
    def connection():
        numbers = itertools.count()
        return lambda data: data if next(numbers) < count else CUT

    return connection


def at_random(chance):
    dice = random.Random(7)
    return lambda: lambda data: CUT if dice.random() < chance else data


@pytest.mark.parametrize(
    "fault",
    [
        {"up": after_chunks(1)},
        {"down": after_chunks(1)},
        {"down": after_chunks(2)},
        {"up": after_bytes(1500)},
        {"up": after_bytes(5000)},
        {"up": at_random(0.5)},
        {"down": at_random(0.4)},
    ],
)
async def test_a_flapping_link_rejects_nothing(mosquitto, started, fault):
    broker = mosquitto()
    subscriber = started(Subscriber(broker.port))
    sent = make_messages(20) + make_messages(data="x" * 3000) + make_messages(20)
    async with proxy(broker, **fault) as url:
        errors = await deliver(sink := make_sink(url, version="3.1.1"), sent, attempts=15)
    assert errors
    await deliver(make_sink(broker.url, sink.context), sent)
    assert not rejected(sent)
    assert await arrivals(subscriber, len(sent)) == [message.payload for message in sent]


@pytest.mark.parametrize("chunks", [2, 3, 18, 19, 20, 35, 51])
async def test_a_link_that_cuts_at_a_fixed_point_cannot_frame_a_message(mosquitto, chunks):
    # Two early cuts put the message on trial, and later ones may fall on the message itself.
    links = itertools.chain([after_chunks(1)] * 2, itertools.repeat(after_chunks(chunks)))
    async with proxy(mosquitto(), up=lambda: next(links)()) as url:
        await deliver(make_sink(url, version="3.1.1"), sent := make_messages())
    assert sent[0].settled
    assert not rejected(sent)


async def test_a_broker_that_keeps_dying_under_one_message_rejects_nothing(mosquitto):
    broker = mosquitto()
    sink, sent = make_sink(broker.url, version="3.1.1"), make_messages()
    for _ in range(5):
        await sink.open()
        broker.freeze()
        sending = asyncio.create_task(sink.send(sent))
        await asyncio.sleep(0)
        broker.kill()
        with pytest.raises(Retry):
            await sending
        await sink.close()
        broker.start()
    assert await deliver(sink, sent) == []
    assert not rejected(sent)


def answering(reason):
    """Puts a reason in place of mosquitto's `no matching subscribers`."""
    return lambda: lambda data: data[:4] + bytes([reason]) if data[:2] == b"\x40\x03" else data


@pytest.mark.parametrize(("reason", "said"), [(0x97, "quota exceeded"), (0x80, "unspecified")])
async def test_a_broker_that_refuses_everything_for_now_rejects_nothing(mosquitto, reason, said):
    async with proxy(mosquitto(), down=answering(reason)) as url:
        errors = await deliver(make_sink(url), sent := make_messages(), attempts=8)
    assert not sent[0].settled
    assert all(said in error for error in errors)


async def test_replies_that_come_a_byte_at_a_time(mosquitto):
    def trickle(data):
        return [bytes([byte]) for byte in data]

    async with proxy(mosquitto(), down=lambda: trickle) as url:
        assert await deliver(make_sink(url, qos=2), sent := make_messages(30)) == []
    assert all(message.settled for message in sent)


@pytest.mark.parametrize("reply", [b"\x40\x00", b"\x40\xff\xff\xff\xff\x01", b"\xf0\x00"])
async def test_a_malformed_reply_is_a_fault_of_the_broker(mosquitto, reply):
    async with proxy(mosquitto(), down=lambda: lambda d: d if d[0] == 0x20 else reply) as url:
        errors = await deliver(make_sink(url), sent := make_messages(), attempts=1)
    assert "malformed packet" in errors[0]
    assert not sent[0].settled


async def test_it_falls_back_when_a_broker_hangs_up_on_version_5(mosquitto):
    async with proxy(mosquitto(), up=lambda: lambda d: CUT if b"MQTT\x05" in d else d) as url:
        assert await deliver(make_sink(url), sent := make_messages()) == []
    assert sent[0].settled


async def test_one_dropped_handshake_does_not_cost_version_5(mosquitto, started):
    broker = mosquitto()
    subscriber = started(Subscriber(broker.port))
    edits = itertools.chain([lambda data: CUT], itertools.repeat(untouched))
    async with proxy(broker, up=lambda: next(edits)) as url, opened(url) as sink:
        await sink.send(make_messages())
    assert subscriber.wait(1)[0].properties.ContentType == "application/json"
