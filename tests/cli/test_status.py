import copy
import json
import signal

import click
import pytest

from relay.cli.status_view import overview
from relay.testing.feeds import Drop
from tests.support.operating import HOSTILE, SECRET, assert_harmless, running_rig


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """One gap, one malformed frame, one dead letter, and a sink that is down with two events."""
    with running_rig(tmp_path_factory.mktemp("status")) as rig:
        rig.emit(1)
        rig.wait_sink(delivered=1)
        rig.healthy = rig.daemon.status()
        rig.hook.script.extend([400, (503, {"Retry-After": "100"}, f"{HOSTILE} {SECRET}".encode())])
        rig.feed.send({"bad": True, "text": f"{HOSTILE} {SECRET}"})
        rig.emit(2, 3, 4)
        rig.wait_sink(state="backoff", dead=1, lag=2)
        rig.feed.send(Drop())
        rig.daemon.wait_status(lambda status: status["sources"]["feed"]["gaps"])
        yield rig


def row(output, name):
    return next(line.split() for line in output.splitlines() if line.startswith(f"{name} "))


def shown(report):
    return click.unstyle("\n".join(overview(report)))


def test_it_says_what_is_wrong_and_what_to_do(troubled):
    result = troubled.run("status")
    assert result.returncode == 0
    text = result.stdout
    assert text.splitlines()[0].endswith("1 part is not live")
    source, sink = row(text, "feed"), row(text, "hook")
    assert [*source[:3], source[4], *source[6:]] == ["feed", "sse", "live", "4", "ago", "1", "1"]
    assert [*sink[:3], *sink[4:6], *sink[7:]] == ["hook", "webhook", "backoff", "1", "2", "1", "0"]
    for said in (
        "sink hook is in backoff: ",
        "503",
        "next try in ",
        "keeps 2 events",
        "`relay dead list hook`",
        "1 malformed frame; see `relay status feed`",
        "of 1GiB (0%), 4 events",
    ):
        assert said in text
    assert_harmless(text)
    assert SECRET not in text


def test_a_name_shows_gaps_and_malformed_frames(troubled):
    text = troubled.call("status", "feed").stdout
    assert "the feed could not be resumed" in text
    assert "[bold]x[/]" in text
    assert SECRET not in text
    assert_harmless(text)
    assert "position   2" in troubled.call("status", "hook").stdout
    wrong = troubled.call("status", "fed")
    assert (wrong.exit_code, "did you mean 'feed'?" in wrong.stderr) == (69, True)


def test_json(troubled):
    assert json.loads(troubled.call("status", "--json").stdout)["sinks"]["hook"]["lag"] == 2
    one = json.loads(troubled.call("status", "feed", "--json").stdout)
    assert (list(one["sources"]), one["sinks"]) == (["feed"], {})


def test_watching_a_terminal_fits_it_and_restores_it(troubled):
    with troubled.spawn("status", "--watch", terminal=(12, 80)) as watch:
        watch.wait_for("more lines")
        watch.process.send_signal(signal.SIGINT)
        assert watch.wait() == 130
        assert watch.output.endswith("\x1b[?1049l")
        assert "\x1b[31mbackoff" in watch.output
        assert len(watch.output.split("\x1b[H")[1].splitlines()) == 12


def test_a_terminal_gets_wrapped_lines_and_no_color_holds(troubled):
    with troubled.spawn("status", terminal=(50, 80), env={"NO_COLOR": "1"}) as status:
        assert status.wait() == 0
        assert "backoff" in status.output
        assert max(map(len, status.output.splitlines())) <= 80
        assert_harmless(status.output)


def test_a_piped_watch_outlives_the_daemon(tmp_path):
    with running_rig(tmp_path) as rig, rig.spawn("status", "--watch", "--json") as watch:
        watch.wait_for("\n")
        assert json.loads(watch.output.splitlines()[0])["pid"] == rig.daemon.process.pid
        rig.daemon.kill()
        watch.wait_for("not running")
        rig.daemon.start()
        watch.wait_for(f'"pid": {rig.daemon.process.pid}')


def test_a_broken_config_neither_hides_the_daemon_nor_goes_unseen(tmp_path):
    with running_rig(tmp_path) as rig:
        rig.daemon.configure("sources: {feed: {type: sse, url: [\n")
        reload = rig.run("reload")
        assert reload.returncode == 78
        assert "relay.yaml:" in reload.stderr
        assert "the last good one runs:\n  " in rig.call("status").stdout
        rig.config["sinks"]["out"] = {"type": "stdout"}
        rig.daemon.configure(rig.config)
        assert rig.call("reload").stdout.startswith("reloaded")
        assert "!" not in rig.call("status").stdout


def test_a_healthy_daemon_needs_no_notes(troubled):
    report = copy.deepcopy(troubled.healthy)
    assert shown(report).splitlines()[0].endswith("data is flowing")
    assert "!" not in shown(report)
    report["sources"]["feed"]["rate"] = 0
    assert shown(report).splitlines()[0].endswith("the feeds are quiet")


@pytest.mark.parametrize("name", ["home", "a-rather-long-name", "n" * 70])
def test_the_tables_fit_80_columns_with_large_figures(troubled, name):
    report = copy.deepcopy(troubled.healthy)
    big = {"state": "connecting", "rate": 43210.9}
    source, sink = report["sources"].pop("feed"), report["sinks"].pop("hook")
    report["sources"][name] = source | big | {"type": "quantconomy", "events": 98765432109}
    report["sinks"][name] = sink | big | {"lag": 999_999, "lag_seconds": 90061.2, "dead": 12345}
    tables = shown(report).split("\n\n")[1:3]
    assert max(len(line) for table in tables for line in table.splitlines()) <= 80
    assert all(figure in "".join(tables) for figure in (name, "43,211", "98.8G", "1M", "25h"))


def test_every_warning_of_the_report_is_shown(troubled):
    report = copy.deepcopy(troubled.healthy)
    report["journal"] |= {
        "state": "paused",
        "error": "the disk is full",
        "warning": "sink hook holds the space",
        "dropped": 1200,
        "dead": 3,
        "removed_sinks": {"old": {"lag": 5, "warning": "sink old left the config"}},
    }
    report["config"]["warnings"] = ["the change to cluster needs a restart of relay"]
    report["sources"]["feed"] |= {"state": "failed", "error": HOSTILE}
    report["http"] = {"url": "http://127.0.0.1:8787", "error": "the port is in use"}
    report["cluster"] = {
        "node": "a",
        "state": "backoff",
        "error": "NATS is down",
        "takeovers": 2,
        "nodes": ["a", "b"],
        "holders": {"feed": "b", "other": None},
    }
    text = shown(report)
    for said in (
        "1,200 dropped, paused",
        "intake is paused: the disk is full",
        "sink hook holds the space",
        "sink old left the config",
        "removed sinks left 3 dead letters",
        "needs a restart",
        "`relay restart feed`",
        "http: the port is in use",
        "node a is backoff; 2 takeovers",
        "feed on b, other on no node",
        "cluster: NATS is down",
    ):
        assert said in text
    assert_harmless(text)
