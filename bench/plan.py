"""What the command line asked for, and the alternation of trials."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from multiprocessing.managers import RemoteError

from bench import TrialFailed, Unavailable
from bench.report.results import Sample, Table, figure
from bench.rig.contender import Contender
from relay.daemon.control_client import ControlError


@dataclass(frozen=True)
class Plan:
    runs: int
    only: tuple[str, ...]
    events: int | None
    profile: bool

    def race(
        self, table: Table, contenders: Iterable[Contender], trial: Callable[[Contender], Sample]
    ) -> None:
        chosen = [each for each in contenders if not self.only or each.name in self.only]
        self.alternate(table, {each.name: partial(trial, each) for each in chosen})

    def alternate(self, table: Table, trials: dict[str, Callable[[], Sample]]) -> None:
        """Run each row's trial in turn, so that a change in the machine's load falls on all."""
        for _ in range(self.runs):
            for row, trial in trials.items():
                record(table, row, trial)


def record(table: Table, row: str, trial: Callable[[], Sample]) -> None:
    if row in table.skipped or row in table.failed:
        return
    try:
        sample = trial()
    except Unavailable as error:
        said = table.skipped[row] = str(error)
    except (TrialFailed, ControlError, RemoteError, OSError) as error:
        said = table.failed[row] = str(error).strip("-\n").splitlines()[-1]
    else:
        table.rows.setdefault(row, []).append(sample)
        said = "; ".join(f"{column}: {figure(value)}" for column, value in sample.items())
    print(f"{table.title}, {row}: {said}", file=sys.stderr, flush=True)
