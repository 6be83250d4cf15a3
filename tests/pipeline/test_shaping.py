"""`from`, `where`, `throttle`, `on_change` and `max_age`, which the host does for every sink."""

from decimal import Decimal
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay import Event, Item
from relay.api.sink import OnChange
from relay.pipeline import shaping
from relay.pipeline.shaping import ChangeFilter, Shaper
from tests.support.pipeline import Downstream, Upstream, pipeline, tick
from tests.support.waiting import eventually

DIME = {"path": "data.price", "min_delta": "0.1"}


def event(seq, key="XAU", data=b"{}"):
    return Event("id", seq, "feed", "tick", key, "", "", data, b"")


async def test_from_and_where_select_and_do_not_count_as_skips(tmp_path):
    one, two = Upstream(), Upstream()
    out = Downstream(
        where={"data.price": {"gt": 3000}}, body="{key}={data.price}", **{"from": "one"}
    )
    async with pipeline(tmp_path, one=one, two=two, out=out) as running:
        await two.do([tick("5000")])
        await one.do([tick("3000"), tick("3000.01"), Item("text")])
        await running.wait("out", lag=0, position=4, delivered=1, skipped=0)
    [message] = out.messages
    assert (message.payload, message.content_type) == (b"XAU=3000.01", "text/plain; charset=utf-8")


async def test_throttle_sends_the_first_at_once_and_the_newest_in_the_end(tmp_path):
    feed, out = Upstream(), Downstream(throttle="200ms")
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick(1), tick(2), tick(10, "XAG"), tick(3), tick(4)])
        await running.wait("out", delivered=3, skipped=2, lag=0, position=5)
    assert out.batches == [[1, 3], [5]]


async def test_a_held_event_outlives_a_restart_and_pruning(tmp_path):
    feed, out = Upstream(), Downstream(throttle="1h")
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick(1)], [tick(2)], [tick(3)], [tick(10, "XAG")])
        await running.wait("out", delivered=2, lag=1, position=2)
        await running.journal.space.free_delivered()
        assert running.journal.oldest == 3
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await running.wait("out", lag=0)
    assert out.prices == [1, 10, 3]


@given(st.lists(st.tuples(st.sampled_from("abcde"), st.floats(0, 1.5)), max_size=60))
def test_every_throttled_event_is_sent_or_counted_and_the_newest_is_last(arrivals):
    shaper, sent, now = Shaper(1.0, None), [], 0.0
    for seq, (key, pause) in enumerate(arrivals):
        now += pause
        sent += [(now, each) for each in shaper.offer([event(seq, key)], now)]
    sent += [(now + 1, each) for each in shaper.release(now + 1)]
    assert len(sent) + shaper.skipped == len(arrivals)
    for key in {key for key, _ in arrivals}:
        offered = [seq for seq, (other, _) in enumerate(arrivals) if other == key]
        times, seqs = zip(*((at, each.seq) for at, each in sent if each.key == key), strict=True)
        assert (seqs[0], seqs[-1]) == (offered[0], offered[-1])
        assert list(seqs) == sorted(seqs)
        assert all(later - earlier > 0.999 for earlier, later in pairwise(times))


def test_too_many_keys_release_held_events_early_and_lose_none(monkeypatch):
    monkeypatch.setattr(shaping, "MAX_KEYS", 10)
    shaper = Shaper(3600, None)
    sent = shaper.offer([event(seq, str(seq // 2)) for seq in range(200)], 0)
    assert len(list(shaper.held)) == 10
    assert sorted(each.seq for each in [*sent, *shaper.held]) == list(range(200))


@pytest.mark.parametrize(
    "delta, values, expected",
    [
        ("0.1", ["0.2", "0.3", "0.35", "0.39", "0.4", "0.3"], [0, 1, 4, 5]),
        ("0", ["1.0", "1.00", '"1"', "2"], [0, 3]),
        ("1", [f"{10**40}", f"{10**40}.99", f"{10**40 + 1}"], [0, 2]),
        ("1", ["1", "1e999999999", "1e999999999"], [0, 1]),
        ("5", ['"open"', '"open"', '"shut"', "null", "null"], [0, 2, 3]),
    ],
)
def test_on_change_measures_exactly_from_the_last_value_sent(delta, values, expected):
    changes = ChangeFilter(OnChange(path="data", min_delta=Decimal(delta)), {})
    events = [event(seq, data=value.encode()) for seq, value in enumerate(values)]
    assert [each.seq for each in events if changes.passes(each)] == expected


async def test_on_change_remembers_across_a_restart_what_was_really_sent(tmp_path):
    feed, out = Upstream(), Downstream(on_change=DIME)
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick("1.0"), tick("1.05"), Item({"price": "1.0"}, key="XAG")])
        await running.wait("out", delivered=2, skipped=1)
        out.down = True
        await feed.do([tick("2.0")])
        await running.wait("out", state="backoff")
    out.down = False
    async with pipeline(tmp_path, feed=feed, out=out) as running:
        await feed.do([tick("2.05"), tick("2.1"), tick("1.01", "XAG")])
        await running.wait("out", lag=0)
    assert out.prices == ["1.0", "1.0", "2.0", "2.1", "1.01"]


async def test_an_unchanged_value_does_not_use_up_the_throttle(tmp_path):
    shaper = Shaper(10, ChangeFilter(OnChange(path="data"), {}))
    sent = [
        shaper.offer([event(at, data=data)], at) for at, data in ((0, b"1"), (20, b"1"), (21, b"2"))
    ]
    assert [len(each) for each in sent] == [1, 0, 1]


async def test_max_age_frees_the_backlog_of_a_sink_that_is_down(tmp_path):
    feed, out = Upstream(), Downstream(max_age="1s", on_change=DIME)
    out.down = True
    async with pipeline(tmp_path, {"retention": 0}, feed=feed, out=out) as running:
        await feed.do([tick(1), tick(2)], [tick(3)])
        await running.wait("out", lag=0, skipped=3, delivered=0)
        await eventually(lambda: running.journal.oldest == 4)
        out.down = False
        await running.wait("out", state="live")
        await feed.do([tick(3)])
        await out.wait(1)
    assert out.seqs == [4]
