"""The sink in the real process, and the Home Assistant example as it is written."""

import json
from pathlib import Path

from relay.testing.feeds import WebSocketFeed
from tests.providers.simulators.goldprice import XAU, Goldprice
from tests.support.mqtt import Subscriber, dashboard, retained
from tests.support.waiting import wait_for

EXAMPLE = Path(__file__).parents[2] / "examples" / "home-assistant.yaml"


def test_the_home_assistant_example(relay, mosquitto, started):
    broker, provider = mosquitto(), started(Goldprice())
    prices = started(Subscriber(broker.port, "prices/#"))
    config = EXAMPLE.read_text().replace("throttle: 5s", "throttle: 100ms")
    config = config.replace(
        "type: goldprice", f"type: goldprice\n    base_url: {provider.base_url}"
    )
    login = {"MQTT_URL": broker.url, "MQTT_USER": "relay", "MQTT_PASSWORD": "open-sesame"}
    daemon = relay(config, {"GOLD_KEY": provider.key, **login}).start()
    daemon.wait_live()
    wait_for(lambda: XAU in provider.channels, "the subscription")

    def shows(state):
        wait_for(lambda: dashboard(broker) == {XAU: state}, lambda: f"{state}\n{daemon.log}")

    provider.tick(price="3312.45")
    shows("3312.45")
    provider.tick(price="3312.46")
    daemon.wait_status(lambda status: status["sinks"]["home"]["skipped"] == 1)
    provider.tick(price="3313.00")
    shows("3313.00")
    sent = [json.loads(message.payload)["data"]["price"] for message in prices.wait(2)]
    assert sent == ["3312.45", "3313.00"]

    daemon.kill()
    shows("unavailable")
    daemon.start()
    shows("3313.00")
    provider.outage = (503, {})
    provider.link.drop()
    shows("unavailable")

    daemon.stop()
    daemon.configure(config.replace("  gold:", "  renamed:"))
    daemon.start()
    wait_for(lambda: not any("gold" in topic for topic in retained(broker.port)), "the clearing")


def test_a_message_that_breaks_the_connection_is_the_only_dead_letter(relay, mosquitto, started):
    broker = mosquitto("max_packet_size 1000")
    subscriber = started(Subscriber(broker.port))
    frames = [{"n": n, "padding": "x" * (5000 if n == 50 else 0)} for n in range(100)]
    sink = {"type": "mqtt", "url": broker.url, "version": "3.1.1", "format": "data"}
    sink["retry"] = {"initial": "10ms"}
    with WebSocketFeed(frames) as feed:
        source = {"type": "websocket", "url": feed.url}
        daemon = relay({"sources": {"feed": source}, "sinks": {"out": sink}}).start()
        status = daemon.wait_status(lambda status: status["sinks"]["out"]["delivered"] == 99)
    assert status["sinks"]["out"]["dead"] == 1
    wait_for(lambda: len(set(subscriber.payloads)) == 99, "the other messages")
    numbers = [json.loads(payload)["n"] for payload in dict.fromkeys(subscriber.payloads)]
    assert numbers == [n for n in range(100) if n != 50]
