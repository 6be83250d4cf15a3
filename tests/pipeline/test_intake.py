import asyncio
import enum
import re
import time
from decimal import Decimal

import pytest

from relay import Fatal, Item, Retry, Transform, excerpt, keep_secret
from relay.api.options import Backoff
from relay.pipeline.backoff import Waits
from tests.support.journals import read_all
from tests.support.pipeline import Downstream, Upstream, pipeline, tick
from tests.support.waiting import eventually


async def events_from(folder, *steps, **options):
    feed = Upstream(**options)
    async with pipeline(folder, feed=feed) as running:
        await feed.do(*steps)
        await running.journal.sync()
        return await read_all(running.journal), running.report("feed")


async def test_an_item_becomes_an_event(tmp_path):
    exact = {"price": Decimal("0.10"), "id": 2**100}
    [timed, untimed], _ = await events_from(
        tmp_path, [Item(exact, "tick", "XAU", 1730500000123, b"frame"), Item("text", time="never")]
    )
    assert timed.data_json == b'{"price":0.10,"id":1267650600228229401496703205376}'
    assert (timed.time, timed.raw, timed.data) == ("2024-11-01T22:26:40.123Z", b"frame", exact)
    assert (untimed.type, untimed.key, untimed.raw) == ("message", None, b'"text"')
    assert untimed.time == untimed.received
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", untimed.received)


async def test_only_a_dedupe_key_makes_two_hosts_agree_on_an_id(tmp_path):
    items = [tick(1, dedupe="a"), tick(1), tick(1, dedupe="a"), tick(1)]
    here, report = await events_from(tmp_path / "here", items)
    there, _ = await events_from(tmp_path / "there", items)
    assert (report["events"], report["duplicates"]) == (3, 1)
    assert here[0].id == there[0].id
    assert len({event.id for event in here + there}) == 5
    assert all(re.fullmatch(r"[A-Za-z0-9_-]+", event.id) for event in here)


async def test_an_item_that_cannot_be_stored_is_counted_and_its_neighbours_go_on(tmp_path):
    class Kind(enum.StrEnum):
        TICK = "tick"

    bad = [Item(object()), Item(Decimal("NaN")), Item("\ud800"), Item(1, key="\ud800"), "no item"]
    odd = Item("NaN", Kind.TICK, 700, raw="text", cursor=5)
    events, report = await events_from(tmp_path, [tick(1), *bad, odd])
    assert (report["malformed"], report["reconnects"]) == (5, 0)
    assert [(event.type, event.key, event.raw) for event in events] == [
        ("tick", "XAU", b'{"price":1}'),
        ("tick", "700", b"text"),
    ]


async def test_the_cursor_is_kept_cleared_and_stored(tmp_path):
    feed = Upstream()
    async with pipeline(tmp_path, feed=feed):
        await feed.do([tick(1, cursor="a"), tick(2)], Retry("cut"))
        await feed.do([tick(3, cursor="")], Retry("cut"))
        await feed.do([tick(4, dedupe="x")], [tick(4, dedupe="x", cursor="b")])
    async with pipeline(tmp_path, feed=feed) as running:
        await running.wait("feed", state="live")
    assert feed.cursors == [None, "a", None, "b"]


async def test_a_gap_is_recorded_only_when_the_feed_cannot_resume(tmp_path):
    feed = Upstream()
    async with pipeline(tmp_path, feed=feed) as running:
        await feed.do([tick(1)], Retry("cut"), [tick(2, cursor="a")], Retry("cut"), [tick(3)])
        [gap] = running.report("feed")["gaps"]
        first, second, _ = await read_all(running.journal)
        assert gap["source"] == "feed"
        assert gap["from"] < gap["to"] <= second.received
        await feed.do([tick(4, cursor="")])
    async with pipeline(tmp_path, feed=feed) as running:
        before, restart = (await running.wait("feed", state="live"))["gaps"]
        assert before == gap
        assert first.received < restart["from"] <= restart["to"]


