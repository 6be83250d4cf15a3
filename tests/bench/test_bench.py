"""The benchmark's own arithmetic. Nothing here is timed."""

import sys
from xml.etree import ElementTree

import pytest

from bench import TrialFailed, Unavailable
from bench.peers import installs
from bench.plan import Plan
from bench.report import markdown
from bench.report.chart import chart
from bench.report.results import LOST, RATE, Table
from bench.rig.counters import Tally
from bench.rig.ticks import MOST, PRIMER, tick


def test_a_tick_has_110_bytes():
    assert {len(tick(number)) for number in (PRIMER, 1, MOST)} == {110}


@pytest.mark.parametrize("cut", [1, 7, 19, 110, 1000])
def test_neither_repeats_nor_primers_hide_a_loss(cut):
    stream = b"".join(map(tick, [PRIMER, PRIMER, 1, 2, 2, 4, 1]))
    tally = Tally(4)
    for start in range(0, len(stream), cut):
        tally.scan(stream[start : start + cut])
    assert tally.received == 3
    assert [bool(when) for when in tally.arrivals] == [True, True, True, False, True]


def test_a_loss_in_one_run_of_three_is_shown_and_misses_the_target():
    runs = [{RATE: 300, LOST: 0}, {RATE: 100, LOST: 7}, {RATE: 200, LOST: 0}]
    table = Table("A & B", "", {"relay": runs})
    table.nothing_lost(["relay"])
    assert "| relay | 200 (100 to 300) | 0 (0 to 7) |" in markdown.measurements(table)
    assert "| 7 | none | **missed** |" in markdown.targets([table])
    assert "200 (lost up to 7)" in list(ElementTree.fromstring(chart([table])).itertext())


def test_trials_alternate_and_those_that_cannot_run_say_why():
    order = []

    def trial(name, error=None):
        def run():
            order.append(name)
            if error:
                raise error
            return {RATE: 1}

        return run

    table = Table("race", "")
    trials = {
        "a": trial("a"),
        "b": trial("b"),
        "c": trial("c", Unavailable("no npm")),
        "d": trial("d", TrialFailed("it exited")),
    }
    Plan(2, (), None, False).alternate(table, trials)
    assert order == list("abcdab")
    assert (table.skipped, table.failed) == ({"c": "no npm"}, {"d": "it exited"})
    assert markdown.targets([table]).count("not measured") == 2


def test_a_failed_install_gives_its_reason(tmp_path, monkeypatch):
    monkeypatch.setattr(installs, "WORK", tmp_path)
    with pytest.raises(Unavailable, match="no such package"):
        installs.install(tmp_path / "peer", (sys.executable, "-c", "exit('no such package')"))
    assert not (tmp_path / "peer" / ".installed").exists()
