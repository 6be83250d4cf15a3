"""The unit, checked offline: by systemd's own analyzer, and against a trace of a real run."""

import os
import re
import subprocess
import urllib.request
from collections import defaultdict
from pathlib import Path

import pytest

from relay.config.errors import EXIT_CONFIG
from relay.config.locate import SYSTEM_CONFIG, SYSTEM_STATE_DIR
from relay.daemon.process import EXIT_BAD_JOURNAL
from relay.testing.feeds import SseFeed, WebSocketFeed
from tests.support.brokers import require
from tests.support.process import COMMAND
from tests.support.waiting import free_port, wait_for
from tests.support.webhook import WebhookReceiver

UNIT = Path(__file__).parents[2] / "systemd" / "relay.service"
SETTINGS = defaultdict(list)
for key, value in re.findall(r"^(\w+)=(.*)$", UNIT.read_text(), re.MULTILINE):
    SETTINGS[key].append(value)


def analyze(*words):
    program = require("systemd-analyze", "sudo apt-get install systemd")
    return subprocess.run([program, *words], capture_output=True, text=True)


@pytest.fixture
def installed(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/relay/bin/relay", COMMAND))
    return unit


def test_it_verifies_with_each_drop_in_of_the_notes(installed):
    notes = UNIT.with_name("README.md").read_text()
    drop_ins = re.findall(r"^```ini\n(.*?)^```", notes, re.MULTILINE | re.DOTALL)
    assert drop_ins
    installed.write_text("\n".join([installed.read_text(), *drop_ins]))
    result = analyze("verify", "--recursive-errors=no", installed)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_its_exposure_is_low(installed):
    report = analyze("security", "--offline=true", installed).stdout
    assert float(re.search(r"exposure level for relay.service: ([\d.]+)", report)[1]) <= 1.5


def test_it_agrees_with_the_code():
    prevented = SETTINGS["RestartPreventExitStatus"][0].split()
    assert set(map(int, prevented)) == {EXIT_BAD_JOURNAL, EXIT_CONFIG}
    assert Path("/var/lib", *SETTINGS["StateDirectory"]) == SYSTEM_STATE_DIR
    assert SETTINGS["ExecStart"][0].endswith(f" run -c {SYSTEM_CONFIG}")
    assert SETTINGS["ExecReload"][0].endswith(f" reload -c {SYSTEM_CONFIG}")


def allowed_calls():
    listing = re.sub(r"#.*", "", analyze("syscall-filter").stdout)
    groups = {name: members for name, *members in map(str.split, re.split(r"\n(?=@)", listing))}

    def calls(names):
        return {call for n in names for call in (calls(groups[n]) if n in groups else [n])}

    allowed = set()
    for line in SETTINGS["SystemCallFilter"]:
        named = calls(line.removeprefix("~").split())
        allowed = allowed - named if line.startswith("~") else allowed | named
    return allowed


def test_the_sandbox_allows_all_that_a_real_run_does(relay, started, mosquitto, nats_server):
    strace, allowed = require("strace", "sudo apt-get install strace"), allowed_calls()
    hook, port = started(WebhookReceiver()), free_port()

    def by_name(url):
        return url.replace("127.0.0.1", "localhost")

    with SseFeed([{"n": 1}]) as sse, WebSocketFeed([{"n": 2}]) as websocket:
        sinks = {
            "mqtt": {"type": "mqtt", "url": by_name(mosquitto().url)},
            "nats": {"type": "nats", "url": by_name(nats_server().url)},
            "hook": {"type": "webhook", "url": by_name(hook.url)},
            "file": {"type": "file", "path": "state/events.jsonl"},
        }
        config = {
            "http": {"listen": f"127.0.0.1:{port}"},
            "sources": {
                "sse": {"type": "sse", "url": by_name(sse.url)},
                "ws": {"type": "websocket", "url": by_name(websocket.url)},
            },
            "sinks": sinks,
        }
        daemon = relay(config, {"PYTHONDONTWRITEBYTECODE": "1"})
        trace_file = daemon.folder / "trace"
        with (daemon.folder / "log").open("wb") as log:
            command = [strace, "-Dfo", trace_file, COMMAND, "run", "-c", daemon.config_file]
            daemon.process = subprocess.Popen(command, env=daemon.env, stderr=log, umask=0o077)
        daemon.wait_status(lambda s: [each["delivered"] for each in s["sinks"].values()] == [2] * 4)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/metrics") as metrics:
            assert b"relay_" in metrics.read()
        daemon.configure({**config, "sinks": {**sinks, "events": {"type": "sse"}}})
        daemon.wait_status(lambda status: "events" in status["sinks"])
        daemon.stop()
    last_line = re.compile(rf"^{daemon.process.pid} +\+\+\+ exited", re.MULTILINE)
    wait_for(lambda: last_line.search(trace_file.read_text()), "the end of the trace")
    trace = trace_file.read_text()

    calls = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    assert {"inotify_add_watch", "connect", "flock"} <= calls
    if os.geteuid() == 0:
        calls.discard("fchown")  # SQLite's, which it makes only as root
    assert calls - allowed == set()

    families = set(re.findall(r" socket(?:pair)?\((\w+)", trace))
    assert {"AF_INET", "AF_UNIX"} <= families <= set(SETTINGS["RestrictAddressFamilies"][0].split())
    # MemoryDenyWriteExecute, RestrictNamespaces and ProtectProc.
    assert not re.findall(r"mmap\(.*PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC|CLONE_NEW", trace)
    assert set(re.findall(r'"/proc/(\d+)', trace)) <= {str(daemon.process.pid)}
    # ProtectSystem.
    written = set(re.findall(r'open(?:at)?\((?:\w+, )?"([^"]+)", O_(?:WRONLY|RDWR)', trace))
    assert str(daemon.state_dir / "lock") in written
    outside = {path for path in written if not path.startswith(str(daemon.state_dir))}
    assert outside <= {"/dev/null", "/dev/tty"}
