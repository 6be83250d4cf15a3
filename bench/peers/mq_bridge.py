"""Redpanda Connect's `websocket` input inside mq-bridge, with mq-bridge's own faster outputs."""

import json
import sys
from importlib.metadata import distributions
from pathlib import Path

from bench import WORK
from bench.peers.installs import install
from bench.peers.scripts import PROGRAMS
from bench.rig.contender import Contender, Wiring

_HOME = WORK / "mq-bridge"
_PYTHON = _HOME / "bin" / "python"
_PACKAGES = ("mq-bridge", "mq-bridge-connect")


class MqBridge(Contender):
    name = "mq-bridge"

    def install(self) -> None:
        install(
            _HOME,
            (sys.executable, "-m", "venv", _HOME),
            (_PYTHON, "-m", "pip", "install", *_PACKAGES),
        )

    def versions(self) -> dict[str, str]:
        found = distributions(path=list(map(str, _HOME.glob("lib/*/site-packages"))))
        return {each.name: each.version for each in found if each.name in _PACKAGES}

    def command(self, wiring: Wiring) -> list[str | Path]:
        address = f"127.0.0.1:{wiring.port}"
        nats = {"url": f"nats://{address}", "subject": "ticks.XAU-USD-SPOT", "no_jetstream": True}
        mqtt = {
            "url": f"tcp://{address}",
            "topic": "ticks/XAU-USD-SPOT",
            "qos": 1,
            "max_inflight": 2048,
            "queue_capacity": 2048,
        }
        destination = wiring.route.destination
        feed = {"connector": "websocket", "url": f"ws://127.0.0.1:{wiring.feed_port}/"}
        route = {
            "input": {"custom": {"name": "connect", "config": feed}},
            "output": {destination: {"nats": nats, "mqtt": mqtt}[destination]},
            "batch_size": 1024,
            "concurrency": 1,  # more would give up the order, which the others keep
        }
        return [_PYTHON, PROGRAMS / "connect_route.py", json.dumps(route)]


MQ_BRIDGE = MqBridge()
