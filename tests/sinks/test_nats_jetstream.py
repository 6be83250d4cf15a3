import asyncio
from contextlib import suppress

import nats.errors
import pytest

from relay import Message, Retry, SinkContext
from relay.testing.contract import SinkContract
from relay.testing.messages import make_messages
from relay_plugins import nats_jetstream
from relay_plugins.nats import NatsSink
from tests.sinks.test_nats import LOGIN, opened, sized
from tests.support.nats import NatsReceiver, stream_messages
from tests.support.waiting import free_port, wait_for

CREATE = {"stream": "S", "create": True}


def payloads(messages):
    return [message.payload for message in messages]


def stored(admin, stream="S"):
    return [message.data for message in admin.stored(stream)]


def permitting(permissions):
    return (
        "no_auth_user: admin\nauthorization {users: [{user: admin, password: admin},"
        f"{{user: u, password: pass-4711, permissions: {{{permissions}}}}}]}}"
    )


@pytest.fixture
def admin(nats_server, started):
    """Starts a server, and returns a client whose `url` is that server's."""
    return lambda config="": started(NatsReceiver(nats_server(config).url, None))


class TestContract(SinkContract):
    verbatim = True

    @pytest.fixture(autouse=True)
    def destination(self, nats_server):
        self.server = nats_server()
        self.freeze_destination = self.server.freeze
        self.thaw_destination = self.server.thaw
        self.break_destination = self.server.kill
        self.restore_destination = self.server.start

    def make_sink(self):
        return NatsSink(NatsSink.Options(url=self.server.url, jetstream=CREATE))

    def received(self):
        return [message.data for message in stream_messages(self.server.url, "S")]


async def test_a_created_stream_takes_what_the_template_gives(admin):
    async with opened(server := admin(), jetstream=CREATE, subject="t.{source}-x.{key}.v1"):
        assert server.jetstream("stream_info", "S").config.subjects == ["t.*.*.v1"]


async def test_repeats_are_dropped_across_nodes_but_not_across_sinks_or_replays(admin):
    server, batch = admin(), make_messages(20)

    async def send(context, replay=""):
        async with opened(server, context, jetstream=CREATE) as sink:
            await sink.send([Message(each.event, each.payload, replay=replay) for each in batch])
        return server.count("S")

    assert await send(SinkContext("bus", instance="1", node="a")) == 20
    batch += make_messages(5)
    assert await send(SinkContext("bus", instance="2", node="b")) == 25
    assert await send(SinkContext("other")) == 50
    assert await send(SinkContext("bus"), replay="r1") == 75
    assert server.stored("S")[0].headers["Nats-Msg-Id"] == f"{batch[0].event.id}:bus"


async def test_a_batch_takes_few_round_trips(admin):
    async with opened(server := admin(), jetstream=CREATE) as sink:
        write, writes = sink._connection.write, []
        sink._connection.write = lambda commands: writes.append(1) or write(commands)
        await sink.send(batch := make_messages(2000))
    assert len(writes) < 10
    assert stored(server) == payloads(batch)


async def test_nothing_overtakes_a_message_that_a_full_stream_refuses(admin):
    (server := admin()).add_stream("S", max_bytes=20_000, discard="new")
    batch = [*make_messages(20), sized(19_000), *make_messages(5)]
    async with opened(server, jetstream=True) as sink:
        with pytest.raises(Retry, match="stream S refused the message: maximum bytes"):
            await sink.send(batch)
        assert [message.settled for message in batch] == [True] * 20 + [False] * 6
        server.jetstream("update_stream", name="S", subjects=["relay.>"])
        await sink.send(batch[20:])
    assert stored(server) == payloads(batch)


async def test_nothing_overtakes_a_subject_that_no_stream_takes(admin):
    (server := admin()).add_stream("S", ["relay.gold.a"])
    batch = make_messages(6, keys=["a", "a", "a", "b", "a", "a"])
    async with opened(server, jetstream=True) as sink:
        with pytest.raises(Retry, match=r"no stream takes the subject relay\.gold\.b"):
            await sink.send(batch)
    assert stored(server) == payloads(batch[:3])


async def test_two_writers_share_a_stream_and_each_keeps_its_order(admin):
    (server := admin()).add_stream("S")
    batches = {name: make_messages(500, source=name) for name in "ab"}

    async def send(name):
        async with opened(server, SinkContext(name), jetstream=True) as sink:
            await sink.send(batches[name])

    await asyncio.gather(*map(send, batches))
    arrived = server.stored("S")
    for name, batch in batches.items():
        assert [each.data for each in arrived if f".{name}." in each.subject] == payloads(batch)


async def test_one_sink_feeds_two_streams(admin):
    server = admin()
    for name in "ab":
        server.add_stream(name, [f"relay.gold.{name}"])
    async with opened(server, jetstream=True) as sink:
        await sink.send(batch := make_messages(40, keys="ab"))
    assert stored(server, "a") + stored(server, "b") == payloads(batch[::2] + batch[1::2])


@pytest.mark.parametrize(
    ("config", "limits"), [("max_payload: 1000", {}), ("", {"max_msg_size": 1000})]
)
async def test_only_a_message_that_is_too_large_by_itself_is_rejected(admin, config, limits):
    (server := admin(config)).add_stream("S", **limits)
    room = 1000 - len(f"NATS/1.0\r\nNats-Msg-Id: {sized(0).event.id}:nats\r\n\r\n")
    batch = [sized(size) for size in (1, 2, room, 3, room + 1, 4)]
    async with opened(server, jetstream=True) as sink:
        await sink.send(batch)
    assert [len(payload) for payload in stored(server)] == [1, 2, room, 3, 4]
    assert [bool(message.rejection) for message in batch] == [0, 0, 0, 0, 1, 0]


async def test_a_user_who_may_only_publish_loses_only_the_denied_subject(admin):
    server = admin(permitting('publish: {allow: "relay.>", deny: "relay.gold.NO"}'))
    server.add_stream("S")
    batch = make_messages(30, keys=["a", "no", "b", "NO", "c"])
    async with opened(server, jetstream={"stream": "S"}, **LOGIN) as sink:
        await sink.send(batch)
    assert [bool(message.rejection) for message in batch] == [0, 0, 0, 1, 0] * 6
    assert stored(server) == payloads(message for message in batch if not message.rejection)


@pytest.mark.parametrize(
    ("permissions", "jetstream", "message"),
    [
        ("", {"stream": "S"}, "S does not exist; create it, or set jetstream.create"),
        ('subscribe: {deny: ">"}', True, "Permissions Violation for Subscription to ._INBOX"),
        ('publish: {deny: "$JS.API.STREAM.CREATE.*"}', CREATE, "may not create the stream S"),
    ],
)
async def test_open_says_what_is_missing(nats_server, permissions, jetstream, message):
    with pytest.raises(Retry, match=message):
        async with opened(nats_server(permitting(permissions)), jetstream=jetstream, **LOGIN):
            pass


async def test_another_stream_than_the_named_one_stores_nothing(admin):
    (server := admin()).add_stream("S", ["elsewhere"])
    server.add_stream("OTHER")
    async with opened(server, jetstream={"stream": "S"}) as sink:
        with pytest.raises(Retry, match="expected stream does not match"):
            await sink.send(make_messages(1))
    assert server.count("OTHER") == 0


async def test_a_plain_subscriber_is_no_stream(nats_server, started, monkeypatch):
    monkeypatch.setattr(nats_jetstream, "ACK_TIMEOUT", 0.1)
    started(NatsReceiver((server := nats_server()).url))
    async with opened(server, jetstream=True) as sink:
        with pytest.raises(Retry, match="no stream acknowledged"):
            await sink.send(batch := make_messages(2))
    assert not any(message.settled for message in batch)


async def test_a_replicated_stream_is_never_chained(admin):
    ports = [free_port() for _ in range(2)]
    routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports)
    server, _ = (
        admin(f'cluster {{name: c, listen: "127.0.0.1:{port}", routes: [{routes}]}}')
        for port in ports
    )

    def created():
        with suppress(nats.errors.Error):
            return server.jetstream(
                "add_stream", name="S", subjects=["relay.>"], num_replicas=2, timeout=0.3
            )

    wait_for(created)
    batch = make_messages(60)
    for part, jetstream in ((batch[:30], True), (batch[30:], {"window": 16})):
        async with opened(server, jetstream=jetstream) as sink:
            await sink.send(part)
    arrived = server.stored("S")
    assert [message.data for message in arrived] == payloads(batch)
    assert {name for message in arrived for name in message.headers} == {"Nats-Msg-Id"}
