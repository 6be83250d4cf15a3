"""relay as shipped: `relay run`, the goldprice provider, and synced commits."""

import http.client
import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from bench import TrialFailed
from bench.rig.contender import Contender, Wiring
from bench.rig.processes import find_program
from bench.rig.routes import WEBHOOK_BATCH

SINK = "out"


def state_dir(folder: Path) -> Path:
    return folder / "state"


@dataclass(frozen=True)
class Relay(Contender):
    name: str = "relay"
    sources: int = 1
    sink: dict[str, Any] = field(default_factory=dict)
    """Added to the sink's options."""
    settings: dict[str, Any] = field(default_factory=dict)
    """Added to the top level of the config."""

    def command(self, wiring: Wiring) -> list[str | Path]:
        source = {
            "type": "goldprice",
            "transport": wiring.route.transport,
            "api_key": "ga_live_benchmark",
            "base_url": f"http://127.0.0.1:{wiring.feed_port}",
        }
        config = {
            "state_dir": str(state_dir(wiring.folder)),
            "sources": {f"gold{number or ''}": dict(source) for number in range(self.sources)},
            "sinks": {SINK: _sink(wiring) | self.sink},
            **self.settings,
        }
        if wiring.route.destination == "sse":
            config["http"] = {"listen": f"127.0.0.1:{wiring.port}"}
        file = wiring.folder / "config" / "relay.yaml"  # alone, since relay watches its folder
        file.parent.mkdir(exist_ok=True)
        file.write_text(yaml.safe_dump(config))
        return [find_program("relay", "pip install -e ."), "run", "-c", file]


RELAY = Relay()
RELAY_RAW = Relay("relay-raw", sink={"format": "raw"})


def _sink(wiring: Wiring) -> dict[str, Any]:
    address = f"127.0.0.1:{wiring.port}"
    nats = {"type": "nats", "url": f"nats://{address}", "subject": "ticks.{key}"}
    webhook = {"type": "webhook", "url": f"http://{address}/"}
    return {
        "nats": nats,
        "jetstream": nats | {"jetstream": True},
        "mqtt": {"type": "mqtt", "url": f"mqtt://{address}", "topic": "ticks/{key}"},
        "webhook": webhook,
        "webhook-batch": webhook | {"batch": {"max": WEBHOOK_BATCH, "wait": "20ms"}},
        "sse": {"type": "sse"},
    }[wiring.route.destination]


def time_status(port: int) -> float:
    """The seconds that `GET /status` takes, on a new connection."""
    start = time.monotonic()
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    try:
        connection.request("GET", "/status")
        response = connection.getresponse()
        body = response.read()
    finally:
        connection.close()
    seconds = time.monotonic() - start
    if response.status != 200 or "sources" not in json.loads(body):
        raise TrialFailed(f"GET /status answered {response.status}")
    return seconds
