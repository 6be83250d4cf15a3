"""One real destination for each kind of sink, and what has arrived there."""

import json

import msgspec

from tests.support.brokers import Mosquitto, NatsServer
from tests.support.mqtt import Subscriber
from tests.support.nats import NatsReceiver, stream_messages
from tests.support.numbered_feed import QUICK
from tests.support.sse_client import SseClient
from tests.support.waiting import free_port, wait_for
from tests.support.webhook import WebhookReceiver


class Destinations:
    def __init__(self, folder, started):
        self._started = started
        self.mosquitto = started(Mosquitto(folder))
        self.core = started(NatsServer(folder))
        self.jetstream = started(NatsServer(folder))
        self.webhook = started(WebhookReceiver())
        self.subscriber = started(Subscriber(self.mosquitto.port, "relay/#", qos=0))
        self.core_receiver = started(NatsReceiver(self.core.url))
        self.file = folder / "events.jsonl"
        self.listen = f"127.0.0.1:{free_port()}"

    def config(self, sources):
        patient = {"retry": QUICK}
        stream = {"stream": "EVENTS", "create": True}
        batch = {"max": 200, "wait": "10ms"}
        return {
            "http": {"listen": self.listen},
            "sources": sources,
            "sinks": {
                "mqtt": {"type": "mqtt", "url": self.mosquitto.url, **patient},
                "core": {"type": "nats", "url": self.core.url, **patient},
                "jetstream": {
                    "type": "nats",
                    "url": self.jetstream.url,
                    "jetstream": stream,
                    **patient,
                },
                "webhook": {"type": "webhook", "url": self.webhook.url, "batch": batch, **patient},
                "file": {"type": "file", "path": self.file},
                "sse": {"type": "sse"},
            },
        }

    def listen_to_sse(self):
        """From the journal's first event, so it does not matter when this connects."""
        self.sse = self._started(SseClient(f"http://{self.listen}/events", 0, resume=True))

    def arrived(self):
        """Each sink's payloads, in order of arrival."""
        batches = [request.body for request in self.webhook.accepted]
        return {
            "mqtt": self.subscriber.payloads,
            "core": self.core_receiver.payloads,
            "jetstream": [each.data for each in stream_messages(self.jetstream.url, "EVENTS")],
            "webhook": [bytes(each) for body in batches for each in _elements(body)],
            "file": self.file.read_bytes().split(b"\n")[:-1],
            "sse": [each.data.encode() for each in self.sse.messages],
        }

    def wait(self, daemon, count):
        """Each sink's payloads, once event number `count` has reached them all."""
        daemon.wait_status(
            lambda status: (
                status["journal"]["head"] >= count
                and all(
                    sink["state"] == "live" and not sink["lag"] for sink in status["sinks"].values()
                )
            ),
            timeout=90,
        )

        def complete():
            arrived = self.arrived()
            return (
                all(p and json.loads(p[-1])["seq"] >= count for p in arrived.values()) and arrived
            )

        return wait_for(complete, lambda: {name: len(p) for name, p in self.arrived().items()})


def _elements(array):
    return msgspec.json.decode(array, type=list[msgspec.Raw])
