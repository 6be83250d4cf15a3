import json

import pytest
from click.testing import CliRunner

from relay.cli import main
from tests.config.configs import Folder


@pytest.fixture
def plugins(tmp_path):
    folder = Folder(tmp_path)
    folder.plugin("broken", "print('noise'); 1 / 0")
    file = folder.write(sink="room: ${ABSENT}")
    return lambda *words: CliRunner().invoke(main, ["plugins", *words, "-c", str(file)])


def test_each_is_listed_with_its_origin_and_options(plugins, tmp_path):
    result = plugins()
    assert (
        f"source feed, from {tmp_path}/plugins/kit.py\n"
        "  A feed for tests.\n"
        "  Options: url, api_key, symbols, send\n"
    ) in result.stdout
    assert "sink mqtt, from feed-relay" in result.stdout
    assert "broken.py failed to load: ZeroDivisionError" in result.stderr


def test_one_is_explained_in_full(plugins):
    shown = plugins("ROOM").stdout
    assert "  room (text, default lobby)\n      Where to post.\n" in shown
    assert "  batch.size (integer, default 1)\n" in shown
    assert "  retry.max (duration, default 30s)\n" in shown
    assert "mqtt" not in shown


def test_json(plugins):
    (door,) = json.loads(plugins("door", "--json").stdout)
    assert door["options"][0] == {
        "name": "number",
        "type": "text",
        "required": True,
        "default": None,
        "meaning": "The number on the door.",
    }


def test_an_unknown_name_gets_a_suggestion(plugins):
    result = plugins("mqt")
    assert (result.exit_code, "did you mean 'mqtt'?" in result.stderr) == (2, True)
