import asyncio
import threading
import time

import pytest

from relay import Fatal, Item, Reject, Retry
from relay.journal.dead_letters import Which
from relay.pipeline.batch_size import BatchSize
from tests.support.pipeline import QUICK, Downstream, Upstream, pipeline, tick
from tests.support.waiting import eventually


def ticks(count):
    return [tick(number) for number in range(1, count + 1)]


async def dead(running):
    return [(each.event.seq, each.reason) for each in await running.journal.dead.read(Which(), 99)]


async def test_a_dead_sink_keeps_its_events_and_delays_no_other(tmp_path):
    feed, good, bad = Upstream(), Downstream(), Downstream()
    bad.down = True
    async with pipeline(tmp_path, feed=feed, good=good, bad=bad) as running:
        await feed.do(ticks(5000), ticks(5000))
        await running.wait("good", delivered=10_000, lag=0)
        report = await running.wait("bad", state="backoff", lag=10_000, position=0)
        assert report["error"] == "connection refused"
        assert bad.calls[:4] == ["open", "close", "open", "close"]
        bad.down = False
        await running.wait("bad", state="live", error=None, lag=0)
        assert bad.seqs == good.seqs == list(range(1, 10_001))


async def test_a_sink_can_say_how_far_it_got(tmp_path):
    async def half(messages):
        if len(out.batches) == 1:
            messages[0].ack()
            messages[2].ack()
            raise RuntimeError("cut")

    feed, out = Upstream(), Downstream(half)
    async with pipeline(tmp_path, feed=feed, out=out):
        await feed.do(ticks(4))
        await out.wait(4)
        assert out.batches == [[1, 2, 3, 4], [2, 4]]


async def test_acknowledgements_out_of_order_survive_a_restart(tmp_path):
    async def second_only(messages):
        messages[1].ack()
        raise Fatal("gone")

    feed, out = Upstream(), Downstream(second_only)
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(3))
        await running.wait("out", state="failed", error="gone", lag=2)
    out.on_send = None
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await running.wait("out", lag=0)
    assert out.seqs == [2, 1, 3]


async def marks(messages):
    for message in messages:
        if message.event.seq == 5:
            message.reject("poison")


async def names(messages):
    for message in messages:
        if message.event.seq == 5:
            raise Reject("poison", message)


async def does_not_name(messages):
    if any(message.event.seq == 5 for message in messages):
        raise Reject("poison")


@pytest.mark.parametrize("on_send", [marks, names, does_not_name])
async def test_a_poison_message_goes_alone_to_the_dead_letters(tmp_path, on_send):
    feed, out = Upstream(), Downstream(on_send)
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(20))
        await running.wait("out", state="live", lag=0, dead=1, delivered=19, retries=0)
        assert out.seqs == [seq for seq in range(1, 21) if seq != 5]
        assert await dead(running) == [(5, "poison")]

        await running.commands.dead_retry(None, None)
        await eventually(lambda: out.batches[-1] == [5])
        await running.wait("out", lag=0, dead=1)
        out.on_send = None
        await running.journal.sync()
        await running.commands.dead_retry("out", None)
        await running.wait("out", dead=0, delivered=20)
        assert out.seqs[-1] == 5


async def test_an_event_that_cannot_be_encoded_blocks_nothing(tmp_path):
    deep = []
    for _ in range(300):
        deep = [deep]
    feed, out = Upstream(), Downstream(body="{data.price}")
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick(1), Item(deep), tick(3)])
        await running.wait("out", lag=0, dead=1)
        assert [message.payload for message in out.messages] == [b"1", b"3"]
        assert "nested" in (await dead(running))[0][1]


async def test_a_send_that_hangs_is_timed_out_and_repeated(tmp_path):
    async def hang_once(messages):
        if len(out.batches) == 1:
            await asyncio.Event().wait()

    feed, out = Upstream(), Downstream(hang_once, send_timeout="50ms")
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(2))
        await running.wait("out", delivered=2, state="live")
        assert out.calls[:5] == ["open", "send", "close", "open", "send"]
        assert out.seqs == [1, 2]


async def test_a_blocking_call_that_hangs_stalls_nothing_and_is_left_behind(tmp_path):
    release, threads = threading.Event(), []

    def blocking():
        threads.append(threading.current_thread())
        if len(threads) == 1:
            release.wait()

    async def send(messages):
        await out.sink.run_blocking(blocking)

    feed, out = Upstream(), Downstream(send, send_timeout="500ms")
    async with pipeline(tmp_path, feed=feed, out=out):
        await feed.do(ticks(1))
        await out.wait(1)
        await feed.do(ticks(1))
        await out.wait(2)
    release.set()
    assert threads[0] is not threads[-1]
    assert threads[-2] is threads[-1] is not threading.current_thread()


@pytest.mark.parametrize("error", [SystemExit(3), asyncio.CancelledError(), ValueError("x")])
async def test_whatever_a_sink_raises_means_retry(tmp_path, error):
    async def fail_once(messages):
        if len(out.batches) == 1:
            raise error

    feed, out = Upstream(), Downstream(fail_once)
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(1))
        await running.wait("out", delivered=1, retries=1)


