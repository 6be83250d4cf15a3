"""Seeded faults under traffic, then a comparison of what was sent with what arrived.

`make chaos` runs it long. RELAY_CHAOS_KILLS and RELAY_CHAOS_SEED set the length and the seed.
"""

import json
import os
import random
import signal
import threading
import time
from collections import Counter

import pytest

from tests.end_to_end.destinations import Destinations
from tests.support.numbered_feed import NumberedFeed
from tests.support.waiting import PATIENCE, wait_for

KILLS = int(os.environ.get("RELAY_CHAOS_KILLS", 8))
SEED = int(os.environ.get("RELAY_CHAOS_SEED", 1))


def faults_in(events, sent, sources):
    """What is wrong with one sink's events: nothing, if none is missing, moved or renamed."""
    faults = []
    for source in sources:
        ids = {}
        for event in events:
            if event["source"] == source:
                number = event["data"]["n"]
                if ids.setdefault(number, event["id"]) != event["id"]:
                    faults.append(f"{source} {number} came again with another id")
        if missing := set(range(1, sent + 1)) - ids.keys():
            faults.append(f"{source} lacks {len(missing)} events, from {min(missing)}")
        if list(ids) != sorted(ids):
            faults.append(f"{source} first arrived out of order")
    return faults


def test_the_checker_finds_each_kind_of_fault():
    def check(*events):
        return faults_in([{"source": "a", "id": i, "data": {"n": n}} for n, i in events], 2, ["a"])

    assert check((1, "x"), (2, "y"), (1, "x")) == []
    assert check((1, "x")) == ["a lacks 1 events, from 2"]
    assert check((2, "y"), (1, "x")) == ["a first arrived out of order"]
    assert check((1, "x"), (2, "y"), (1, "z")) == ["a 1 came again with another id"]


class Chaos:
    """Each fault is begun, lasts while more events flow, and is mended."""

    def __init__(self, daemon, feed, destinations, choices):
        self.daemon, self.feed, self.to, self.random = daemon, feed, destinations, choices
        self.done = Counter()
        self.faults = [
            self.restart_mosquitto,
            self.restart_jetstream,
            self.restart_webhook,
            self.freeze_mosquitto,
            self.freeze_jetstream,
            self.freeze_core_nats,
            self.cut_feed,
            self.silence_feed,
        ]

    def let_events_flow(self):
        goal = self.daemon.status()["journal"]["head"] + self.random.randint(5, 40)
        self.daemon.wait_status(lambda status: status["journal"]["head"] >= goal)

    def run(self):
        turns = []
        while self.done["kill_relay"] < KILLS:
            turns = turns or self.random.sample(self.faults, len(self.faults))
            fault = turns.pop()
            # Or the fault could be over before relay has connected to what it breaks.
            self.daemon.wait_live()
            steps = fault()
            next(steps)
            self.let_events_flow()
            during = self.random.random() < 0.5
            if during:
                self.kill_relay()
            next(steps, None)
            self.let_events_flow()
            if not during:
                self.kill_relay()
            self.done[fault.__name__] += 1

    def wait_until_noticed(self, sink):
        self.daemon.wait_status(lambda status: status["sinks"][sink]["error"])

    def kill_relay(self):
        self.daemon.kill()
        self.daemon.start()
        self.done["kill_relay"] += 1

    def restart_mosquitto(self):
        self.to.mosquitto.kill()
        self.wait_until_noticed("mqtt")
        wait_for(lambda: not self.to.subscriber.subscribed.is_set())
        yield
        # The broker forgets its subscriber, and would drop what came before it is back.
        self.daemon.process.send_signal(signal.SIGSTOP)
        self.to.mosquitto.start()
        assert self.to.subscriber.subscribed.wait(PATIENCE)
        self.daemon.process.send_signal(signal.SIGCONT)

    def restart_jetstream(self):
        self.to.jetstream.kill()
        self.wait_until_noticed("jetstream")
        yield
        self.to.jetstream.start()

    def restart_webhook(self):
        self.to.webhook.kill()
        self.wait_until_noticed("webhook")
        yield
        self.to.webhook.start()

    def freeze(self, broker):
        broker.freeze()
        yield
        broker.thaw()

    def freeze_mosquitto(self):
        return self.freeze(self.to.mosquitto)

    def freeze_jetstream(self):
        return self.freeze(self.to.jetstream)

    def freeze_core_nats(self):
        # It is never killed: core NATS keeps nothing for a subscriber that is away.
        return self.freeze(self.to.core)

    def cut_feed(self):
        self.feed.break_connections("cut")
        yield

    def silence_feed(self):
        self.feed.break_connections("silent")
        yield


@pytest.mark.timeout(120 + 15 * KILLS)
def test_nothing_is_lost(relay, started, tmp_path):
    feed, destinations = started(NumberedFeed()), Destinations(tmp_path, started)
    sources = {
        "by_cursor": feed.source("sse", idle_timeout="500ms"),
        "by_key": feed.source("websocket", idle_timeout="500ms", dedupe="{n}"),
    }
    daemon = relay(destinations.config(sources)).start()
    destinations.listen_to_sse()
    daemon.wait_live()
    chaos = Chaos(daemon, feed, destinations, random.Random(SEED))
    done, began = threading.Event(), time.monotonic()

    def publish():
        while not done.wait(0.01):
            feed.publish(1)

    publisher = threading.Thread(target=publish)
    publisher.start()
    try:
        chaos.run()
    finally:
        done.set()
        publisher.join()

    total = feed.published * len(sources)
    arrived = destinations.wait(daemon, total)
    print(f"\nseed {SEED}, {time.monotonic() - began:.0f} s, {total} events, {dict(chaos.done)}")
    for sink, payloads in arrived.items():
        print(f"{sink}: {len(payloads) - total} repeats")
        assert faults_in(list(map(json.loads, payloads)), feed.published, sources) == [], sink
    assert len(arrived["jetstream"]) == len(arrived["sse"]) == total
    status = daemon.status()
    assert (status["journal"]["head"], status["journal"]["dead"]) == (total, 0)
    assert "Traceback" not in daemon.log
