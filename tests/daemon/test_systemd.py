"""The notify protocol, from the real process to a real datagram socket."""

import os
import signal
import socket
import time
from contextlib import suppress

import pytest

from relay.daemon.systemd import Notifier
from relay.testing.feeds import SseFeed
from tests.support.waiting import free_port, wait_for

# Each wrapped method hangs for as long as the file of its name lies beside the config.
STALLS = """
import time
from pathlib import Path
from relay.daemon.daemon import Daemon
from relay.journal.database import Database

def stall(owner, method):
    original, switch = getattr(owner, method), Path(__file__).parents[1] / method
    def stalling(*args, **kwargs):
        while switch.exists():
            time.sleep(0.01)
        return original(*args, **kwargs)
    setattr(owner, method, stalling)

stall(Database, "commit")
stall(Daemon, "status")
"""


class Manager:
    """systemd's end of $NOTIFY_SOCKET."""

    def __init__(self):
        self.address = f"@relay-test-{os.urandom(8).hex()}"
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind("\0" + self.address[1:])
        self.socket.setblocking(False)
        self._lines = []

    @property
    def lines(self):
        with suppress(BlockingIOError):
            while True:
                self._lines += self.socket.recv(4096).decode().split("\n")
        return self._lines

    def wait(self, line, times=1):
        wait_for(lambda: self.lines.count(line) >= times, lambda: f"{line} in {self.lines}")

    def wait_until_starved(self):
        """Until eight feedings in a row have not come."""
        fed, since = 0, time.monotonic()

        def starved():
            nonlocal fed, since
            if (count := self.lines.count("WATCHDOG=1")) != fed:
                fed, since = count, time.monotonic()
            return time.monotonic() - since > 0.8

        wait_for(starved)
        return fed


@pytest.fixture
def manager():
    manager = Manager()
    with manager.socket:
        yield manager


def config(url):
    source = {"type": "sse", "url": url, "reconnect": {"initial": "60s"}}
    return {"sources": {"feed": source}, "sinks": {"out": {"type": "stdout"}}}


def test_a_whole_life_with_the_upstream_down(relay, manager):
    daemon = relay(config(f"http://127.0.0.1:{free_port()}"), {"NOTIFY_SOCKET": manager.address})
    daemon.spawn()
    manager.wait("READY=1")
    assert daemon.status()["pid"] == daemon.process.pid  # ready means that commands work
    manager.wait("STATUS=0/1 sources live, 1/1 sinks live; source feed is backoff")

    before = time.monotonic_ns() // 1000
    daemon.configure("sources: [")
    daemon.process.send_signal(signal.SIGHUP)
    manager.wait("READY=1", times=2)  # also after a bad file, or systemd would wait for ever
    wait_for(lambda: any("the config has errors" in line for line in manager.lines))
    daemon.stop()

    states = [line for line in manager.lines if line.endswith("=1")]
    assert states[:3] == ["READY=1", "RELOADING=1", "READY=1"]
    assert states[-1] == "STOPPING=1"
    fields = dict(line.split("=", 1) for line in manager.lines)
    assert before < int(fields["MONOTONIC_USEC"]) < time.monotonic_ns() // 1000
    assert int(fields["EXTEND_TIMEOUT_USEC"]) > 10e6
    assert "WATCHDOG" not in fields


def test_the_watchdog_is_fed_only_while_the_loop_and_the_journal_move(relay, manager):
    with SseFeed() as feed:
        env = {"NOTIFY_SOCKET": manager.address, "WATCHDOG_USEC": "300000"}
        daemon = relay({**config(feed.url), "plugin_dirs": ["plugins"]}, env)
        (daemon.folder / "plugins").mkdir()
        (daemon.folder / "plugins" / "stalls.py").write_text(STALLS)
        daemon.start().wait_live()
        manager.wait("WATCHDOG=1", times=3)

        for stuck in ("commit", "status"):
            (daemon.folder / stuck).touch()
            feed.send({"n": 1})
            fed = manager.wait_until_starved()
            if stuck == "commit":
                assert daemon.status()["journal"]["head"] == 0  # the loop itself still answers
            (daemon.folder / stuck).unlink()
            manager.wait("WATCHDOG=1", times=fed + 2)


def test_ready_is_not_lost_on_a_busy_systemd(manager, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", manager.address)
    notifier = Notifier()
    for number in range(5000):  # beyond what the socket queues
        notifier.status(str(number))
    notifier.ready()
    assert "READY=1" not in manager.lines
    notifier.status("4999")
    assert sorted(manager.lines[-2:]) == ["READY=1", "STATUS=4999"]


def test_a_status_cannot_carry_a_command_and_a_path_serves_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("notify")
        Notifier().status("down\nSTOPPING=1")
        assert listener.recv(4096) == b"STATUS=down\\nSTOPPING=1"


@pytest.mark.parametrize(("pid", "seconds"), [(os.getpid, 60), (os.getppid, 0)])
def test_another_process_s_watchdog_is_left_alone(monkeypatch, pid, seconds):
    monkeypatch.setenv("WATCHDOG_USEC", "60000000")
    monkeypatch.setenv("WATCHDOG_PID", str(pid()))
    assert Notifier().watchdog == seconds
