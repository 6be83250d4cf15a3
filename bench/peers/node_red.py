"""Node-RED with one flow: websocket in, json, mqtt out."""

import json
import subprocess
from pathlib import Path

from bench import WORK
from bench.peers.installs import install
from bench.rig.contender import Contender, Wiring
from bench.rig.processes import find_program

_HOME = WORK / "node-red"
_PACKAGE = _HOME / "node_modules" / "node-red"
_SETTINGS = {
    # With neither root, Node-RED serves no editor and opens no port.
    "httpAdminRoot": False,
    "httpNodeRoot": False,
    "disableEditor": True,
    "uiHost": "127.0.0.1",
    "telemetry": {"enabled": False, "updateNotification": False},
    "diagnostics": {"enabled": False},
    "externalModules": {"autoInstall": False, "palette": {"allowInstall": False}},
    "credentialSecret": False,
    "runtimeSyncDelivery": True,  # spares a turn of the event loop between nodes
    "logging": {"console": {"level": "info", "metrics": False, "audit": False}},
}


def _node() -> str:
    return find_program("node", "install Node.js 18 or later")


class NodeRed(Contender):
    name = "node-red"

    def install(self) -> None:
        npm = find_program("npm", "install Node.js 18 or later")
        flags = ("--no-audit", "--no-fund", "--ignore-scripts")
        install(_HOME, (npm, "install", "--prefix", _HOME, *flags, "node-red@4"))

    def versions(self) -> dict[str, str]:
        if not (package := _PACKAGE / "package.json").exists():
            return {}
        node = subprocess.check_output([_node(), "--version"], text=True).strip("v\n")
        return {"Node-RED": json.loads(package.read_text())["version"], "Node.js": node}

    def command(self, wiring: Wiring) -> list[str | Path]:
        feed = f"ws://127.0.0.1:{wiring.feed_port}/"
        broker = {"broker": "127.0.0.1", "port": wiring.port, "protocolVersion": 4, "keepalive": 60}
        publish = {"broker": "broker", "topic": "ticks/XAU-USD-SPOT", "qos": "1", "retain": "false"}
        flow = [
            {"id": "flow", "type": "tab"},
            {"id": "feed", "type": "websocket-client", "path": feed, "wholemsg": "false"},
            {"id": "broker", "type": "mqtt-broker", "cleansession": True, **broker},
            {"id": "in", "z": "flow", "type": "websocket in", "client": "feed", "wires": [["js"]]},
            {"id": "js", "z": "flow", "type": "json", "property": "payload", "wires": [["out"]]},
            {"id": "out", "z": "flow", "type": "mqtt out", "wires": [], **publish},
        ]
        flows, settings = wiring.folder / "flows.json", wiring.folder / "settings.js"
        flows.write_text(json.dumps(flow))
        settings.write_text(f"module.exports = {json.dumps(_SETTINGS)};")
        return [_node(), _PACKAGE / "red.js", "-u", wiring.folder, "-s", settings, flows]


NODE_RED = NodeRed()
