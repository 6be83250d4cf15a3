import asyncio
import os
import subprocess
import sys
import threading

import pytest

from relay import Fatal
from relay.testing.contract import SinkContract
from relay.testing.messages import make_messages
from relay_plugins.stdout import StdoutSink
from tests.providers.simulators.quantconomy import Quantconomy


def stdout_sink():
    return StdoutSink(StdoutSink.Options())


class TestContract(SinkContract):
    @pytest.fixture(autouse=True)
    def destination(self, capfd):
        self.capture = capfd
        self.output = ""

    def make_sink(self):
        return stdout_sink()

    def received(self):
        self.output += self.capture.readouterr().out
        return self.output.splitlines()

    # Standard output does not come back once it is gone. The tests below cover that and a hang.
    test_nothing_is_settled_while_the_destination_is_down = None
    test_it_starts_while_the_destination_is_down = None
    test_a_frozen_destination_acknowledges_nothing_and_traps_nobody = None


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with open(reading, "rb") as reader, open(writing, "w") as writer:
        yield reader, writer


@pytest.mark.parametrize("blocking", [True, False])
async def test_a_stuck_reader_costs_one_thread_and_gets_each_line_once(pipe, monkeypatch, blocking):
    reader, writer = pipe
    os.set_blocking(writer.fileno(), blocking)
    monkeypatch.setattr(sys, "stdout", writer)
    sink, batch = stdout_sink(), make_messages(2000)
    before = set(threading.enumerate())
    for _ in range(3):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(sink.send(batch), 0.03)
        await sink.close()
        await sink.open()
    assert len(set(threading.enumerate()) - before) == 1
    assert not any(message.settled for message in batch)

    reading = asyncio.create_task(asyncio.to_thread(reader.read))
    batch += make_messages(1)
    await sink.send(batch[:500])
    await sink.send(batch[500:])
    writer.close()
    assert (await reading).splitlines() == [message.payload for message in batch]


async def test_a_reader_that_left_fails_the_sink(pipe, monkeypatch):
    reader, writer = pipe
    monkeypatch.setattr(sys, "stdout", writer)
    reader.close()
    with pytest.raises(Fatal, match="standard output is closed"):
        await stdout_sink().send(make_messages(1))


async def test_a_process_without_stdout_fails_the_sink(monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    with pytest.raises(Fatal, match="standard output is closed"):
        await stdout_sink().open()


def test_a_daemon_whose_output_nobody_reads_serves_other_sinks_and_stops(relay, started):
    feed = started(Quantconomy())
    source = {"type": "quantconomy", "api_key": feed.key, "base_url": feed.base_url}
    sinks = {
        "out": {"type": "stdout", "send_timeout": "100ms"},
        "disk": {"type": "file", "path": "events.jsonl"},
    }
    daemon = relay({"sources": {"feed": source}, "sinks": sinks}).start(stdout=subprocess.PIPE)
    with daemon.process.stdout:
        daemon.wait_live()
        for number in range(20):
            feed.signal(number, signalType="x" * 20_000)
        daemon.wait_status(lambda status: status["sinks"]["disk"]["delivered"] == 20)
        daemon.wait_status(lambda status: "timed out" in (status["sinks"]["out"]["error"] or ""))
        daemon.stop()
    assert len((daemon.folder / "events.jsonl").read_text().splitlines()) == 20
