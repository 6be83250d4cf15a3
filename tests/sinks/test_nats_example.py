import json
from pathlib import Path

import yaml

from tests.providers.simulators.goldprice import XAG, XAU, Goldprice
from tests.support.nats import stream_messages
from tests.support.waiting import wait_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "jetstream.yaml"


def test_ticks_reach_the_stream_across_an_outage(relay, started, nats_server):
    feed, server = started(Goldprice()), nats_server()
    config = yaml.safe_load(EXAMPLE.read_text())
    config["sources"]["metals"]["base_url"] = feed.base_url
    config["sinks"]["bus"]["retry"] = {"initial": "50ms", "max": "100ms"}
    daemon = relay(config, {"GOLD_KEY": feed.key, "NATS_URL": server.url}).start()
    daemon.wait_live()
    wait_for(lambda: feed.channels == {XAU, XAG}, "the subscription")

    feed.tick(XAU, "3312.45")
    daemon.wait_status(lambda status: status["sinks"]["bus"]["delivered"] == 1)
    server.kill()
    daemon.wait_status(lambda status: "refused" in (status["sinks"]["bus"]["error"] or ""))
    feed.tick(XAG, "36.10")
    server.start()
    daemon.wait_status(lambda status: status["sinks"]["bus"]["delivered"] == 2)
    daemon.stop()

    stored = stream_messages(server.url, "TICKS")
    assert [(each.subject, json.loads(each.data)["data"]["price"]) for each in stored] == [
        (f"ticks.{XAU}", "3312.45"),
        (f"ticks.{XAG}", "36.10"),
    ]
    assert "Traceback" not in daemon.log
