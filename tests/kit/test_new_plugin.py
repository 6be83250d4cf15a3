"""`relay new-plugin`. The guide's test runs, installs and uses the generated sink."""

import errno
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from relay.cli import main
from tests.kit.guide import BLOCKS, ROOT, save

KINDS = ["sink", "source", "transform"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")


def new_plugin(*words):
    return CliRunner().invoke(main, ["new-plugin", *words])


@pytest.mark.parametrize("kind", ["source", "transform"])
def test_the_tests_pass_as_generated(kind, environment):
    assert new_plugin("my-2nd_one", "--kind", kind).exit_code == 0
    assert re.search(r" \d+ passed in ", environment.run("pytest", "my-2nd_one"))


@pytest.mark.parametrize("kind", KINDS)
def test_the_config_in_its_readme_is_valid(kind, monkeypatch):
    new_plugin("relay-mine", "--kind", kind)
    project = tomllib.loads(Path("relay-mine/pyproject.toml").read_text())["project"]
    assert project["name"] == "relay-mine"
    assert project["entry-points"] == {"relay": {"mine": "relay_mine"}}
    section = re.search(r"```yaml\n(.*?)```", Path("relay-mine/README.md").read_text(), re.S)[1]
    other = "sources: {a: {type: sse, url: 'http://127.0.0.1/'}}"
    if kind != "sink":
        other = "sinks: {a: {type: stdout}}"
    save(Path("relay-mine/src/relay_mine/__init__.py").read_text(), Path("plugins/mine.py"))
    save(f"plugin_dirs: plugins\n{section}{other}", Path("relay.yaml"))
    variables = {"CHAT_URL": "http://127.0.0.1/readme-room", "FEED_KEY": "readme-feed-key"}
    result = CliRunner().invoke(main, ["check", "-c", "relay.yaml"], env=variables)
    assert result.exit_code == 0, result.output


def test_no_package_makes_an_installer_look_for_relay():
    for kind in KINDS:
        new_plugin(kind, "--kind", kind)
    projects = [*Path().glob("*/pyproject.toml"), *ROOT.glob("examples/plugins/*/pyproject.toml")]
    assert len(projects) == 5
    for file in projects:
        settings = tomllib.loads(file.read_text())
        assert "optional-dependencies" not in settings["project"]
        needs = settings["build-system"]["requires"] + settings["project"]["dependencies"]
        assert set(needs) <= {"hatchling", "httpx"}


def test_the_packages_and_the_guide_type_check():
    for kind in KINDS:
        new_plugin(kind, "--kind", kind)
    for title, text in BLOCKS.items():
        if "my_plugins/" in title:
            save(text, Path("guide", Path(title).name))
    code = [*Path().glob("*/src/*"), *Path().glob("*/tests"), *Path().glob("guide/*")]
    code += ROOT.glob("examples/plugins/*/src/relay_*")
    cache = ROOT / ".mypy_cache" / "plugins"
    result = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", *code],
        env={**os.environ, "MYPYPATH": str(ROOT), "MYPY_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["My Sink"], "like 'my-sink'"),
        (["../up"], "like 'up'"),
        (["9lives"], "starting with a letter"),
        (["a" * 41], "up to 40"),
        (["trailing-"], "like 'trailing'"),
        (["line\n"], "'line\\n' cannot name a plugin"),
        ([""], "cannot name a plugin"),
        (["relay-"], "cannot name a plugin"),
        (["mqtt"], "already has a sink named 'mqtt'"),
        (["relay-goldprice", "--kind", "source"], "already has a source named 'goldprice'"),
        (["plugins"], "the module relay_plugins is already installed"),
        (["fine", "--kind", "format"], "'sink', 'source', 'transform'"),
    ],
)
def test_a_bad_name_is_explained_and_nothing_is_written(words, cause):
    result = new_plugin(*words)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert os.listdir() == []


def test_a_name_is_free_for_another_kind():
    assert new_plugin("mqtt", "--kind", "source").exit_code == 0


def test_an_existing_folder_is_left_alone():
    save("mine", Path("notify/README.md"))
    result = new_plugin("notify")
    assert (result.exit_code, "notify exists" in result.stderr) == (1, True)
    assert [file.read_text() for file in Path("notify").iterdir()] == ["mine"]


def test_a_full_disk_leaves_no_half_package(monkeypatch):
    def write_text(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", write_text)
    result = new_plugin("notify")
    assert (result.exit_code, "No space left on device" in result.stderr) == (1, True)
    assert os.listdir() == []
