"""What is measured. Each section takes the plan and returns one table, with its targets."""

from collections.abc import Callable
from functools import partial

from bench.plan import Plan
from bench.report.results import Table
from bench.rig.routes import MQTT, NATS
from bench.sections import disk, idle, latency, memory, scale, start, throughput

Section = Callable[[Plan], Table]

THROUGHPUT: dict[str, Section] = {
    name: partial(throughput.run, race) for name, race in throughput.RACES.items()
}
SECTIONS: dict[str, Section] = {
    **THROUGHPUT,
    "latency-nats": partial(latency.run, NATS),
    "latency-mqtt": partial(latency.run, MQTT),
    "memory": memory.flat,
    "backlog": memory.backlog,
    "sources": scale.sources,
    "clients": scale.clients,
    "idle": idle.run,
    "start": start.run,
    "disk": disk.run,
}
GROUPS = {"throughput": list(THROUGHPUT), "latency": ["latency-nats", "latency-mqtt"]}