async def test_notices_tell_of_an_outage_once(tmp_path):
    feed, out = Upstream(notices=True), Downstream()
    async with pipeline(tmp_path, feed=feed, out=out):
        await feed.do(Retry("cut"), Fatal("bad key"))
        await out.wait(5)
    events = [message.event for message in out.messages]
    assert [(event.type, event.data.get("state"), event.data.get("error")) for event in events] == [
        ("relay.state", "live", None),
        ("relay.state", "backoff", "cut"),
        ("relay.gap", None, None),
        ("relay.state", "live", None),
        ("relay.state", "failed", "bad key"),
    ]


async def test_a_fatal_error_fails_one_source_until_it_is_revived(tmp_path):
    bad, good, out = Upstream(), Upstream(), Downstream()
    parts = {"bad": bad, "good": good, "out": out}
    async with pipeline(tmp_path, **parts) as running:
        await bad.do(Fatal("bad key"))
        await good.do([tick(1)])
        await out.wait(1)
        assert await running.apply(parts) == []
        await running.wait("bad", state="failed", error="bad key", retry_in=None, reconnects=0)
        assert await running.apply(parts, revive=True) == ["source bad restarted"]
        await running.wait("bad", state="live", error=None)


async def test_retry_fatal_after_tries_again(tmp_path):
    _, report = await events_from(tmp_path, Fatal("cap"), [tick(1)], retry_fatal_after="20ms")
    assert (report["state"], report["reconnects"]) == ("live", 1)


@pytest.mark.parametrize("step", [0, -86400, 86400])
async def test_silence_reconnects_whatever_the_wall_clock_does(tmp_path, monkeypatch, caplog, step):
    feed = Upstream(idle_timeout="100ms")
    async with pipeline(tmp_path, feed=feed) as running:
        await running.wait("feed", state="live")
        seconds, nanoseconds = time.time, time.time_ns
        monkeypatch.setattr(time, "time", lambda: seconds() + step)
        monkeypatch.setattr(time, "time_ns", lambda: nanoseconds() + step * 10**9)
        await eventually(lambda: len(feed.cursors) >= 3)
        assert all(gap["from"] <= gap["to"] for gap in running.report("feed")["gaps"])
    assert "nothing arrived for 100ms (idle_timeout)" in caplog.text


async def test_stale_needs_events_and_keeps_the_connection(tmp_path):
    feed = Upstream(stale_after="100ms")
    async with pipeline(tmp_path, feed=feed) as running:
        await running.wait("feed", state="stale")
        await feed.do(lambda intake: intake.alive())
        assert running.report("feed")["state"] == "stale"
        states = []
        running.supervisor._sources_changed.listeners.append(
            lambda: states.append(running.report("feed")["state"])
        )
        await feed.do([tick(1)])
        await eventually(lambda: states == ["live", "stale"])
    assert len(feed.cursors) == 1


async def test_reconnect_when_stale(tmp_path):
    feed = Upstream(stale_after="50ms", reconnect_when_stale=True)
    async with pipeline(tmp_path, feed=feed):
        await eventually(lambda: len(feed.cursors) >= 3)


async def test_a_full_journal_pauses_the_source_without_tripping_its_timers(tmp_path):
    feed, out = Upstream(idle_timeout="1s"), Downstream()
    out.down = True
    async with pipeline(tmp_path, {"max_size": "256KiB"}, feed=feed, out=out) as running:
        feed.steps.put_nowait([tick(f"{number}{'.' * 1000}") for number in range(1000)])
        report = await running.wait("feed", state="paused")
        assert "sink out holds the space" in report["error"]
        assert running.journal.size < (256 + 128) * 1024
        await eventually(lambda: running.report("feed")["last_event_age"] > 1.2)
        out.down = False
        await out.wait(1000)
        assert out.seqs == list(range(1, 1001))
        assert len(feed.cursors) == 1


async def test_a_stop_while_paused_keeps_what_was_already_read(tmp_path):
    feed, out = Upstream(), Downstream()
    out.down = True
    async with pipeline(tmp_path, {"max_size": "128KiB"}, feed=feed, out=out) as running:
        feed.steps.put_nowait([tick(f"{number}{'.' * 1000}") for number in range(200)])
        await running.wait("feed", state="paused")
    assert running.journal.head == 200


