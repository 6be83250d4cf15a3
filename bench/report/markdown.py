"""Results as Markdown."""

from bench.report.results import Table, figure

LEGEND = """\
Each figure is a median, with the lowest and the highest run in brackets. CPU and memory cover the
contender's whole process tree; CPU leaves out start-up.

- `relay` is relay as shipped. It syncs each event to disk, then sends it in the `event` format.
- `relay-raw` adds `format: raw`, so it sends the same 110 bytes as the peers, which store nothing.
- `script` is the plain script that a user would write.
- `mq-bridge` runs Redpanda Connect's input with mq-bridge's outputs. It is not the stock binary.
- `calibration` copies bytes without parsing them. It shows what the feed, the broker and the
  counter can carry together.
"""


def grid(header: list[str], rows: list[list[str]], align: str = "---") -> str:
    rule = ["---"] + [align] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *rows])


def measurements(table: Table) -> str:
    parts = [f"### {table.title}", table.method]
    if table.rows:
        columns = list(next(iter(table.rows.values()))[0])
        rows = [[row, *(_spread(table, row, each) for each in columns)] for row in table.rows]
        parts.append(grid(["", *columns], rows, "--:"))
    parts += [f"`{row}` was skipped: {why}" for row, why in table.skipped.items()]
    parts += [f"`{row}` **failed**: {why}" for row, why in table.failed.items()]
    return "\n\n".join(parts) + "\n"


def targets(tables: list[Table]) -> str:
    rows = []
    for table in tables:
        for target in table.targets:
            stretch = target.stretch and f"{target.stretch}: {_verdict(target.stretch_met)}"
            outcome = [target.measured, target.goal, _verdict(target.met), stretch]
            rows.append([table.title, target.measure, *outcome])
        for row in table.skipped | table.failed:
            rows.append([table.title, row, "", "", "**not measured**", ""])
    header = ["section", "measure", "measured", "target", "result", "further goal"]
    return f"### Targets\n\n{grid(header, rows)}\n"


def _verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def _spread(table: Table, row: str, column: str) -> str:
    values = table.values(row, column)
    middle, low, high = map(figure, (table.median(row, column), min(values), max(values)))
    return middle if low == high else f"{middle} ({low} to {high})"
