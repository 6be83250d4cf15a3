"""Relays on one NATS server. With a lease of ten minutes, nothing here can wait for one to end."""

import resource
import subprocess
import sys

from relay.api.times import from_milliseconds
from relay.daemon.control_client import ask
from tests.cluster.fleet import Fleet
from tests.support.waiting import PATIENCE, wait_for

FOR_EVER = 600


def state_of(source, wanted):
    return lambda status: status["sources"].get(source, {}).get("state") == wanted


def in_cluster(status):
    return status["cluster"]["state"] == "live"


def test_restarts_reloads_and_clean_stops_wait_for_no_lease(tmp_path):
    with Fleet(tmp_path, ["x"], lease=FOR_EVER) as fleet:
        a, b = fleet.add("a").spawn(), fleet.add("b")
        a.wait_status(lambda status: status["sinks"]["bus"]["delivered"])
        b.spawn()

        # A restarted node has its name and its source back, and reads on from its own cursor.
        a.kill()
        a.spawn().wait_status(lambda status: status["sinks"]["bus"]["delivered"])
        assert a.wait_status(state_of("x", "live"))["sources"]["x"]["duplicates"] == 0
        b.wait_status(lambda status: status["cluster"]["holders"] == {"x": "a"})

        # A reload gives up one source and takes another, which the other node does not have.
        fleet.configure(a, ["w"])
        fleet.sources = ["w", "x"]
        fleet.wait_spread("a", "b")
        assert [visit.node for visit in fleet.feed.visits["x"]] == ["a", "a", "b"]
        fleet.configure(a, ["w", "x"], notices=True)
        a.wait_status(state_of("x", "standby"))

        # With its sink down, a node still hands over, and its backlog is read again.
        b.wait_status(lambda status: status["sinks"]["bus"]["delivered"])
        b.sink_gate.cut()
        b.wait_status(lambda status: status["sinks"]["bus"]["lag"] > 5)
        b.process.terminate()
        status = a.wait_status(state_of("x", "live"))
        assert status["cluster"]["nodes"] == ["a"]
        assert status["cluster"]["takeovers"] == 1
        assert status["sources"]["x"]["gaps"] == []
        cursors = [visit.cursor for visit in fleet.feed.visits["x"]]
        assert cursors[3] > cursors[2], "the shared checkpoint, not its own older cursor"
        fleet.assert_each_event_once()
        assert not fleet.feed.violations

        notices = [event["data"] for event in fleet.events() if event["type"] == "relay.state"]
        assert {notice["state"] for notice in notices} == {"live"}


def test_a_live_namesake_is_refused_and_a_silent_one_is_replaced(tmp_path):
    with Fleet(tmp_path, ["plain", "x"]) as fleet:
        first = fleet.add("a")
        first.sink_gate.cut()
        first.spawn().wait_status(state_of("x", "live"))
        twin = fleet.add("a", folder="twin").spawn()
        assert twin.process.wait(PATIENCE) == 78
        assert "another live node is already named 'a'" in twin.log
        assert "Traceback" not in twin.log
        assert "sink bus" not in twin.log, "its sinks would take the live node's client ids"
        assert len(fleet.feed.visits["x"]) == 1

        first.kill()
        shared = {name: fleet.checkpoint(name) for name in ("plain", "x")}
        status = twin.spawn().wait_status(
            lambda status: state_of("x", "live")(status) and state_of("plain", "live")(status)
        )

        # With no resume, the gap starts where the reading ended, and the backlog comes later.
        # With no settled cursor, the gap also covers what only the dead node had read.
        assert shared["x"]["cursor"] is None
        (plain,), (unsettled,) = (status["sources"][name]["gaps"] for name in ("plain", "x"))
        assert plain["from"] == from_milliseconds(shared["plain"]["seen"])
        assert unsettled["from"] < plain["from"]

        first.name = "returned"
        fleet.configure(first, ["other"])
        first.sink_gate.mend()
        first.spawn()
        for source, gap in (("plain", plain), ("x", unsettled)):
            wait_for(lambda source=source, gap=gap: received(fleet, source, before=gap["to"]))
        assert min(received(fleet, "x", before=unsettled["to"])) >= unsettled["from"]
        assert not fleet.feed.violations


def received(fleet, source, before):
    times = (event["received"] for event in fleet.events() if event["source"] == source)
    return [time for time in times if time < before]


def test_failed_sources_stay_put_while_a_sound_one_follows_the_better_node(tmp_path):
    with Fleet(tmp_path, ["bad1", "bad2", "x"]) as fleet:
        a = fleet.add("a").spawn()
        a.wait_status(lambda s: state_of("bad1", "failed")(s) and state_of("bad2", "failed")(s))

        # The renewals are applied, but the node cannot know.
        a.cluster_gate.replies_pass = False
        a.wait_status(state_of("x", "standby"))
        a.cluster_gate.mend()
        status = a.wait_status(lambda s: state_of("x", "live")(s) and in_cluster(s))
        assert status["sources"]["x"]["duplicates"] == 0

        b = fleet.add("b").spawn()
        b.wait_status(lambda status: status["sinks"]["bus"]["delivered"])
        assert a.status()["sources"]["bad1"]["state"] == "failed"

        # The new node's disk takes no more writes.
        resource.prlimit(b.process.pid, resource.RLIMIT_FSIZE, (0, 0))
        b.wait_status(lambda status: status["journal"]["error"])
        a.wait_status(state_of("x", "live"))
        fleet.sources = ["x"]
        fleet.assert_each_event_once()
        assert [len(fleet.feed.visits[name]) for name in ("bad1", "bad2")] == [1, 1]

        assert ask(a.state_dir, "restart", name="bad1") == ["source bad1"]
        wait_for(lambda: len(fleet.feed.visits["bad1"]) == 2)
        assert fleet.feed.visits["bad1"][1].node == "a"
        assert not fleet.feed.violations


def test_a_node_starts_and_stops_without_nats(tmp_path):
    with Fleet(tmp_path, ["x"], lease=FOR_EVER) as fleet:
        fleet.servers[0].kill()
        node = fleet.add("a").spawn()
        status = node.wait_status(lambda status: status["cluster"]["error"])
        assert "the cluster is backoff" in status["unready"]
        assert "node a is out of the cluster: cannot connect to nats://" in node.log
        assert (status["cluster"]["holders"], fleet.feed.visits["x"]) == ({"x": None}, [])

        fleet.servers[0].start()
        node.wait_status(lambda status: not status["unready"] and fleet.feed.readers("x"))
        fleet.servers[0].freeze()
        node.process.terminate()
        wait_for(lambda: "stopping" in node.log and not fleet.feed.readers("x"))
        node.stop()
        assert "Traceback" not in node.log


def test_without_a_cluster_nothing_of_it_is_imported():
    code = "import sys, relay.daemon.process; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "relay.daemon.supervisor" in modules
    assert not [name for name in modules if name.startswith(("nats", "relay.cluster"))]
