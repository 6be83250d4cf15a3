"""relay beside its peers, on the same frames and real brokers. See `python -m bench --help`.

sections/  what is measured, and against which target
rig/       one trial: a feed, a contender, a broker and a counter, each in its own process
peers/     the other contenders
report/    tables, the chart and the profile

It reads /proc, so it runs on Linux only.
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WORK = ROOT / "bench" / ".work"


class TrialFailed(Exception):
    """A trial gave no measurement."""


class Unavailable(Exception):
    """A program that a trial needs cannot be set up."""