async def test_retry_after_is_obeyed_and_shown(tmp_path):
    async def busy(messages):
        raise Retry("busy", after=600)

    feed, out = Upstream(), Downstream(busy)
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(1))
        assert (await running.wait("out", state="backoff", error="busy"))["retry_in"] > 500


async def test_giving_up_makes_dead_letters_and_the_sink_goes_on(tmp_path):
    feed, out = Upstream(), Downstream(retry={**QUICK, "give_up_after": "100ms"})
    out.down = True
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(2))
        await running.wait("out", dead=2, lag=0)
        assert (await dead(running))[0] == (1, "gave up after 100ms: connection refused")
        out.down = False
        await running.wait("out", state="live")
        await feed.do(ticks(1))
        await out.wait(1)
        assert out.seqs == [3]


async def test_a_connection_lost_while_idle_is_reopened(tmp_path):
    out = Downstream()
    async with pipeline(tmp_path, feed=Upstream(), out=out) as running:
        await running.wait("out", state="live")
        out.sink.context.connection_lost(Retry("gone"))
        await running.wait("out", state="live", retries=1)
        assert out.calls == ["open", "close", "open"]


async def test_a_batch_waits_to_fill_but_not_at_a_stop(tmp_path):
    feed, out = Upstream(), Downstream(attributes={"batch_fill": 3, "batch_wait": 3600})
    async with pipeline(tmp_path, feed=feed, out=out):
        await feed.do(ticks(1), ticks(1), ticks(2))
        await out.wait(3)
    assert out.batches == [[1, 2, 3], [4]]


async def test_a_batch_that_does_not_fill_goes_after_its_wait(tmp_path):
    feed, out = Upstream(), Downstream(attributes={"batch_fill": 3, "batch_wait": 0.2})
    async with pipeline(tmp_path, feed=feed, out=out):
        began = time.monotonic()
        await feed.do(ticks(2))
        await out.wait(2)
        assert time.monotonic() - began >= 0.19


async def test_a_sink_hears_of_the_sources_that_it_selects(tmp_path):
    heard = []

    async def sources_changed(self, states):
        heard.append(states)

    feed = Upstream()
    out = Downstream(attributes={"sources_changed": sources_changed}, **{"from": "feed"})
    async with pipeline(tmp_path, feed=feed, other=Upstream(), out=out):
        await eventually(lambda: heard[-1:] == [{"feed": "live"}])
        await feed.do(Fatal("no"))
        await eventually(lambda: heard[-1] == {"feed": "failed"})


async def test_start_decides_only_where_a_new_sink_begins(tmp_path):
    feed, new, oldest = Upstream(), Downstream(), Downstream(start="oldest")
    async with pipeline(tmp_path, feed=feed):
        await feed.do(ticks(2))
    new.down = True
    async with pipeline(tmp_path, feed=feed, new=new, oldest=oldest):
        await feed.do(ticks(1))
    new.down = False
    async with pipeline(tmp_path, feed=feed, new=new, oldest=oldest):
        await new.wait(1)
    assert (new.seqs, oldest.seqs) == ([3], [1, 2, 3])


async def test_a_replay_is_tagged_and_later_events_are_not(tmp_path):
    feed, out = Upstream(), Downstream()
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(3))
        await out.wait(3)
        await running.commands.replay("out", None, 2)
        await feed.do(ticks(1))
        await out.wait(6)
    assert out.seqs == [1, 2, 3, 2, 3, 4]
    assert [bool(message.replay) for message in out.messages] == [0, 0, 0, 1, 1, 0]
    assert out.messages[1].event.id == out.messages[3].event.id


async def test_a_stop_waits_for_the_send_in_flight_and_repeats_nothing(tmp_path):
    async def slow(messages):
        await asyncio.sleep(0.05)

    feed, out = Upstream(), Downstream(slow, attributes={"batch_max": 1})
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(ticks(10))
        await out.wait(1)
        await running.supervisor.sinks["out"].stop()
        assert len(out.seqs) < 10
    async with pipeline(tmp_path, feed=feed, out=out):
        await out.wait(10)
    assert out.batches == [[seq] for seq in range(1, 11)]


def sizes_for(seconds, unit=1):
    size = BatchSize(unit, 4096, send_timeout=60)
    for _ in range(30):
        size.sent(size.limit, seconds(size.limit))
    return size.limit


def test_the_batch_size_suits_the_destination():
    assert sizes_for(lambda count: count * 1e-5) == 4096
    assert sizes_for(lambda count: 3.0) == 4096
    assert sizes_for(lambda count: count * 0.1) <= 32
    assert sizes_for(lambda count: count * 1e-5, unit=100) == 4000


async def test_dead_letters_do_not_hold_a_sink_to_the_commit_interval(tmp_path):
    feed, out = Upstream(), Downstream(marks, attributes={"batch_max": 5})
    async with pipeline(tmp_path, {"commit_interval": "1h"}, feed=feed, out=out) as running:
        feed.steps.put_nowait(ticks(20))
        await running.wait("feed", events=20)
        await running.journal.sync(now=True)
        await out.wait(19)
    assert running.journal.dead.counts == {"out": 1}
