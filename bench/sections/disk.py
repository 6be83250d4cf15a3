"""Bytes written to disk per event, which is what wears an SD card."""

from concurrent.futures import ThreadPoolExecutor

from bench import TrialFailed
from bench.plan import Plan, record
from bench.report.results import LOST, Sample, Table, percentile
from bench.rig.relay_daemon import Relay
from bench.rig.routes import NATS
from bench.rig.trial import Trial

_SLOW, _FAST = 4, 1_000
_INTERVAL = 10
_SECONDS = 2 * _INTERVAL - 0.5  # the last tick just makes the second commit
_WRITTEN = "bytes written per event"


def run(plan: Plan) -> Table:
    table = Table(
        "Disk writes",
        f"`write_bytes` of /proc/PID/io over {_SECONDS:g} s of {NATS.title}, with the five cases "
        "running at once. It leaves out the filesystem's own records, and checkpoints of the WAL "
        "that fall later.",
    )
    cases = [(rate, interval) for rate in (_SLOW, _FAST) for interval in (0, _INTERVAL)]
    cases.insert(1, (_SLOW, _INTERVAL // 2))
    for _ in range(plan.runs):
        with ThreadPoolExecutor(len(cases)) as pool:
            trials = {_row(*case): pool.submit(_measure, *case) for case in cases}
        for row, trial in trials.items():
            record(table, row, trial.result)
    plain, spared = _row(_SLOW, 0), _row(_SLOW, _INTERVAL)
    if plain in table.rows and spared in table.rows:
        cut = table.median(plain, _WRITTEN) / table.median(spared, _WRITTEN)
        table.at_least("what `commit_interval` spares a slow feed", cut, 10)
    table.nothing_lost(list(table.rows))
    return table


def _row(rate: int, interval: int) -> str:
    return f"{rate:,} a second" + (f", `commit_interval: {interval}s`" if interval else "")


def _measure(rate: int, interval: int) -> Sample:
    events = int(rate * _SECONDS)
    relay = Relay(settings={"journal": {"commit_interval": interval}})
    with Trial(NATS, relay, events) as trial:
        before = trial.program.bytes_written()
        lost = trial.send(rate=rate).lost
        if not (written := trial.program.bytes_written() - before):
            raise TrialFailed("the kernel counted no writes, so bench/.work is not on a disk")
        return {
            _WRITTEN: written / events,
            "p99 delivery, ms": percentile(trial.delays(), 0.99),
            LOST: lost,
        }
