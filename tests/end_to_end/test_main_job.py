"""The installed command, from real sockets to real brokers."""

import json
from decimal import Decimal

import pytest

from relay import Frame
from relay.testing.feeds import SseFeed, WebSocketFeed
from tests.end_to_end.destinations import Destinations
from tests.support.numbered_feed import NumberedFeed


@pytest.fixture
def destinations(tmp_path, started):
    return Destinations(tmp_path, started)


def exact(text):
    return json.loads(text, parse_float=Decimal)


def test_every_sink_gets_the_same_events_and_a_clean_restart_repeats_none(
    relay, started, destinations
):
    feed = started(NumberedFeed())
    sources = {"one": feed.source("sse"), "two": feed.source("websocket")}
    daemon = relay(destinations.config(sources)).start()
    destinations.listen_to_sse()
    daemon.wait_live()
    feed.publish(1000)
    daemon.wait_status(lambda status: status["journal"]["head"] >= 500)
    daemon.stop()
    feed.publish(500)
    arrived = destinations.wait(daemon.start(), 3000)

    events = [json.loads(payload) for payload in arrived["file"]]
    assert [event["seq"] for event in events] == list(range(1, 3001))
    assert list(events[0]) == ["id", "seq", "source", "type", "key", "time", "received", "data"]
    for source in sources:
        assert [e["data"]["n"] for e in events if e["source"] == source] == list(range(1, 1501))
    for sink, payloads in arrived.items():
        assert payloads == arrived["file"], sink


def test_the_real_okx_and_wikimedia_recordings_arrive_whole(relay, destinations, shared_data):
    okx = (shared_data / "okx_public.jsonl").read_text().splitlines()
    lines = (shared_data / "wikimedia_recentchange.jsonl").read_text().splitlines()
    wiki = [Frame(e["data"].encode(), e["event"], e["id"]) for e in map(json.loads, lines)]
    with WebSocketFeed(okx) as okx_feed, SseFeed(wiki) as wiki_feed:
        config = destinations.config(
            {
                "okx": {"type": "websocket", "url": okx_feed.url},
                "wiki": {"type": "sse", "url": wiki_feed.url},
            }
        )
        config["sinks"]["raw"] = {"type": "stdout", "format": "raw", "from": "okx"}
        daemon = relay(config).start()
        destinations.listen_to_sse()
        arrived = destinations.wait(daemon, 413)
    assert daemon.output.splitlines() == okx
    for sink, payloads in arrived.items():
        events = [exact(payload) for payload in payloads]
        assert [e["data"] for e in events if e["source"] == "okx"] == list(map(exact, okx)), sink
        assert [e["data"] for e in events if e["source"] == "wiki"] == [exact(f.data) for f in wiki]


def test_a_bad_config_gives_file_line_and_cause_and_touches_nothing(relay):
    daemon = relay(
        "sources:\n  a: {type: sse, ulr: 'http://127.0.0.1:1'}\nsinks:\n  b: {type: mqt}\n"
    )
    result = daemon.command("run")
    assert result.returncode == 78
    assert f"{daemon.config_file}:3: sources.a.ulr" in result.stderr
    assert f"{daemon.config_file}:5: sinks.b.type" in result.stderr
    assert "did you mean 'url'" in result.stderr and "did you mean 'mqtt'" in result.stderr
    assert not daemon.state_dir.exists()
