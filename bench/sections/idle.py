"""What relay costs while nothing happens."""

import time

from bench.plan import Plan
from bench.report.results import PEAK, Sample, Table
from bench.rig.relay_daemon import RELAY
from bench.rig.routes import MQTT
from bench.rig.trial import Trial

_SETTLING, _SECONDS = 1, 8
_CPU = "CPU, % of a core"


def run(plan: Plan) -> Table:
    table = Table("Idle", f"{MQTT.title}, connected on both sides and silent for {_SECONDS} s.")

    def measure() -> Sample:
        with Trial(MQTT, RELAY, 0, profile=plan.profile) as trial:
            time.sleep(_SETTLING)
            with trial.profiling():
                before = trial.program.cpu_seconds()
                time.sleep(_SECONDS)
                used = trial.program.cpu_seconds() - before
            return {_CPU: used / _SECONDS * 100, PEAK: trial.program.peak_megabytes()}

    plan.alternate(table, {RELAY.name: measure})
    if table.rows:
        table.under("share of a core", table.median(RELAY.name, _CPU), 1, "%")
    return table
