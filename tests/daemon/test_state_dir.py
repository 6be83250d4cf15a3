"""A state directory that is locked, damaged, too new, or on a disk that takes no more."""

import resource
import sqlite3
import stat
import subprocess
from contextlib import closing

import pytest

from tests.support.numbered_feed import NumberedFeed
from tests.support.waiting import PATIENCE, wait_for


@pytest.fixture
def config(feed, lines):
    return {"sources": {"feed": feed.source()}, "sinks": {"out": lines.sink}}


@pytest.fixture
def stopped(relay, config, feed, lines):
    """A daemon that has relayed 100 events and stopped."""
    daemon = relay(config).start()
    feed.publish(100)
    lines.wait(100)
    daemon.stop()
    return daemon


def test_the_state_is_private_and_held_by_one_daemon(relay, config):
    daemon = relay(config)
    daemon.state_dir.mkdir(mode=0o755)
    daemon.start().wait_live()
    for path in (daemon.state_dir, *daemon.state_dir.iterdir()):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
    second = daemon.command("run")
    assert second.returncode == 74
    assert "another relay is already running" in second.stderr
    assert daemon.status()["sources"]["feed"]["state"] == "live"


def test_a_state_dir_too_long_for_a_socket_address_works(relay, config):
    daemon = relay(config)
    daemon.state_dir = daemon.folder / ("deep" * 40)
    text = daemon.config_file.read_text()
    daemon.config_file.write_text(text.replace("./state", str(daemon.state_dir)))
    assert daemon.start().wait_live()


def test_a_state_dir_that_cannot_be_used_is_explained(relay, config):
    daemon = relay(config)
    (daemon.state_dir / "lock").mkdir(parents=True)
    result = daemon.command("run")
    assert result.returncode == 74
    assert "cannot use the state directory" in result.stderr
    assert "Traceback" not in result.stderr


DAMAGE = {
    "garbage": lambda data: b"not a database" * 1000,
    "empty": lambda data: b"",
    "cut short": lambda data: data[:10_000],
    "zeroed pages": lambda data: data[:4096] + bytes(len(data) - 4096),
}


def test_a_damaged_journal_is_refused_and_left_as_it_is(stopped):
    file = stopped.state_dir / "journal.db"
    whole = file.read_bytes()
    for name, damage in DAMAGE.items():
        file.write_bytes(damage(whole))
        result = stopped.command("run")
        assert result.returncode == 65, name
        assert "is damaged" in result.stderr and "when_corrupt: quarantine" in result.stderr
        assert "Traceback" not in result.stderr
        assert file.read_bytes() == damage(whole)


def test_a_newer_journal_is_refused_even_under_quarantine(stopped, config):
    file = stopped.state_dir / "journal.db"
    with closing(sqlite3.connect(file)) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = file.read_bytes()
    stopped.configure({"journal": {"when_corrupt": "quarantine"}, **config})
    result = stopped.command("run")
    assert result.returncode == 65
    assert "format 99, from a newer relay" in result.stderr
    assert file.read_bytes() == before


@pytest.mark.parametrize("found", ["at the start", "on reading"])
def test_quarantine_keeps_the_file_goes_on_and_records_a_gap(stopped, config, feed, lines, found):
    file = stopped.state_dir / "journal.db"
    if found == "at the start":
        file.write_bytes(b"garbage")
    else:
        file.write_bytes(file.read_bytes().replace(b'"n":50,', b'"n":05,'))
        config["sinks"]["again"] = {"type": "stdout", "start": "oldest"}
    stopped.configure({"journal": {"when_corrupt": "quarantine"}, **config})
    stopped.start()
    status = stopped.wait_status(lambda status: status["sources"]["feed"]["gaps"])
    [kept] = stopped.state_dir.glob("journal.db.corrupt-*[0-9a-f]")
    assert kept.name in status["sources"]["feed"]["gaps"][0]["reason"]
    assert (b"garbage" if found == "at the start" else b'"n":05,') in kept.read_bytes()
    feed.publish(1)
    wait_for(lambda: 101 in lines.numbers)
    assert '"n":05' not in stopped.output


@pytest.mark.parametrize("room", [0, 300_000], ids=["read-only", "full"])
def test_a_disk_that_takes_no_more_pauses_intake_and_recovers(relay, started, hook, room):
    feed = started(NumberedFeed(padding=1000))
    hook.kill()
    sinks = {"out": hook.sink(batch={"max": 500, "wait": "10ms"})}
    daemon = relay({"sources": {"feed": feed.source("websocket")}, "sinks": sinks})
    daemon.start(stderr=subprocess.DEVNULL)
    daemon.wait_status(lambda status: status["sources"]["feed"]["state"] == "live")

    # The kernel now fails every write past this size, in any file of the process.
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (room, unlimited))
    feed.publish(5000)
    status = daemon.wait_status(lambda status: status["sources"]["feed"]["state"] == "paused")
    assert status["journal"]["state"] == "paused"
    assert "disk" in status["journal"]["error"] and "disk" in status["sources"]["feed"]["error"]

    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    hook.start()
    status = daemon.wait_status(lambda status: status["sinks"]["out"]["delivered"] >= 5000)
    assert hook.numbers == list(range(1, 5001))
    assert (status["journal"]["error"], status["sources"]["feed"]["state"]) == (None, "live")


def test_a_stop_on_a_dead_disk_says_so_and_the_feed_is_read_again(relay, feed, hook):
    daemon = relay({"sources": {"feed": feed.source()}, "sinks": {"out": hook.sink()}})
    daemon.start(stderr=subprocess.PIPE).wait_live()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    feed.publish(3)
    daemon.wait_status(lambda status: status["journal"]["error"])
    daemon.process.terminate()
    _, log = daemon.process.communicate(timeout=PATIENCE)
    assert (daemon.process.returncode, hook.numbers) == (74, [])
    assert b"Traceback" not in log
    daemon.start()
    hook.wait(3)
    assert hook.numbers == [1, 2, 3]


def test_a_cursor_is_not_sent_to_another_upstream(stopped, config, started):
    other = started(NumberedFeed())
    stopped.configure({**config, "sources": {"feed": other.source()}})
    status = stopped.start().wait_live()
    assert other.cursors == [None]
    assert len(status["sources"]["feed"]["gaps"]) == 1


def test_a_renamed_sink_says_what_it_left_and_can_be_put_back(relay, feed, hook, lines):
    hook.kill()
    sources = {"feed": feed.source()}
    daemon = relay({"journal": {"retention": 0}, "sources": sources, "sinks": {"old": hook.sink()}})
    daemon.start()
    feed.publish(7)
    daemon.wait_status(lambda status: status["sinks"]["old"]["lag"] == 7)
    daemon.stop()

    daemon.configure(
        {"journal": {"retention": 0}, "sources": sources, "sinks": {"new": lines.sink}}
    )
    status = daemon.start().wait_live()
    assert status["journal"]["removed_sinks"]["old"]["lag"] == 7
    assert "sink old left the config with 7 undelivered events" in daemon.log
    feed.publish(1)
    lines.wait(1)

    hook.start()
    daemon.configure({"sources": sources, "sinks": {"old": hook.sink()}})
    hook.wait(8)
    assert hook.numbers == list(range(1, 9))
    assert daemon.status()["journal"]["removed_sinks"] == {}
