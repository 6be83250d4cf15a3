"""How long a source goes unread after a fault: three relays on three NATS servers, on loopback.

python bench/failover.py [--lease SECONDS] [--rounds N]
"""

import argparse
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.cluster.fleet import Fleet
from tests.support.process import Relay
from tests.support.waiting import PATIENCE, wait_for


def takeover(harm: Callable[[Relay], object], fleet: Fleet) -> float:
    """From the fault to the request of the node that takes over."""
    victim, visits = fleet.holder("x"), fleet.feed.visits["x"]
    began = time.monotonic()
    harm(victim)
    wait_for(lambda: visits[-1].node != victim.name, fleet.logs, PATIENCE + 2 * fleet.lease)
    took = visits[-1].at - began
    victim.kill()
    victim.cluster_gate.mend()
    victim.spawn()
    return took


def leader_killed(fleet: Fleet) -> float:
    """The longest time that any source had no reader, which is zero if every lease held."""
    leader = wait_for(fleet.leader)
    leader.kill()
    began = now = time.monotonic()
    read_at, longest = dict.fromkeys(fleet.sources, began), 0.0
    while now < began + 1.5 * fleet.lease or min(read_at.values()) < now:
        time.sleep(0.02)
        now = time.monotonic()
        read_at |= {source: now for source in fleet.sources if fleet.feed.readers(source)}
        longest = max(longest, now - min(read_at.values()))
        assert longest < PATIENCE + 2 * fleet.lease, fleet.logs()
    leader.start()
    return longest


def nats_returns(fleet: Fleet) -> float:
    """From the start of the servers until every source has a reader again."""
    for server in fleet.servers:
        server.kill()
    wait_for(lambda: not any(map(fleet.feed.readers, fleet.sources)), timeout=2 * fleet.lease)
    began = time.monotonic()
    for server in fleet.servers:
        server.start()
    wait_for(lambda: all(map(fleet.feed.readers, fleet.sources)), fleet.logs)
    return time.monotonic() - began


FAULTS: dict[str, Callable[[Fleet], float]] = {
    "clean stop": partial(takeover, lambda node: node.process.terminate()),
    "kill -9": partial(takeover, lambda node: node.kill()),
    "freeze": partial(takeover, lambda node: node.process.send_signal(signal.SIGSTOP)),
    "cut off from NATS": partial(takeover, lambda node: node.cluster_gate.cut()),
    "NATS leader killed": leader_killed,
    "all of NATS returns": nats_returns,
}


def measure(fleet: Fleet, fault: Callable[[Fleet], float], chance: random.Random) -> float:
    for node in fleet.nodes.values():
        node.wait_status(lambda status: not status["unready"])
    fleet.wait_checkpoints()
    time.sleep(fleet.lease * chance.uniform(0.25, 0.5))  # anywhere between two renewals
    return fault(fleet)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lease", type=float, default=10)
    parser.add_argument("--rounds", type=int, default=5)
    given, chance = parser.parse_args(), random.Random(1)
    with (
        tempfile.TemporaryDirectory() as folder,
        Fleet(Path(folder), "xyz", servers=3, lease=given.lease) as fleet,
    ):
        for name in "abc":
            fleet.add(name).spawn()
        print(f"lease {given.lease:g} s, {given.rounds} rounds, {os.cpu_count()} cores")
        print(f"{'fault':22}{'median':>8}{'least':>8}{'most':>8}{'overlaps':>10}{'load':>6}")
        for name, fault in FAULTS.items():
            fleet.feed.violations.clear()
            times = [measure(fleet, fault, chance) for _ in range(given.rounds)]
            figures = "".join(f"{f(times):8.2f}" for f in (statistics.median, min, max))
            overlaps, load = fleet.feed.violations.total(), os.getloadavg()[0]
            print(f"{name:22}{figures}{overlaps:10}{load:6.1f}", flush=True)
        fleet.assert_each_event_once()
        print(f"the stream holds {len(fleet.events())} events: none is missing, none is repeated")


if __name__ == "__main__":
    main()
