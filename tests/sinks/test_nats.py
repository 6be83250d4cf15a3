import asyncio
from contextlib import asynccontextmanager

import jsonschema
import pytest
from pydantic import ValidationError

from relay import Message, Retry, SinkContext
from relay.testing.contract import SinkContract
from relay.testing.messages import make_event, make_messages
from relay_plugins.nats import NatsSink
from tests.support.nats import NatsReceiver
from tests.support.waiting import eventually

DENYING = """authorization {users: [{user: u, password: pass-4711, permissions: {publish: {deny: [
    "relay.gold.NO", 'relay.gold.q"\\金\u200b']}}}]}"""
LOGIN = {"user": "u", "password": "pass-4711"}


@asynccontextmanager
async def opened(server, context=None, **options):
    sink = NatsSink(NatsSink.Options(url=server.url, **options), context)
    try:
        await sink.open()
        yield sink
    finally:
        await sink.close()


def sized(size):
    return Message(make_event(), b"x" * size)


class TestContract(SinkContract):
    immediate = False
    verbatim = True

    @pytest.fixture(autouse=True)
    def destination(self, nats_server, started):
        self.server = nats_server()
        self.receiver = started(NatsReceiver(self.server.url))
        self.freeze_destination = self.server.freeze
        self.thaw_destination = self.server.thaw
        self.break_destination = self.server.kill

    def make_sink(self):
        return NatsSink(NatsSink.Options(url=self.server.url))

    def received(self):
        return self.receiver.payloads

    def restore_destination(self):
        self.server.start()
        self.receiver.start()


async def test_subjects_and_headers_keep_feed_text_as_text(nats_server, started):
    receiver = started(NatsReceiver((server := nats_server()).url))
    batch = make_messages(3, keys=["XAU", None, "a.>\r\nEvil: 1"])
    batch[1].content_type = "text/plain"
    async with opened(server, headers={"Key": "{key|none}"}) as sink:
        await sink.send(batch)
    assert [(message.subject, message.headers) for message in receiver.wait(3)] == [
        ("relay.gold.XAU", {"Key": "XAU"}),
        ("relay.gold._", {"Key": "none", "Content-Type": "text/plain"}),
        ("relay.gold.a____Evil:_1", {"Key": "a.>__Evil: 1"}),
    ]


@pytest.mark.parametrize(("headers", "room"), [({}, 1000), ({"A": "b"}, 1000 - 18)])
async def test_the_size_limit_is_exact_and_counts_headers(nats_server, started, headers, room):
    receiver = started(NatsReceiver((server := nats_server("max_payload: 1000")).url))
    async with opened(server, headers=headers) as sink:
        await sink.send(batch := [sized(room), sized(room + 1), sized(1)])
    assert [len(message.data) for message in receiver.wait(2)] == [room, 1]
    assert "1,001 bytes" in batch[1].rejection


async def test_an_accounts_own_size_limit_counts(nats_server):
    server = nats_server(
        "accounts {A {users: [{user: u, password: pass-4711}], limits {max_payload: 99}}}"
    )
    async with opened(server, **LOGIN) as sink:
        await sink.send([sized(1)])
        await sink.send(batch := [sized(99), sized(100)])
    assert [bool(message.rejection) for message in batch] == [False, True]


async def test_a_lowered_command_limit_costs_only_the_long_subject(nats_server):
    batch = make_messages(3, keys=["a", "k" * 900, "b"])
    async with opened(nats_server("max_control_line: 512")) as sink:
        with pytest.raises(Retry, match="maximum control line"):
            await sink.send(batch)
    assert [message.settled for message in batch] == [False, True, False]
    assert "max_control_line" in batch[1].rejection


async def test_a_denied_subject_alone_is_rejected(nats_server, started):
    receiver = started(NatsReceiver((server := nats_server(DENYING)).url, **LOGIN))
    batch = make_messages(6, keys=["a", "NO", "no", 'q"\\金\u200b', "NO", "b"])
    async with opened(server, **LOGIN) as sink:
        await sink.send(batch)
        await sink.send(after := make_messages(1))
    assert [bool(message.rejection) for message in batch + after] == [0, 1, 0, 1, 1, 0, 0]
    assert "may not publish to relay.gold.NO" in batch[1].rejection
    receiver.wait(4)
    assert [event["key"] for event in receiver.events] == ["a", "no", "b", "XAU-USD-SPOT"]


async def test_a_loss_is_reported_when_idle_and_raised_when_sending(nats_server):
    server, idle, busy = nats_server(), [], []
    async with (
        opened(server, SinkContext("idle", connection_lost=idle.append)),
        opened(server, SinkContext("busy", connection_lost=busy.append)) as sink,
    ):
        server.freeze()
        sending = asyncio.create_task(sink.send(make_messages(1)))
        await asyncio.sleep(0)
        server.kill()
        with pytest.raises(Retry, match=f"lost {server.url}"):
            await sending
        await eventually(lambda: idle)
    assert (len(idle), busy) == (1, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"subject": bad}, "single dots") for bad in ("a..b", "a.", ".a", "", "a b", "a.*", ">")),
        ({"subject": "a" * 5000}, "at most 3,968 bytes"),
        ({"headers": {"a b": "c"}}, "not a header name"),
        ({"headers": {"a": "b\nc"}}, "one line"),
        ({"jetstream": "TICKS"}, "stream: NAME"),
        ({"jetstream": {"create": True}}, "needs the stream's name"),
        ({"jetstream": {"stream": "a.b"}}, "stream's name cannot"),
        ({"jetstream": True, "headers": {"Nats-Msg-Id": "{id}"}}, "set dedupe on the source"),
        ({"jetstream": {"stream": "S", "create": True}, "subject": "{key}.x"}, "fixed word"),
    ],
)
def test_bad_options_say_what_is_wrong(options, message):
    with pytest.raises(ValidationError, match=message):
        NatsSink.Options(url="nats://127.0.0.1", **options)


@pytest.mark.parametrize("jetstream", [True, False, {"stream": "S"}])
def test_the_schema_allows_each_form_of_jetstream(jetstream):
    options = {"url": ["nats://127.0.0.1"], "jetstream": jetstream}
    jsonschema.validate(options, NatsSink.Options.model_json_schema())
    assert bool(NatsSink.Options(**options).jetstream) == bool(jetstream)
