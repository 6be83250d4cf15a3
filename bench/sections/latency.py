"""The time from feed to subscriber, at a steady rate."""

from bench.peers.scripts import CALIBRATION, SCRIPT
from bench.plan import Plan
from bench.report.results import LOST, Sample, Table, percentile
from bench.rig.contender import Contender
from bench.rig.relay_daemon import RELAY
from bench.rig.routes import Route
from bench.rig.trial import Trial

_RATE = 1_000
_P99 = "p99, ms"


def run(route: Route, plan: Plan) -> Table:
    events = plan.events or 4 * _RATE
    table = Table(
        f"Latency, {route.title}",
        f"{events:,} ticks at {_RATE:,} a second, each timed from the feed's write to the "
        "counter's read, on one clock.",
    )

    def measure(contender: Contender) -> Sample:
        with Trial(route, contender, events, profile=plan.profile) as trial:
            lost = trial.send(rate=_RATE).lost
            delays = trial.delays()
        return {"p50, ms": percentile(delays, 0.5), _P99: percentile(delays, 0.99), LOST: lost}

    plan.race(table, [RELAY, SCRIPT, CALIBRATION], measure)
    if RELAY.name in table.rows and SCRIPT.name in table.rows:
        extra = table.median(RELAY.name, _P99) - table.median(SCRIPT.name, _P99)
        table.under("relay's p99 minus the script's", extra, 5, " ms", 2)
    table.nothing_lost([RELAY.name])
    return table
