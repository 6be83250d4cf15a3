from pathlib import Path

import pytest

from relay.config import locate
from relay.config.errors import ConfigError
from relay.config.locate import find_config, find_state_dir


@pytest.fixture(autouse=True)
def system_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("RELAY_CONFIG", "STATE_DIRECTORY", "XDG_STATE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(locate, "SYSTEM_CONFIG", tmp_path / "system.yaml")
    return locate.SYSTEM_CONFIG


def test_the_order_of_places(tmp_path, monkeypatch, system_config):
    with pytest.raises(ConfigError, match="relay init"):
        find_config(None)
    system_config.touch()
    assert find_config(None) == system_config
    Path("relay.yaml").touch()
    assert find_config(None) == tmp_path / "relay.yaml"
    monkeypatch.setenv("RELAY_CONFIG", "named.yaml")
    assert find_config(None) == tmp_path / "named.yaml"
    assert find_config(Path("given.yaml")) == tmp_path / "given.yaml"


@pytest.mark.parametrize(
    "text",
    [
        "state_dir: here\nsources: {a: {type: nope, key: '${ABSENT}'}}\nwhat: 1\nwhat: 2",
        "sinks: [unclosed\nstate_dir: here  # a comment\n",
        "\tbroken: {\nstate_dir:\t'here'\r\n",
        "state_dir: ${ABSENT:-here}\n  bad: indent",
        '{"state_dir": "here", "sources": {',
        "sinks: {\n# state_dir: elsewhere\nstate_dir: here",
    ],
)
def test_state_dir_is_found_whatever_else_is_wrong(tmp_path, text):
    Path("relay.yaml").write_bytes(text.encode("utf-16"))
    assert find_state_dir(None) == tmp_path / "here"


def test_the_default_is_the_daemons(folder, monkeypatch):
    monkeypatch.setenv("HOME", "/home/a")
    assert find_state_dir(folder.write()) == Path("/home/a/.local/state/relay")
    monkeypatch.setenv("XDG_STATE_HOME", "/xdg")
    assert find_state_dir(folder.file) == folder.load().state_dir == Path("/xdg/relay")
    monkeypatch.setenv("STATE_DIRECTORY", "/first:/second")
    assert find_state_dir(folder.file) == folder.load().state_dir == Path("/first")


@pytest.mark.parametrize("text", ["sinks: {", "state_dir: ${STATE_DIRECTORY}", None])
def test_the_service_is_found_when_its_config_says_nothing_usable(system_config, text):
    if text is None:
        system_config.mkdir()  # unreadable, even for root
    else:
        system_config.write_text(text)
    assert find_state_dir(None) == Path("/var/lib/relay")


def test_elsewhere_it_does_not_guess_at_another_daemon():
    with pytest.raises(ConfigError, match="No such file"):
        find_state_dir(Path("typo.yaml"))
    Path("relay.yaml").write_text("state_dir: ${ABSENT}")
    with pytest.raises(ConfigError, match="ABSENT is not set"):
        find_state_dir(None)
