"""The command line."""

import json
import resource
import signal
import sys
import time
from dataclasses import asdict

import click

from bench import ROOT, WORK
from bench.peers.mq_bridge import MQ_BRIDGE
from bench.peers.node_red import NODE_RED
from bench.peers.scripts import CALIBRATION, SCRIPT
from bench.plan import Plan
from bench.report import markdown
from bench.report.chart import chart
from bench.report.machine import machine, processor_ticks, versions
from bench.rig.relay_daemon import RELAY, RELAY_RAW
from bench.rig.ticks import MOST
from bench.sections import GROUPS, SECTIONS, THROUGHPUT

_CHART = ROOT / "docs" / "images" / "performance.svg"
_FULL_RUNS = 3
_CONTENDERS = [each.name for each in (RELAY, RELAY_RAW, SCRIPT, NODE_RED, MQ_BRIDGE, CALIBRATION)]
_NAMES = [*GROUPS, *SECTIONS]


@click.command(epilog=f"Sections: {', '.join(_NAMES)}.")
@click.argument("sections", nargs=-1, type=click.Choice(_NAMES), metavar="[SECTION]...")
@click.option(
    "--only",
    multiple=True,
    type=click.Choice(_CONTENDERS),
    help="Where several contenders race, run only this one. May be repeated.",
)
@click.option("--runs", type=click.IntRange(1), default=_FULL_RUNS, help="Runs of each trial.")
@click.option(
    "--events", type=click.IntRange(10, MOST), help="Ticks per trial; not for idle, start or disk."
)
@click.option("--profile", is_flag=True, help="Run py-spy on relay and print its top functions.")
def main(
    sections: tuple[str, ...], only: tuple[str, ...], runs: int, events: int | None, profile: bool
) -> None:
    """Measure relay beside its peers, and print Markdown. Progress goes to standard error.

    Only a full run, with nothing narrowed, draws docs/images/performance.svg. The exit status is
    1 if a trial failed; a missed target does not change it.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the brokers are stopped
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    WORK.mkdir(exist_ok=True)

    plan, began, host = Plan(runs, only, events, profile), time.monotonic(), machine()
    before = processor_ticks()
    chosen = [name for given in sections or SECTIONS for name in GROUPS.get(given, [given])]
    print(markdown.LEGEND)
    tables = {}
    for name in dict.fromkeys(chosen):
        tables[name] = SECTIONS[name](plan)
        print(markdown.measurements(tables[name]), flush=True)
    print(markdown.targets(list(tables.values())))
    used = versions()
    worked, stolen = (now - then for now, then in zip(processor_ticks(), before, strict=True))
    host += f", {stolen / (worked + stolen):.0%} of the processor time asked for was stolen"
    print(f"Machine: {host}. Runs of each trial: {runs}.\n")
    print(f"Versions: {', '.join(f'{name} {number}' for name, number in used.items())}.")

    file = WORK / time.strftime("results-%Y%m%d-%H%M%S.json")
    results = {name: asdict(table) for name, table in tables.items()}
    saved = {"machine": host, "versions": used, "plan": asdict(plan), "sections": results}
    file.write_text(json.dumps(saved, indent=1))
    seconds = time.monotonic() - began
    print(f"saved {file.relative_to(ROOT)} after {seconds:.0f} s", file=sys.stderr)

    if runs >= _FULL_RUNS and not (sections or only or events or profile):
        _CHART.parent.mkdir(parents=True, exist_ok=True)
        _CHART.write_text(chart([tables[name] for name in THROUGHPUT]))
        print(f"drew {_CHART.relative_to(ROOT)}", file=sys.stderr)
    sys.exit(any(table.failed for table in tables.values()))


if __name__ == "__main__":
    main(prog_name="python -m bench")
