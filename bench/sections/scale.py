"""Many sources, and many SSE clients."""

import time
from collections.abc import Callable

from bench.plan import Plan
from bench.report.results import LOST, PEAK, Sample, Table, percentile
from bench.rig.processes import accepts, free_port
from bench.rig.relay_daemon import RELAY, Relay, time_status
from bench.rig.routes import NATS, SSE_CLIENTS
from bench.rig.trial import Trial

_SOURCES, _SOURCES_RATE = 200, 2_000
_CLIENTS, _CLIENTS_RATE = 1_000, 100
_SECONDS = 5
_STATUS = "slowest status, ms"


def sources(plan: Plan) -> Table:
    events = plan.events or _SECONDS * _SOURCES_RATE

    def measure() -> Sample:
        port = free_port()
        relay = Relay(sources=_SOURCES, settings={"http": {"listen": f"127.0.0.1:{port}"}})
        with Trial(NATS, relay, events, profile=plan.profile) as trial:
            trial.program.wait_for(lambda: accepts(port), "it to listen")
            return _under_load(trial, _SOURCES_RATE, port)

    method = f"{events:,} ticks at {_SOURCES_RATE:,} a second in all, to core NATS."
    return _run(plan, f"{_SOURCES} sources", method, measure)


def clients(plan: Plan) -> Table:
    events = plan.events or _SECONDS * _CLIENTS_RATE
    relay = Relay(sink={"max_clients": _CLIENTS})

    def measure() -> Sample:
        with Trial(SSE_CLIENTS, relay, events, clients=_CLIENTS, profile=plan.profile) as trial:
            return _under_load(trial, _CLIENTS_RATE, trial.wiring.port)

    method = f"{events:,} ticks at {_CLIENTS_RATE} a second, each to every client."
    return _run(plan, f"{_CLIENTS:,} SSE clients", method, measure)


def _run(plan: Plan, title: str, method: str, measure: Callable[[], Sample]) -> Table:
    table = Table(title, f"{method} `GET /status` is asked throughout, and counts toward the CPU.")
    plan.alternate(table, {RELAY.name: measure})
    if table.rows:
        table.under("slowest status answer", max(table.values(RELAY.name, _STATUS)), 1000, " ms")
    table.nothing_lost([RELAY.name])
    return table


def _under_load(trial: Trial, rate: int, port: int) -> Sample:
    answers: list[float] = []
    outcome = trial.send(rate=rate, meanwhile=lambda: answers.append(time_status(port) * 1000))
    seconds = time.monotonic() - outcome.start
    return {
        "median status, ms": percentile(sorted(answers), 0.5),
        _STATUS: max(answers),
        "p99 delivery, ms": percentile(trial.delays(), 0.99),
        "CPU, % of a core": outcome.cpu_seconds / seconds * 100,
        PEAK: trial.program.peak_megabytes(),
        LOST: outcome.lost,
    }
