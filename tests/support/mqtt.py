"""An MQTT client that collects what a broker delivers, and the sink driven directly."""

import json
import re
import threading
import uuid
from contextlib import asynccontextmanager

from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from relay import Retry
from relay_plugins.mqtt import MqttSink
from tests.support.waiting import PATIENCE, wait_for

CONFIG_TOPIC = re.compile(r"homeassistant/sensor/(?:[a-zA-Z0-9_-]+/)?[a-zA-Z0-9_-]+/config")


class Subscriber:
    """Subscribed once it is made. It runs on its own thread, and reconnects by itself.

    `messages` holds paho's: `topic`, `payload`, `qos`, `retain` and, on v5, `properties`.
    `persistent` has the broker queue messages while it is away. nats-server needs `v5=False`.
    End it with `close()` or `with`, or hand it to the `started` fixture.
    """

    def __init__(
        self, port, topic="#", *, qos=1, v5=True, persistent=False, username=None, password=None
    ):
        self.messages = []
        self.subscribed = threading.Event()
        self.client = client = Client(
            CallbackAPIVersion.VERSION2,
            f"subscriber-{uuid.uuid4().hex[:12]}",
            clean_session=None if v5 else not persistent,
            protocol=MQTTv5 if v5 else MQTTv311,
        )
        client.on_connect = lambda *_: client.subscribe(topic, qos)
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.reconnect_delay_set(0.05, 0.2)
        if username:
            client.username_pw_set(username, password)
        session = {}
        if v5:
            properties = Properties(PacketTypes.CONNECT)
            properties.ReceiveMaximum = 65535  # or mosquitto sends 20 at a time
            properties.SessionExpiryInterval = 3600 if persistent else 0
            session = {"clean_start": not persistent, "properties": properties}
        client.connect("127.0.0.1", port, **session)
        client.loop_start()
        if not self.subscribed.wait(PATIENCE):
            self.close()
            raise AssertionError(f"could not subscribe to {topic} on port {port}")

    @property
    def payloads(self):
        return [message.payload for message in self.messages[:]]

    @property
    def latest(self):
        """Each topic's last payload."""
        return {message.topic: message.payload for message in self.messages[:]}

    def wait(self, count, timeout=PATIENCE):
        """The messages, once there are at least `count`."""
        wait_for(
            lambda: len(self.messages) >= count,
            lambda: f"{count} MQTT messages, got {len(self.messages)}",
            timeout,
        )
        return self.messages[:]

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(PATIENCE)

    def start(self):
        return self

    def close(self):
        # Not `loop_stop`, which can wait a second or for ever. The thread ends by itself.
        self.client.disconnect()

    kill = close

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def make_sink(url, context=None, **options):
    return MqttSink(MqttSink.Options(url=url, **options), context)


@asynccontextmanager
async def opened(url, context=None, **options):
    sink = make_sink(url, context, **options)
    try:
        await sink.open()
        yield sink
    finally:
        await sink.close()


async def deliver(sink, messages, attempts=40):
    """Retry as the host does. Returns the errors."""
    errors = []
    while len(errors) < attempts and (left := [each for each in messages if not each.settled]):
        try:
            await sink.open()
            await sink.send(left)
        except Retry as error:
            errors.append(str(error))
        finally:
            await sink.close()
    return errors


def retained(port):
    """What the broker holds: a marker sent after subscribing arrives after all of it."""
    with Subscriber(port, qos=0) as subscriber:
        subscriber.publish("marker", "end")
        wait_for(lambda: "marker" in subscriber.latest, "the marker")
        return {each.topic: each.payload for each in subscriber.messages if each.retain}


def configs(topics):
    return [json.loads(topics[each]) for each in topics if CONFIG_TOPIC.fullmatch(each)]


def dashboard(broker):
    """Each sensor's name, and what a Home Assistant that starts now would show for it."""
    topics = retained(broker.port)
    shown = {}
    for config in configs(topics):
        assert config["availability_mode"] == "all"
        available = all(topics.get(each["topic"]) == b"online" for each in config["availability"])
        state = topics.get(config["state_topic"], b"None").decode()
        shown[config["name"]] = state if available else "unavailable"
    return shown
