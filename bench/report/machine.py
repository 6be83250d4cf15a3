"""The machine and the versions that a run's figures belong to."""

import os
import platform
import re
import sqlite3
import subprocess
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from bench import WORK, Unavailable
from bench.peers.mq_bridge import MQ_BRIDGE
from bench.peers.node_red import NODE_RED
from bench.rig.receivers import mosquitto_program, nats_program

_PACKAGES = ("feed-relay", "websockets", "httpx", "nats-py", "paho-mqtt", "aiohttp", "uvloop")


def processor_ticks() -> tuple[int, int]:
    """The time that this machine's processors worked, and the time that its host withheld them."""
    user, nice, system, _, _, irq, soft, stolen = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return user + nice + system + irq + soft, stolen


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1024**3
    filesystem = _output("df", "--output=fstype", str(WORK)).split()[-1]
    return (
        f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else platform.machine()}), "
        f"{memory:.0f} GiB, Linux {platform.release().partition('-')[0]}, journal on {filesystem}, "
        f"load {os.getloadavg()[0]:.1f} at the start"
    )


def versions() -> dict[str, str]:
    found = {"Python": platform.python_version(), "SQLite": sqlite3.sqlite_version}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    for name, program in ("mosquitto", mosquitto_program), ("nats-server", nats_program):
        with suppress(Unavailable):
            said = _output(program(), "-h" if name == "mosquitto" else "-v")
            found[name] = number[0] if (number := re.search(r"\d+(\.\d+)+", said)) else "unknown"
    for peer in NODE_RED, MQ_BRIDGE:
        with suppress(Unavailable):
            found |= peer.versions()
    return found


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout
