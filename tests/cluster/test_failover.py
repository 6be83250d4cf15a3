"""Three relays on three NATS servers. The tests share them, and each leaves them whole."""

import signal
import time

import pytest

from tests.cluster.fleet import Fleet
from tests.support.waiting import wait_for

NAMES = ("a", "b", "c")


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("fleet"), ["x", "y", "z"], servers=3) as fleet:
        for name in NAMES:
            fleet.add(name).spawn()
        fleet.wait_spread(*NAMES)
        fleet.wait_checkpoints()
        yield fleet


@pytest.fixture
def fleet(running):
    running.wait_spread(*NAMES)
    yield running
    running.assert_each_event_once()
    violations = dict(running.feed.violations)
    running.feed.violations.clear()
    assert not violations, running.logs()
    assert "Traceback" not in running.logs()


def others(node):
    return [name for name in NAMES if name != node.name]


def test_each_source_runs_on_one_node_and_stands_by_on_the_rest(fleet):
    for node in fleet.nodes.values():
        status = node.wait_status(lambda status: not status["unready"])
        assert status["cluster"]["nodes"] == list(NAMES)
        assert status["cluster"]["node"] == node.name
        for name, source in status["sources"].items():
            holds = status["cluster"]["holders"][name] == node.name
            assert source["state"] == ("live" if holds else "standby")
    assert fleet.ask(lambda js: js.jetstream("stream_info", "KV_relay")).config.num_replicas == 3


def test_what_a_killed_node_had_not_delivered_is_read_again(fleet):
    victim = fleet.holder("x")
    survivors = [fleet.nodes[name] for name in others(victim)]
    before = sum(node.status()["cluster"]["takeovers"] for node in survivors)
    victim.sink_gate.cut()
    victim.wait_status(lambda status: status["sinks"]["bus"]["lag"] > 20)
    victim.kill()

    fleet.wait_spread(*others(victim))
    fleet.assert_each_event_once()
    assert sum(node.status()["cluster"]["takeovers"] for node in survivors) > before
    survivors[0].wait_status(lambda status: status["cluster"]["nodes"] == others(victim))
    victim.sink_gate.mend()
    victim.spawn()


def test_a_node_that_wakes_from_a_freeze_accepts_nothing_more(fleet):
    victim = fleet.holder("x")
    victim.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: len(fleet.feed.readers("x")) == 2, fleet.logs)
    successor = fleet.nodes[fleet.feed.readers("x")[1]]
    successor.wait_status(lambda status: status["sources"]["x"]["state"] == "live")
    cursor = int(fleet.checkpoint("x")["cursor"])
    woken_at = time.monotonic()
    victim.process.send_signal(signal.SIGCONT)

    victim.wait_status(lambda status: status["sources"]["x"]["state"] == "standby")
    awake_for = time.monotonic() - woken_at
    assert victim.status()["sources"]["x"]["last_event_age"] > awake_for + fleet.lease / 2
    wait_for(lambda: fleet.feed.readers("x") == [successor.name])
    assert int(fleet.checkpoint("x")["cursor"]) >= cursor
    # The frozen node's socket stayed open, which no successor can help.
    assert fleet.feed.violations.pop("x") == 1


def test_a_node_cut_off_from_nats_closes_its_upstream_first(fleet):
    victim = fleet.holder("x")
    victim.cluster_gate.cut()

    fleet.wait_spread(*others(victim))
    status = victim.wait_status(lambda status: status["cluster"]["error"])
    assert status["cluster"]["state"] == "backoff"
    assert "the cluster is backoff" in status["unready"]
    assert {source["state"] for source in status["sources"].values()} == {"standby"}
    victim.cluster_gate.mend()


def test_the_nats_leader_is_killed(fleet):
    leader = wait_for(fleet.leader)
    leader.kill()
    wait_for(lambda: fleet.leader() not in (None, leader))
    fleet.wait_spread(*NAMES)
    fleet.assert_each_event_once()
    leader.start()


def test_without_nats_no_node_reads_and_all_resume_when_it_returns(fleet):
    for server in fleet.servers:
        server.kill()
    wait_for(lambda: not any(map(fleet.feed.readers, fleet.sources)), fleet.logs)
    for node in fleet.nodes.values():
        status = node.wait_status(lambda status: not any(status["cluster"]["holders"].values()))
        assert "cannot connect to nats://127.0.0.1" in status["cluster"]["error"]
        assert "the cluster is backoff" in status["unready"]
    for server in fleet.servers:
        server.start()
    fleet.wait_spread(*NAMES)
