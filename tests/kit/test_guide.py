"""docs/plugins.md works when it is followed to the letter."""

import json
import re
import shlex
import subprocess
from contextlib import ExitStack

import pytest

import relay as api
from relay import testing
from relay.api import hooks
from tests.kit.guide import BLOCKS, PAGE, save
from tests.support.waiting import PATIENCE, free_port, wait_for


@pytest.fixture
def terminal(environment, tmp_path):
    """Starts a command that keeps running. Everything that they print goes to one screen."""
    with ExitStack() as stack:
        screen = stack.enter_context((tmp_path / "screen").open("ab"))

        def start(command):
            process = subprocess.Popen(
                shlex.split(command),
                cwd=tmp_path,
                env=environment.variables,
                stdout=screen,
                stderr=screen,
            )
            stack.callback(process.wait, PATIENCE)
            stack.callback(process.terminate)
            return process

        yield start


def test_the_tutorial_from_nothing_to_a_shipped_sink(environment, terminal, tmp_path):
    ports = {"8787": str(free_port()), "9000": str(free_port())}

    def block(title):
        return re.sub("|".join(ports), lambda found: ports[found[0]], BLOCKS[title])

    def on_screen(pattern):
        screen = (tmp_path / "screen").read_text
        return wait_for(lambda: re.search(pattern, screen(), re.MULTILINE), screen)[0]

    for name in ("my_plugins/notify.py", "relay.yaml", "room.py"):
        save(block(name), tmp_path / name)
    *_, daemon = map(terminal, block("run").splitlines())
    on_screen(r"Gold is at \d+\.\d+")
    daemon.terminate()
    assert daemon.wait(PATIENCE) == 0

    assert re.search(r"\d+ passed, 1 skipped", environment.run(block("test"), tmp_path))
    module = "notify/src/relay_notify/__init__.py"
    assert (tmp_path / module).read_text() == block(module)

    environment.run(block("ship"), tmp_path)
    save(block("shipped/relay.yaml"), tmp_path / "relay.yaml")
    terminal("relay run")
    post = json.loads(on_screen(r'\{"title":.*?\}'))
    assert re.fullmatch("News of XA[UG]-USD-SPOT", post["title"])
    assert float(post["text"]) > 0


def test_the_source_provider_transform_and_format(environment, relay):
    daemon = relay(BLOCKS["more/relay.yaml"])
    for title, text in BLOCKS.items():
        if title.startswith("more/my_plugins/"):
            save(text, daemon.folder / title.removeprefix("more/"))
    daemon.spawn()
    assert "1 passed" in environment.run("pytest", daemon.folder / "my_plugins")
    daemon.wait_status(lambda status: status["sinks"]["screen"]["delivered"] >= 2)
    daemon.stop()
    assert re.fullmatch(r"(load 1m [\d.]+\nload 5m [\d.]+\n)+", daemon.output)


def test_every_block_has_a_title_by_which_a_test_runs_it():
    assert PAGE.count("```") == 2 * len(BLOCKS)


def test_every_public_name_and_hook_is_documented():
    hook_names = [name for name in vars(hooks) if name.startswith("relay_")]
    assert hook_names
    names = [*api.__all__, *testing.__all__, *hook_names]
    assert [name for name in names if f"`{name}`" not in PAGE] == []
