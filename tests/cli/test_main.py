import os
import subprocess
import sys
from importlib.metadata import version

import pytest
from click.testing import CliRunner

from relay.cli import main
from tests.config.configs import Folder

COMMANDS = """
    run check status tail probe reload restart replay dead skip plugins schema init new-plugin demo
"""


def relay(*words, **keywords):
    return CliRunner().invoke(main, words, **keywords)


def test_help_lists_the_commands_and_nothing_else():
    listed = relay("-h").stdout.split("Commands:\n")[1].split("\n\n")[0]
    assert sorted(line.split()[0] for line in listed.splitlines()) == sorted(COMMANDS.split())


@pytest.mark.parametrize("command", COMMANDS.split())
def test_each_command_has_an_example(command):
    assert f"relay {command}" in relay(command, "-h").stdout.split("\n", 1)[1]


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "relay", "--help"]
    trace = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip().split(".")[0] for line in trace.splitlines()}
    assert "click" in imported
    assert not imported & {"paho", "nats", "httpx", "websockets", "aiohttp", "prometheus_client"}


def test_version():
    assert relay("--version").stdout == f"relay {version('feed-relay')}\n"


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["chek"], "did you mean 'check'?"),
        (["config-option"], "there is no command"),
        (["-c", "relay.yaml", "check"], "-c goes after the command"),
    ],
)
def test_a_wrong_command_line_gets_a_hint(words, hint):
    result = relay(*words)
    assert (result.exit_code, hint in result.stderr) == (2, True)


def test_shell_completion():
    env = {"_RELAY_COMPLETE": "bash_complete", "COMP_WORDS": "relay sch", "COMP_CWORD": "1"}
    assert relay(env=env).stdout.split() == ["plain,schema"]


def test_no_daemon_is_one_line_and_exit_69(tmp_path):
    result = relay("status", "-c", str(Folder(tmp_path).write("state_dir: .")))
    assert result.exit_code == 69
    assert ["not running" in line for line in result.stderr.splitlines()] == [True]


def test_ctrl_c_is_quiet(tmp_path):
    folder = Folder(tmp_path)
    folder.plugin("slow", "import signal; signal.default_int_handler(signal.SIGINT, None)")
    result = relay("check", "-c", str(folder.write()))
    assert (result.exit_code, result.output) == (130, "")


def test_a_closed_pipe_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "relay", "init", "-c", "-"]
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (141, b"")
