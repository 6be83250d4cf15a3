"""Whether memory grows with the events carried, or with a backlog."""

from functools import partial

from bench.plan import Plan
from bench.report.results import LOST, Sample, Table
from bench.rig.relay_daemon import RELAY, Relay, state_dir
from bench.rig.routes import NATS
from bench.rig.trial import Trial
from relay.daemon.control_client import ask

_FLAT = 10
"""The growth, in percent, that still counts as flat over ten times the events."""
_FILLING = "peak while filling, MB"
_CATCHING_UP = "peak while catching up, MB"
_QUICK_TO_RETRY = Relay(sink={"retry": {"initial": "500ms", "max": "500ms"}})


def flat(plan: Plan) -> Table:
    events = plan.events or 1_000_000
    tenth = max(1, events // 10)
    early, late = (f"peak after {count:,}, MB" for count in (tenth, events))
    table = Table("Memory over time", f"{NATS.title} at full speed, in one process.")

    def measure() -> Sample:
        with Trial(NATS, RELAY, events, profile=plan.profile) as trial:
            trial.send(1, tenth)
            first_peak = trial.program.peak_megabytes()
            lost = trial.send(tenth + 1, events).lost
            return {early: first_peak, late: trial.program.peak_megabytes(), LOST: lost}

    plan.alternate(table, {RELAY.name: measure})
    if table.rows:
        before, after = (table.median(RELAY.name, column) for column in (early, late))
        table.under("peak memory", after, 100, " MB", 60)
        table.under("growth over ten times the events", (after / before - 1) * 100, _FLAT, "%")
    table.nothing_lost([RELAY.name])
    return table


def backlog(plan: Plan) -> Table:
    table = Table(
        "Backlog",
        "The NATS server is down while the feed sends at full speed. Then it starts, and catching "
        "up is timed from the first arrival to the last.",
    )
    sizes = [plan.events] if plan.events else [150_000, 1_500_000]
    plan.alternate(table, {f"{size:,} events": partial(_outage, size, plan) for size in sizes})
    for row in table.rows:
        peak = max(table.values(row, _FILLING) + table.values(row, _CATCHING_UP))
        table.under(f"highest peak with {row}", peak, 130, " MB")
    table.nothing_lost(list(table.rows))
    return table


def _outage(events: int, plan: Plan) -> Sample:
    with Trial(NATS, _QUICK_TO_RETRY, events, receiver_down=True, profile=plan.profile) as trial:
        relay, state = trial.program, state_dir(trial.wiring.folder)
        trial.feed.load(1, events, False)
        trial.feed.play(None)
        relay.wait_for(
            lambda: ask(state, "status")["journal"]["head"] >= events,
            "the journal to take every tick",
            within=30 + events / 5_000,
        )
        filling = relay.peak_megabytes()
        relay.forget_peak()
        with relay.frozen():  # core NATS keeps nothing for a counter that subscribes late
            trial.start_receiver()
        with trial.profiling():
            lost = trial.wait_for_ticks(events)
        first, last = trial.counter.span()
        return {
            _FILLING: filling,
            _CATCHING_UP: relay.peak_megabytes(),
            "catching up, events a second": (events - lost) / max(last - first, 1e-6),
            LOST: lost,
        }
