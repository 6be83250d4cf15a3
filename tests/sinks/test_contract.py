"""The contract must fail a sink that breaks it."""

import asyncio
from contextlib import suppress

import pytest

from relay import Reject, Sink
from relay.testing.contract import SinkContract


class ListSink(Sink):
    name = "list"

    def __init__(self):
        super().__init__(Sink.Options())
        self.arrived, self.state = [], "up"

    async def send(self, messages):
        while self.state == "frozen":
            await asyncio.sleep(0.01)
        if self.state == "down":
            raise ConnectionError
        if any(not message.payload for message in messages):
            raise Reject("empty")
        self.arrived += [message.payload for message in messages]


class TestSoundSink(SinkContract):
    verbatim = True

    def setup_method(self):
        self.sink = ListSink()

    def make_sink(self):
        return self.sink

    def received(self):
        return self.sink.arrived

    def break_destination(self):
        self.sink.state = "down"

    def freeze_destination(self):
        self.sink.state = "frozen"

    def restore_destination(self):
        self.sink.state = "up"

    thaw_destination = restore_destination


async def reorders(send, messages):
    await send(messages[::-1])


async def drops(send, messages):
    await send(messages[:100])


async def repeats(send, messages):
    await send([*messages, messages[0]])


async def hides_failures(send, messages):
    with suppress(ConnectionError):
        await send(messages)


async def acknowledges_early(send, messages):
    for message in messages:
        message.ack()
    await send(messages)


async def rejects_in_an_outage(send, messages):
    try:
        await send(messages)
    except ConnectionError:
        raise Reject("down") from None


async def swallows_cancellation(send, messages):
    with suppress(asyncio.CancelledError):
        await send(messages)


@pytest.mark.parametrize(
    ("flaw", "test", "complaint"),
    [
        (reorders, SinkContract.test_messages_arrive_once_and_in_order, "out of order"),
        (drops, SinkContract.test_messages_arrive_once_and_in_order, "50 of 153"),
        (repeats, SinkContract.test_messages_arrive_once_and_in_order, "more than once"),
        (hides_failures, SinkContract.test_it_starts_while_the_destination_is_down, "returned"),
        (acknowledges_early, SinkContract.test_it_starts_while_the_destination_is_down, "settled"),
        (
            rejects_in_an_outage,
            SinkContract.test_it_starts_while_the_destination_is_down,
            "retried",
        ),
        (
            swallows_cancellation,
            SinkContract.test_a_frozen_destination_acknowledges_nothing_and_traps_nobody,
            "cancellation",
        ),
    ],
)
def test_a_flaw_is_caught(flaw, test, complaint):
    contract = TestSoundSink()
    contract.setup_method()
    send = contract.sink.send
    contract.sink.send = lambda messages: flaw(send, messages)
    with pytest.raises((AssertionError, pytest.fail.Exception), match=complaint):
        test(contract)
