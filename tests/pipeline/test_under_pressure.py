"""Delivery where features meet: a tight journal, split frames, a commit interval, a full disk."""

import asyncio
import json
import shutil

from relay import Item, Retry
from relay.journal import clock, journal
from relay.journal.dead_letters import Which
from tests.support.pipeline import QUICK, Downstream, Upstream, pipeline, tick
from tests.support.waiting import eventually

SMALL = {"max_size": "512KiB"}
DROPPING = {**SMALL, "when_full": "drop_oldest"}


def bulk(count, price=7):
    return [Item({"price": price, "pad": f"{n}{'.' * 1000}"}, "tick", "XAU") for n in range(count)]


def split_frame(keys, price=0):
    rows = [{"key": f"S{n}", "price": price, "pad": "." * 250} for n in range(keys)]
    raw = json.dumps(rows).encode()
    return [Item(row, "tick", row["key"], raw=raw) for row in rows]


async def reject_all(messages):
    for message in messages:
        message.reject("no")


async def reject_first(messages):
    if messages[0].event.seq == 1:
        messages[0].reject("no")


async def test_a_dead_letter_is_retried_once_under_a_commit_interval(tmp_path):
    feed, out = Upstream(), Downstream(reject_all)
    async with pipeline(tmp_path, {"commit_interval": "200ms"}, feed=feed, out=out) as running:
        await feed.do([tick(1)])
        await running.wait("out", dead=1)
        await running.commands.dead_retry("out", None)
        await feed.do([tick(2)], [tick(3)])
        await running.wait("out", dead=3)
    assert sorted(out.batches) == [[1], [1], [2], [3]]


async def test_a_retried_letter_does_not_wait_for_a_batch_to_fill(tmp_path):
    feed, out = Upstream(), Downstream(reject_first, {"batch_fill": 2, "batch_wait": 3600})
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick(1), tick(2)])
        await running.wait("out", dead=1)
        out.on_send = None
        await running.commands.dead_retry("out", None)
        await running.wait("out", dead=0, delivered=2)


async def test_a_sink_that_rejects_on_a_full_disk_still_frees_it(tmp_path):
    feed, out = Upstream(), Downstream(reject_first)
    out.down = True
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(*[bulk(20)] * 10)

        def fill_disk():
            with running.journal.database.session() as sql:
                sql.execute("PRAGMA max_page_count = 1")  # SQLite raises it to the present size

        await running.journal.call(fill_disk)
        feed.steps.put_nowait(bulk(20))
        await eventually(lambda: running.journal.error)
        out.down = False
        await running.wait("out", delivered=219, dead=1, lag=0)
        assert running.journal.error is None


async def test_no_event_is_pruned_before_its_dead_letter_is_on_disk(tmp_path):
    feed, out = Upstream(), Downstream(reject_all)
    async with pipeline(tmp_path / "a", {"commit_interval": "1h"}, feed=feed, out=out) as running:
        feed.steps.put_nowait([tick(1)])
        await running.wait("feed", events=1)
        await running.journal.sync(now=True)
        await running.wait("out", position=1)
        assert await running.journal.space.free_delivered()
        await running.journal.call(lambda: shutil.copytree(tmp_path / "a", tmp_path / "crashed"))
    async with pipeline(tmp_path / "crashed", feed=feed, out=out) as running:
        await running.wait("out", dead=1, lag=0, skipped=0)


async def test_the_dead_letters_of_a_split_frame_store_it_once(tmp_path):
    feed, out = Upstream(), Downstream(reject_all)
    items = split_frame(300)
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(items)
        await running.wait("out", dead=300)
        assert running.journal.database.used < 700_000
        assert await running.journal.dead.drop(Which(upto=299)) == 299
        [last] = await running.journal.dead.read(Which(), 10)
        assert last.event.raw == items[0].raw
        await running.journal.dead.drop(Which())
        await running.journal.space.free_delivered()
        assert running.journal.database.used < 60_000


async def test_a_throttle_holds_all_the_keys_of_a_large_split_frame(tmp_path):
    feed, out = Upstream(), Downstream(throttle="1h")
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do(*(split_frame(400, price) for price in range(3)))
        await running.wait("out", delivered=400, skipped=400, lag=400)


async def test_a_held_event_goes_early_rather_than_pause_every_source(tmp_path):
    quiet, busy, out = Upstream(), Upstream(), Downstream(throttle="1h", **{"from": "quiet"})
    async with pipeline(tmp_path, SMALL, quiet=quiet, busy=busy, out=out):
        await quiet.do([tick(1), tick(2)])
        await busy.do(*[bulk(10)] * 100)
    assert out.prices == [1, 2]


async def test_a_held_event_that_has_not_changed_is_skipped_after_a_restart(tmp_path):
    feed, out = Upstream(), Downstream(throttle="1h", on_change={"path": "data.price"})
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick(100), tick(100)])
        await running.wait("out", delivered=1, lag=1)
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await running.wait("out", lag=0, skipped=1)
    assert out.prices == [100]


