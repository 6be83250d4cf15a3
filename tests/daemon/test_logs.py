import io
import json
import logging
import os
import pty
import sys
import time

import pytest

from relay.api import secrets
from relay.daemon.logs import LineFormatter, SummarizingHandler
from tests.support.waiting import free_port


def record(level, text, *args, name="relay.source", exc_info=None):
    return logging.LogRecord(name, level, "", 0, text, args, exc_info)


class Log:
    def __init__(self):
        self._stream = io.StringIO()
        self.handler = SummarizingHandler(self._stream)

    def warn(self, *what, **more):
        self.handler.handle(record(logging.WARNING, *what, **more))

    def tell(self, *what):
        self.handler.handle(record(logging.INFO, *what))

    def after(self, seconds):
        self.handler.summarize(time.monotonic() + seconds)

    @property
    def lines(self):
        return self._stream.getvalue().splitlines()


@pytest.fixture
def secret():
    secrets.keep_secret("hunter2-hunter2")
    return "hunter2-hunter2"


def test_the_daemon_logs_priorities_json_and_summaries_to_journald(relay):
    source = {
        "type": "sse",
        "url": f"http://127.0.0.1:{free_port()}",
    }
    source["reconnect"] = {"initial": "5ms", "max": "9ms"}
    config = {"sources": {"feed": source}, "sinks": {"out": {"type": "stdout"}}}
    daemon = relay({**config, "log": {"format": "json"}})
    (daemon.folder / "log").touch()
    found = (daemon.folder / "log").stat()
    daemon.env["JOURNAL_STREAM"] = f"{found.st_dev}:{found.st_ino}"
    daemon.start().wait_status(lambda status: status["sources"]["feed"]["reconnects"] >= 5)
    daemon.stop()

    entries = [(line[:3], json.loads(line[3:])) for line in daemon.log.splitlines()]
    assert {(mark, each["level"]) for mark, each in entries} == {
        ("<6>", "info"),
        ("<4>", "warning"),
    }
    assert all(list(each) == ["time", "level", "logger", "message"] for _, each in entries)
    first, summary = [each["message"] for _, each in entries if each["logger"] == "relay.source"]
    assert summary.startswith(f"{first} (repeated ")


def test_each_line_of_a_traceback_has_the_priority_and_no_secret(tmp_path, monkeypatch, secret):
    try:
        raise ValueError(secret)
    except ValueError:
        failure = record(logging.ERROR, "feed said %s", "a\n<0>b\x1b[2J", exc_info=sys.exc_info())
    with (tmp_path / "log").open("w") as stream:
        found = os.fstat(stream.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{found.st_dev}:{found.st_ino}")
        lines = LineFormatter(stream, as_json=False).format(failure).splitlines()
    assert (lines[0], lines[-1]) == ("<3>feed said a\\n<0>b\\x1b[2J", "<3>ValueError: ***")
    assert all(line.startswith("<3>") for line in lines)


def test_colour_only_on_a_terminal_and_an_inherited_variable_means_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", "1:2")
    monkeypatch.delenv("NO_COLOR", raising=False)
    warning = record(logging.WARNING, "hello")
    ours, theirs = pty.openpty()
    with open(ours), open(theirs, "w") as terminal, (tmp_path / "log").open("w") as file:
        assert LineFormatter(file, False).format(warning)[23:] == "Z warning hello"
        assert "\x1b[33mwarning" in LineFormatter(terminal, False).format(warning)
        assert json.loads(LineFormatter(terminal, True).format(warning))["level"] == "warning"
        monkeypatch.setenv("NO_COLOR", "1")
        assert "\x1b" not in LineFormatter(terminal, False).format(warning)


def test_a_repeat_is_summarized_at_growing_intervals_and_then_forgotten():
    log = Log()
    for _ in range(4):
        log.warn("source %s: %s", "a", "refused")
    log.warn("source %s: %s", "b", "refused")
    log.after(50)
    assert log.lines == ["source a: refused", "source b: refused"]
    log.after(61)
    assert log.lines[2].startswith("source a: refused (repeated 3 times in ")
    log.warn("source %s: %s", "a", "refused")
    log.after(170)
    assert len(log.lines) == 3
    log.after(182)
    assert "(repeated once in " in log.lines[3]
    log.after(1000)
    log.warn("source %s: %s", "a", "refused")
    assert log.lines[4:] == ["source a: refused"]


def test_a_recovery_and_a_relapse_are_logged_at_once_but_flapping_is_not():
    log = Log()
    for _ in range(50):
        log.tell("source %s is live", "a")
        log.warn("source %s: %s", "a", "refused")
    log.tell("source %s is live", "a")
    assert log.lines == ["source a is live", *["source a: refused", "source a is live"] * 3]
    log.after(61)
    summaries = [line.partition(" (")[0] for line in log.lines[7:]]
    assert summaries == ["source a: refused", "source a is live"]


def test_varied_errors_cannot_flood_the_log():
    log = Log()
    for number in range(100):
        log.warn("source %s: %s", "a", f"error {number}")
    assert len(log.lines) == 5
    for number in range(5000):
        log.warn(f"a plugin formats its own text {number}")
    assert len(log.lines) < 2020


def test_the_answer_to_an_operator_is_never_held():
    log = Log()
    for _ in range(3):
        log.warn("reloaded", name="relay.daemon")
    assert log.lines == ["reloaded"] * 3


def test_a_wrong_log_call_neither_raises_nor_leaks(secret, capsys):
    log = Log()
    log.warn("got %d", secret)
    assert log.lines == ["got %d (its arguments do not fit)"]
    assert capsys.readouterr().err == ""


def test_a_bad_config_reaches_journald_as_an_error(relay):
    daemon = relay("sources: {}\nsinks: {}\n")
    (daemon.folder / "log").touch()
    found = (daemon.folder / "log").stat()
    daemon.env["JOURNAL_STREAM"] = f"{found.st_dev}:{found.st_ino}"
    assert daemon.spawn().process.wait() == 78
    assert [line[:3] for line in daemon.log.splitlines()] == ["<3>", "<3>"]
