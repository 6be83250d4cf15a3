import json
import re
import shlex
import signal
import socket
import urllib.request

import pytest
from click.testing import CliRunner

from relay.cli import main
from tests.support.operating import Running, assert_harmless
from tests.support.waiting import accepts, free_port

fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


@pytest.fixture
def demo(tmp_path):
    return lambda *words: Running("demo", *words, env={"TMPDIR": str(tmp_path)})


def test_all_that_it_prints_works_and_ctrl_c_leaves_nothing(demo, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        taken = busy.getsockname()[1]
        with demo("--port", taken) as running:
            running.wait_for("XAU-USD-SPOT", times=2)
            running.wait_for("XAG-USD-SPOT", times=2)
            text = running.output
            assert f"Port {taken} is not free" in text
            assert "simulated" in text

            with fetch(re.search(r"the page +(\S+)", text)[1], timeout=30) as page:
                assert page.headers.get_content_type() == "text/html"
            with fetch(re.search(r"curl -N (\S+)", text)[1], timeout=30) as events:
                event = json.loads(next(line for line in events if line.startswith(b"data:"))[5:])
            assert set(event["data"]) == {"symbol", "price", "confidence"}
            running.wait_for(f"{event['received'][11:]}  {event['source']}")
            words = shlex.split(re.search(r"relay (status .*)", text)[1])
            status = json.loads(CliRunner().invoke(main, [*words, "--json"]).stdout)
            assert status["unready"] == []
            assert [source["malformed"] for source in status["sources"].values()] == [0, 0]

            running.process.send_signal(signal.SIGINT)
            assert running.wait() == 0
            ticks = running.output.split("Ctrl-C ends the demo.\n\n")[1]
    assert all("-USD-SPOT" in line for line in ticks.splitlines()), ticks
    assert_harmless(text)
    assert list(tmp_path.iterdir()) == []


def test_it_ends_after_its_duration(demo, tmp_path):
    port = free_port()
    with demo("--port", port, "--duration", "200ms") as running:
        assert running.wait() == 0
        assert f"curl -N http://127.0.0.1:{port}/events" in running.output
    assert (list(tmp_path.iterdir()), accepts(port)) == ([], False)


def test_it_ends_when_its_reader_has_gone(demo, tmp_path):
    with demo("--port", 0) as running:
        running.wait_for("simulated")
        running.stop_reading()
        assert running.wait() == 0
    assert list(tmp_path.iterdir()) == []


def test_a_wrong_duration_is_explained():
    result = CliRunner().invoke(main, ["demo", "--duration", "soon"])
    assert (result.exit_code, "a duration like" in result.stderr) == (2, True)