async def test_drop_oldest_counts_only_the_sources_that_a_sink_takes(tmp_path):
    quiet, busy, out = Upstream(), Upstream(), Downstream(**{"from": "quiet"})
    out.down = True
    async with pipeline(tmp_path, DROPPING, quiet=quiet, busy=busy, out=out) as running:
        await quiet.do([tick(1)])
        await running.wait("out", position=0, state="backoff")
        await quiet.do([tick(2), tick(3)])
        await busy.do(*[bulk(10)] * 100)
        out.down = False
        await running.wait("out", lag=0, delivered=1, skipped=2)
        assert running.journal.dropped == 2


async def test_what_drop_oldest_took_is_counted_and_is_no_last_value(tmp_path):
    feed, out = Upstream(), Downstream(on_change={"path": "data.price"})
    out.down = True
    async with pipeline(tmp_path, DROPPING, feed=feed, out=out) as running:
        await feed.do(bulk(1), *[bulk(10)] * 100)
        unread = running.journal.dropped
    out.down = False
    async with pipeline(tmp_path, DROPPING, feed=feed, out=out) as running:
        await running.wait("out", lag=0, delivered=1)
        assert running.journal.dropped >= unread + 1


async def test_a_renamed_sink_hands_over_with_no_event_lost_or_repeated(tmp_path):
    async def slow(messages):
        await asyncio.sleep(0.005)

    feed, old, new = Upstream(), Downstream(slow), Downstream()
    async with pipeline(tmp_path, feed=feed, old=old) as running:
        for number in range(200):
            feed.steps.put_nowait([tick(number)])
        await old.wait(20)
        await running.apply({"feed": feed, "new": new})
        await eventually(lambda: len(old.seqs + new.seqs) >= 200)
    assert old.seqs + new.seqs == list(range(1, 201))


async def test_a_wait_that_is_given_as_text_is_obeyed(tmp_path):
    feed = Upstream()
    async with pipeline(tmp_path, feed=feed) as running:
        await feed.do(Retry("busy", after="500"))
        assert (await running.wait("feed", state="backoff"))["retry_in"] > 400


async def test_a_fault_in_the_reconnect_loop_shows_as_failed(tmp_path):
    feed = Upstream()
    async with pipeline(tmp_path, feed=feed) as running:
        await feed.do(lambda intake: intake.reconnect_after("soon"), Retry("cut"))
        assert "TypeError" in (await running.wait("feed", state="failed"))["error"]


async def test_a_removed_sources_keys_pause_nothing_and_go_after_a_month(tmp_path, monkeypatch):
    old, new = Upstream(), Upstream()
    async with pipeline(tmp_path, SMALL, old=old) as running:
        await old.do([Item(0, dedupe=str(number), cursor="c") for number in range(40_000)])
    async with pipeline(tmp_path, SMALL, new=new, out=Downstream(throttle="1h")) as running:
        await new.do([tick(1), tick(2)])
        await running.journal.space.tend()
        assert running.journal.database.dedupe_runs == 167
        assert not running.journal.space.short
    monkeypatch.setattr(journal, "now_ms", lambda: clock.now_ms() + 31 * 86_400_000)
    async with pipeline(tmp_path, SMALL, new=new) as running:
        await running.journal.sync()
        assert running.journal.database.dedupe_runs == 0
    async with pipeline(tmp_path, SMALL, old=old) as running:
        await running.wait("old", state="live")
    assert old.cursors == [None, None]


async def test_a_full_journal_drains_past_a_run_of_poison(tmp_path):
    async def picky(messages):
        for message in messages:
            if message.event.seq <= 100:
                message.reject("no")

    feed, out = Upstream(), Downstream(picky)
    out.down = True
    async with pipeline(tmp_path, {"max_size": "1MiB"}, feed=feed, out=out) as running:
        feed.steps.put_nowait(bulk(1500))
        await running.wait("feed", state="paused")
        out.down = False
        await running.wait("out", dead=100, delivered=1400)


async def test_a_batch_goes_early_rather_than_pause_every_source(tmp_path):
    feed, out = Upstream(), Downstream(attributes={"batch_fill": 4000, "batch_wait": 3600})
    async with pipeline(tmp_path, SMALL, feed=feed, out=out):
        await feed.do(bulk(1000))
    assert out.seqs == list(range(1, 1001))


async def test_a_sink_that_gave_up_is_not_live_until_a_send_works(tmp_path):
    async def broken(messages):
        raise KeyError("nope")

    feed, out = Upstream(), Downstream(broken, retry={**QUICK, "give_up_after": "50ms"})
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick(1)])
        report = await running.wait("out", dead=1, retry_in=None)
        assert report["state"] == "backoff"
        assert report["error"].startswith("KeyError: 'nope' (at pipeline.py:")
        out.on_send = None
        await feed.do([tick(2)])
        await running.wait("out", state="live", error=None)
