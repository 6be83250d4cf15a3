"""Measurements, and how they compare with the targets."""

import statistics
from dataclasses import dataclass, field

Sample = dict[str, float]
"""One run's figures, by the heading of their column."""

RATE = "events a second"
CPU = "CPU per event, µs"
PEAK = "peak memory, MB"
LOST = "lost"
TIMES = "\N{MULTIPLICATION SIGN}"


@dataclass
class Target:
    measure: str
    measured: str
    goal: str
    met: bool
    stretch: str = ""
    stretch_met: bool = False


@dataclass
class Table:
    title: str
    method: str
    rows: dict[str, list[Sample]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)

    def values(self, row: str, column: str) -> list[float]:
        return [sample[column] for sample in self.rows[row]]

    def median(self, row: str, column: str) -> float:
        return statistics.median(self.values(row, column))

    def at_least(self, measure: str, ratio: float, goal: float, stretch: float = 0) -> None:
        further = f"{stretch:g}{TIMES}" if stretch else ""
        wanted = f"at least {goal:g}{TIMES}"
        self.targets.append(
            Target(measure, f"{ratio:.2f}{TIMES}", wanted, ratio >= goal, further, ratio >= stretch)
        )

    def under(self, measure: str, value: float, goal: float, unit: str, stretch: float = 0) -> None:
        further = f"{stretch:g}{unit}" if stretch else ""
        wanted = f"under {goal:g}{unit}"
        self.targets.append(
            Target(
                measure, f"{figure(value)}{unit}", wanted, value < goal, further, value < stretch
            )
        )

    def nothing_lost(self, rows: list[str]) -> None:
        """Over all runs, since a median would hide a loss."""
        if rows := [row for row in rows if row in self.rows]:
            lost = sum(sum(self.values(row, LOST)) for row in rows)
            self.targets.append(Target("events that relay lost", figure(lost), "none", not lost))


def figure(value: float) -> str:
    if abs(value) >= 100 or value == int(value):
        return f"{value:,.0f}"
    return f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


def percentile(ordered: list[float], share: float) -> float:
    return ordered[min(len(ordered) - 1, int(len(ordered) * share))]
