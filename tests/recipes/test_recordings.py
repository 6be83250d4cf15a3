"""Real recordings, through their recipes and the real process."""

import base64
import gzip
import json
from decimal import Decimal

import pytest

from relay import Frame
from relay.testing.feeds import Close, Expect
from tests.recipes.recipe import feed_for, on_loopback
from tests.support.waiting import wait_for


def exact(text):
    return json.loads(text, parse_float=Decimal)


@pytest.fixture
def relayed(relay):
    def run(name, feed, count):
        daemon = relay(on_loopback(name, feed)).start()
        wait_for(lambda: daemon.output.count("\n") >= count, lambda: daemon.log)
        (source,) = daemon.status()["sources"].values()
        assert source["malformed"] == 0
        daemon.stop()
        return [exact(line) for line in daemon.output.splitlines()]

    return run


def test_every_okx_trade_arrives(shared_data, relayed):
    lines = (shared_data / "okx_public.jsonl").read_text().splitlines()
    expected = []
    for frame in map(exact, lines):
        for item in frame.get("data", ()):
            entry = (frame["arg"]["channel"], frame["arg"]["instId"], item)
            if entry[0] != "trades" or entry not in expected:  # it subscribed to trades twice
                expected.append(entry)
    assert {channel for channel, _, _ in expected} == {"trades", "tickers", "books"}
    with feed_for("okx", [Expect(), *lines]) as feed:
        events = relayed("okx", feed, len(expected))
    assert [(event["type"], event["key"], event["data"]) for event in events] == expected


def test_every_htx_trade_arrives_exactly_and_every_ping_is_answered(shared_data, relayed):
    script, trades, pongs = [Expect()], [], []
    for line in (shared_data / "htx_gzip.b64").read_text().splitlines():
        script.append(base64.b64decode(line))
        frame = exact(gzip.decompress(script[-1]))
        if "ping" in frame:
            pongs.append({"pong": frame["ping"]})
        elif frame.get("ch", "").endswith(".trade.detail"):
            trades += [(frame["ch"], trade) for trade in frame["tick"]["data"]]
    assert len(pongs) == 6
    assert max(trade["id"] for _, trade in trades) > 2**64
    with feed_for("htx", script) as feed:
        events = relayed("htx", feed, len(trades))
        wait_for(lambda: len(feed.received) >= 2 + len(pongs))
    assert [(event["key"], event["data"]) for event in events] == trades
    assert [exact(text) for text in feed.received[2:]] == pongs


def test_three_wikimedia_events_that_share_an_id_stay_three(shared_data, relayed):
    lines = (shared_data / "wikimedia_recentchange.jsonl").read_text().splitlines()
    recorded = [json.loads(line) for line in lines]
    frames = [Frame(each["data"].encode(), each["event"], each["id"]) for each in recorded]
    (shared_id,) = {frame.id for frame in frames}
    with feed_for("wikimedia", [*frames[:2], Close()], frames) as feed:
        events = relayed("wikimedia", feed, 3)
    assert [event["data"] for event in events] == [exact(each["data"]) for each in recorded]
    assert feed.requests[1].headers["last-event-id"] == shared_id
