import os
import re
import subprocess
import sys
from itertools import cycle
from pathlib import Path

import pytest
from click.testing import CliRunner

from relay.cli import main
from relay.config.loader import load_config
from relay.config.registry import Registry
from relay.config.starters import starter_config
from tests.config.configs import Folder

SOURCES = ["sse", "websocket", "goldprice", "realflow", "sifting", "zealous", "quantconomy"]
SINKS = ["mqtt", "nats", "webhook", "sse", "file", "stdout"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*words):
    return CliRunner().invoke(main, ["init", *words])


def types_in(name):
    config = load_config(Path(name))
    return config.sources["feed"].plugin.name, config.sinks["out"].plugin.name


@pytest.mark.parametrize(("source", "sink"), list(zip(SOURCES, cycle(SINKS))))
def test_each_starter_is_valid_once_its_advice_is_followed(monkeypatch, source, sink):
    result = init("--source", source, "--sink", sink)
    for variable in re.findall(r"export (\w+)=", result.stdout):
        monkeypatch.setenv(variable, "a-key-for-tests")
    assert types_in("relay.yaml") == (source, sink)


def test_without_flags_or_a_terminal_it_needs_no_key():
    init()
    assert init("-c", "-").stdout == Path("relay.yaml").read_text()
    assert types_in("relay.yaml") == ("sse", "stdout")


def test_on_a_terminal_it_asks():
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"nonsense\nWebSocket\nnats\n")
    command = [sys.executable, "-m", "relay", "init"]
    subprocess.run(command, stdin=terminal, capture_output=True, check=True, timeout=60)
    os.close(keyboard)
    os.close(terminal)
    assert types_in("relay.yaml") == ("websocket", "nats")


def test_it_never_overwrites():
    Path("relay.yaml").write_text("mine")
    result = init()
    assert (result.exit_code, "relay.yaml exists" in result.stderr) == (1, True)
    assert Path("relay.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--sink", "mqt"], "did you mean 'mqtt'?"), (["-c", "gone/a.yaml"], "cannot write gone/")],
)
def test_a_mistake_writes_nothing(words, message):
    result = init(*words)
    assert result.exit_code != 0
    assert message in result.stderr
    assert not os.listdir()


def test_a_strangers_plugin_gets_its_required_options(tmp_path):
    registry = Registry([Folder(tmp_path).path / "plugins"])
    text = starter_config(registry.find("source", "feed"), registry.find("sink", "door"))
    assert text.endswith("    type: door\n    number:  # The number on the door.\n")
