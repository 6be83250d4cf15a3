import signal
import threading

import pytest

from relay.daemon.control_client import ask
from relay.daemon.reload import ConfigFiles
from relay.testing.feeds import Refuse, SseFeed
from tests.support.numbered_feed import NumberedFeed
from tests.support.waiting import wait_for


@pytest.fixture
def config(feed, lines):
    return {"sources": {"feed": feed.source()}, "sinks": {"out": lines.sink}}


def with_sink(config, name):
    return {**config, "sinks": {**config["sinks"], name: {"type": "stdout"}}}


def test_reloads_under_traffic_touch_only_what_changed(relay, config, feed, lines, hook, started):
    other = started(NumberedFeed())

    def version(number):
        changing = other.source("websocket", idle_timeout=f"{number + 1}h")
        return {
            "sources": {"feed": feed.source(), "other": changing},
            "sinks": {
                "out": {**lines.sink, "from": "feed"},
                "hook": hook.sink(headers={"X-Version": str(number)}, **{"from": "other"}),
            },
        }

    daemon = relay(version(0)).start()
    daemon.wait_live()
    done = threading.Event()

    def publish():
        while not done.wait(0.004):
            feed.publish(1)
            other.publish(1)

    publisher = threading.Thread(target=publish)
    publisher.start()
    try:
        for number in range(1, 5):
            daemon.configure(version(number))
            changes = ask(daemon.state_dir, "reload")["changes"]
            assert set(changes) <= {"sink hook restarted", "source other restarted"}
            wait_for(
                lambda n=number: hook.requests and hook.requests[-1].headers["X-Version"] == str(n)
            )
    finally:
        done.set()
        publisher.join()
    lines.wait(feed.published)
    hook.wait(other.published)
    assert lines.numbers == hook.numbers == list(range(1, feed.published + 1))
    assert len(feed.cursors) == 1
    assert len(other.cursors) > 1


def test_every_way_of_saving_the_file_is_noticed(relay, config, feed):
    daemon = relay(config).start()
    for name in ("renamed", "renamed_again"):
        config = with_sink(config, name)
        daemon.configure(config)
        daemon.wait_status(lambda status, name=name: name in status["sinks"])
    with daemon.config_file.open("a") as file:
        file.write("  in_place: {type: stdout}\n")
    daemon.wait_status(lambda status: "in_place" in status["sinks"])
    assert len(feed.cursors) == 1


def test_a_kubernetes_configmap_swap_is_noticed(relay, config):
    daemon = relay(config)
    folder, text = daemon.folder, daemon.config_file.read_text()

    def swap(version, extra):
        (folder / f"..{version}").mkdir()
        (folder / f"..{version}" / "relay.yaml").write_text(text + extra)
        (folder / "..data_tmp").symlink_to(f"..{version}")
        (folder / "..data_tmp").replace(folder / "..data")

    swap(0, "")
    daemon.config_file.unlink()
    daemon.config_file.symlink_to("..data/relay.yaml")
    daemon.start()
    for version in (1, 2):
        swap(version, f"  sink{version}: {{type: stdout}}\n")
        daemon.wait_status(lambda status, version=version: f"sink{version}" in status["sinks"])


async def test_a_half_written_file_is_never_loaded(tmp_path, monkeypatch):
    whole = "sources:\n  a: {type: sse, url: 'http://127.0.0.1:1'}\nsinks:\n  b: {type: stdout}\n"
    whole += "  c: {type: stdout}\n"
    file = tmp_path / "relay.yaml"
    file.write_text(whole)
    files = ConfigFiles(file)
    files.load()
    file.write_text(whole.removesuffix("  c: {type: stdout}\n"))
    waits = []

    async def slow_writer(seconds):
        waits.append(seconds)
        if sum(waits) > 2:  # the rest comes after a pause of two seconds
            file.write_text(whole + "  d: {type: stdout}\n")

    async def changed():
        raise LookupError(*files.load().sinks)

    monkeypatch.setattr("relay.daemon.reload.asyncio.sleep", slow_writer)
    with pytest.raises(LookupError) as loaded:
        await files.watch(changed)
    assert loaded.value.args == ("b", "c", "d")


def test_a_bad_file_leaves_the_old_config_running(relay, config, feed, lines):
    daemon = relay(config).start()
    daemon.configure({**config, "journall": {}})
    error = daemon.wait_status(lambda status: status["config"]["error"])["config"]["error"]
    assert "relay.yaml:" in error and "did you mean 'journal'" in error
    feed.publish(1)
    lines.wait(1)

    daemon.config_file.unlink()
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait_status(lambda status: "journall" not in status["config"]["error"])
    daemon.configure(with_sink(config, "more"))
    status = daemon.wait_status(lambda status: "more" in status["sinks"])
    assert status["config"]["error"] is None
    assert len(feed.cursors) == 1


def test_a_rotated_token_revives_the_source_and_so_does_sighup(relay, lines, tmp_path):
    valid = {"Bearer second-token"}
    token = tmp_path / "elsewhere" / "token"
    token.parent.mkdir()
    token.write_text("first-token\n")

    def script(request):
        return [{"n": 1}] if request.headers["authorization"] in valid else [Refuse(401)]

    def state_is(state):
        return lambda status: status["sources"]["feed"]["state"] == state

    with SseFeed(script) as feed:
        headers = {"Authorization": f"Bearer ${{file:{token}}}"}
        sources = {"feed": {"type": "sse", "url": feed.url, "headers": headers}}
        daemon = relay({"sources": sources, "sinks": {"out": lines.sink}}).start()
        daemon.wait_status(state_is("failed"))
        token.write_text("second-token\n")
        daemon.wait_status(state_is("live"))

        token.write_text("the-third-token\n")
        daemon.wait_status(state_is("failed"))
        valid.add("Bearer the-third-token")
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_status(state_is("live"))
        assert len(feed.requests) == 4


def test_a_setting_that_needs_a_restart_says_so_and_the_rest_applies(relay, config):
    daemon = relay(config).start()
    text = daemon.config_file.read_text().replace("./state", "./moved")
    daemon.config_file.write_text(text + "journal: {max_size: 5MiB}\n")
    status = daemon.wait_status(lambda status: status["journal"]["max_size"] == 5 * 2**20)
    assert "the change to state_dir needs a restart of relay" in status["config"]["warnings"]
    assert not (daemon.folder / "moved").exists()