async def test_malformed_frames_are_kept_bounded_and_masked(tmp_path):
    keep_secret("intake-secret")

    def flood(intake):
        for number in range(50):
            intake.malformed(b"%d intake-secret \x1b[2J" % number + b"x" * 99_999, "not JSON")
        intake.warn("refused intake-secret")

    _, report = await events_from(tmp_path, flood)
    kept = report["malformed_frames"]
    assert (report["malformed"], len(kept), report["error"]) == (50, 20, "refused ***")
    assert kept[-1]["frame"].startswith("49 *** \\x1b[2J")
    assert len(kept[-1]["frame"]) < 1100


class Tricky(Transform):
    name = "tricky"

    def apply(self, item):
        match item.data["price"]:
            case 1:
                return None
            case 2:
                return [Item({"price": 20}), item.replace(data={"price": 21})]
            case 3:
                item.data["price"] = "half done"
                raise KeyError("oops")
            case 4:
                return {"not": "an item"}
        item.data["price"] *= 100
        return item


async def test_a_transform_changes_drops_and_splits_and_loses_nothing_when_it_raises(tmp_path):
    def items():
        return [tick(n, dedupe=str(n), cursor=str(n), raw=b"%d" % n) for n in (2, 3, 4, 5, 1)]

    feed = Upstream([Tricky])
    async with pipeline(tmp_path, feed=feed) as running:
        await feed.do(items(), Retry("cut"), items())
        events, report = await read_all(running.journal), running.report("feed")
    assert [event.data["price"] for event in events] == [20, 21, 3, 4, 500]
    assert [event.raw for event in events] == [b"2", b"2", b"3", b"4", b"5"]
    assert (report["duplicates"], report["malformed"], feed.cursors) == (5, 4, [None, "1"])
    assert "transform tricky failed" in report["malformed_frames"][0]["reason"]


async def test_a_plugin_that_cannot_be_built_fails_alone(tmp_path):
    def broken(self, *arguments):
        raise RuntimeError("no device")

    bad, feed, out = Upstream(), Upstream(), Downstream()
    bad.plugin.__init__ = broken
    worse = Downstream(attributes={"__init__": broken})
    async with pipeline(tmp_path, bad=bad, feed=feed, worse=worse, out=out) as running:
        await feed.do([tick(1)])
        await out.wait(1)
        await running.wait("bad", state="failed", error="RuntimeError: no device")
        await running.wait("worse", state="failed", error="RuntimeError: no device", lag=1)


async def test_backoff_does_not_reset_on_a_connection_that_ends_at_once(tmp_path):
    feed = Upstream(reconnect={"initial": "1ms", "max": "1h"})
    async with pipeline(tmp_path, feed=feed) as running:
        began = time.monotonic()
        for _ in range(9):
            await feed.do([tick(1)], Retry("cut"))
        assert time.monotonic() - began > 0.127
        await feed.do(lambda intake: intake.reconnect_after(900), Retry("cut"))
        await asyncio.sleep(0)
        assert (await running.wait("feed", state="backoff"))["retry_in"] > 800


def test_waits_double_with_jitter_up_to_the_limit():
    waits, error = Waits(), Retry("x")
    seen = [waits.after(error, Backoff()) for _ in range(2000)]
    assert all(c / 2 <= wait <= c for wait, c in zip(seen, (1, 2, 4, 8, 16, 30), strict=False))
    assert min(seen[6:]) >= 15 and max(seen) <= 30 and len(set(seen)) > 1000
    assert waits.after(Retry("x", after=120), Backoff()) == 120


async def test_secrets_made_per_connection_do_not_pile_up_or_push_out_the_configs(tmp_path):
    keep_secret("from-the-config")

    def sign(intake):
        for number in range(1001):
            keep_secret(f"signature-{number}.")

    await events_from(tmp_path, sign)
    assert excerpt("from-the-config signature-0. signature-1000.") == "*** signature-0. ***"


def test_a_feeds_retry_sets_the_first_wait_unless_the_user_did():
    assert Waits().after(Retry("x"), Backoff(), feed_asks=0.1) == 0.1
    assert Waits().after(Retry("x"), Backoff(initial=4), feed_asks=0.1) >= 2
    assert Waits().after(Retry("x"), Backoff(initial=4), feed_asks=50) == 50
