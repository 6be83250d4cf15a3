"""Events a second, CPU and memory, when the feed sends as fast as it is read."""

from typing import NamedTuple

from bench.peers.mq_bridge import MQ_BRIDGE
from bench.peers.node_red import NODE_RED
from bench.peers.scripts import CALIBRATION, SCRIPT
from bench.plan import Plan
from bench.report.results import CPU, LOST, PEAK, RATE, Sample, Table
from bench.rig import routes
from bench.rig.contender import Contender
from bench.rig.relay_daemon import RELAY, RELAY_RAW
from bench.rig.trial import Trial

_HEADROOM = 1.5
"""How far above the fastest contender the calibration must be, for the rig not to be the limit."""
_RIG = "feed and counter, % of a core"


class Goal(NamedTuple):
    peer: Contender
    ratio: float
    stretch: float = 0


class Race(NamedTuple):
    route: routes.Route
    events: int
    peers: tuple[Contender, ...]
    goals: tuple[Goal, ...] = ()
    note: str = ""
    aims_to_lead: bool = False


RACES = {
    "nats": Race(routes.NATS, 100_000, (SCRIPT, MQ_BRIDGE), (Goal(SCRIPT, 1, 2),)),
    "sse": Race(
        routes.SSE_NATS,
        100_000,
        (SCRIPT,),
        (Goal(SCRIPT, 1, 2),),
        "Each event is one HTTP chunk, as from a server that flushes after each.",
    ),
    "sse-plain": Race(
        routes.SSE_PLAIN_NATS,
        100_000,
        (SCRIPT,),
        (Goal(SCRIPT, 1, 2),),
        "The response has no chunked encoding.",
    ),
    "mqtt": Race(
        routes.MQTT,
        100_000,
        (SCRIPT, NODE_RED, MQ_BRIDGE),
        (Goal(SCRIPT, 1.4), Goal(NODE_RED, 1)),
        "The counter subscribes at QoS 0. A rate counts only what arrived.",
        aims_to_lead=True,
    ),
    "jetstream": Race(
        routes.JETSTREAM,
        30_000,
        (SCRIPT,),
        (Goal(SCRIPT, 3),),
        "The script awaits each publish. A tick counts once the stream has stored it.",
    ),
    "webhook": Race(routes.WEBHOOK, 5_000, (SCRIPT,), note="One request at a time."),
    "webhook-batch": Race(routes.WEBHOOK_BATCHED, 100_000, (), note="One request at a time."),
}


def run(race: Race, plan: Plan) -> Table:
    events = plan.events or race.events
    method = f"{events:,} ticks, timed from the first write to the last arrival. {race.note}"
    table = Table(race.route.title, method.strip())

    def measure(contender: Contender) -> Sample:
        with Trial(race.route, contender, events, profile=plan.profile) as trial:
            outcome = trial.send()
            seconds = trial.counter.span()[1] - outcome.start
            return {
                RATE: outcome.received / seconds,
                CPU: outcome.cpu_seconds / outcome.received * 1e6,
                PEAK: trial.program.peak_megabytes(),
                LOST: outcome.lost,
                _RIG: outcome.rig_cpu_seconds / seconds * 100,
            }

    plan.race(table, [RELAY, RELAY_RAW, *race.peers, CALIBRATION], measure)
    _judge(race, table)
    return table


def _judge(race: Race, table: Table) -> None:
    rates = {row: table.median(row, RATE) for row in table.rows}
    ceiling = rates.pop(CALIBRATION.name, None)
    ours = [each.name for each in (RELAY, RELAY_RAW) if each.name in rates]
    for row in ours:
        for peer, goal, stretch in race.goals:
            if peer.name in rates:
                table.at_least(f"{row} / {peer.name}", rates[row] / rates[peer.name], goal, stretch)
        if race.aims_to_lead and all(peer.name in rates for peer in race.peers):
            best = max((peer.name for peer in race.peers), key=rates.__getitem__)
            table.at_least(
                f"further goal: {row} / fastest peer ({best})", rates[row] / rates[best], 1
            )
    if RELAY.name in rates:
        table.under("relay's peak memory", table.median(RELAY.name, PEAK), 100, " MB", 60)
    table.nothing_lost(ours)
    if rates:
        busiest = max(table.median(row, _RIG) for row in rates)
        table.under("rig: feed and counter, share of a core", busiest, 50, "%")
    if ceiling and rates:
        headroom = ceiling / max(rates.values())
        table.at_least("rig and broker: calibration / fastest contender", headroom, _HEADROOM)
