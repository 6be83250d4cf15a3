import signal
import threading

from tests.support.waiting import PATIENCE, wait_for

STUBBORN = """
import asyncio, time
from relay import Sink, hookimpl

class Stubborn(Sink):
    name = "stubborn"

    async def send(self, messages):
        asyncio.get_running_loop().run_in_executor(None, time.sleep, 3600)
        print("sending", flush=True)
        while True:
            try:
                await asyncio.Event().wait()
            except asyncio.CancelledError:
                pass

@hookimpl
def relay_sinks():
    return [Stubborn]
"""


def test_sigterm_drains_and_the_next_start_repeats_nothing(relay, feed, hook):
    release = threading.Event()
    hook.respond = lambda request: release.wait() and None
    daemon = relay({"sources": {"feed": feed.source()}, "sinks": {"out": hook.sink()}}).start()
    feed.publish(50)
    daemon.wait_status(lambda status: status["sinks"]["out"]["lag"] == 50)
    daemon.process.send_signal(signal.SIGTERM)
    wait_for(lambda: "stopping" in daemon.log)
    release.set()
    assert daemon.process.wait(PATIENCE) == 0
    assert hook.numbers == list(range(1, 51))
    assert not (daemon.state_dir / "control.sock").exists()

    daemon.start()
    feed.publish(1)
    hook.wait(51)
    assert hook.numbers == list(range(1, 52))
    assert feed.cursors == [None, 50]


def test_a_second_signal_cuts_the_drain_short_and_loses_nothing(relay, feed, hook):
    config = {"sources": {"feed": feed.source()}, "sinks": {"out": hook.sink(timeout="1h")}}
    daemon = relay({"shutdown_timeout": "1h", **config}).start()
    hook.freeze()
    feed.publish(5)
    daemon.wait_status(lambda status: status["sinks"]["out"]["lag"] == 5)
    daemon.process.send_signal(signal.SIGINT)
    wait_for(lambda: "stopping" in daemon.log)
    daemon.stop()
    assert "sink out has 5 events waiting for the next start" in daemon.log
    hook.thaw()
    daemon.start()
    wait_for(lambda: set(hook.numbers) == {1, 2, 3, 4, 5})


def test_a_sink_that_is_down_does_not_hold_up_a_stop(relay, feed, hook):
    hook.kill()
    config = {"sources": {"feed": feed.source()}, "sinks": {"out": hook.sink()}}
    daemon = relay({"shutdown_timeout": "1h", **config}).start()
    feed.publish(1)
    daemon.wait_status(lambda status: status["sinks"]["out"]["state"] == "backoff")
    daemon.stop()


def test_a_plugin_that_ignores_cancellation_cannot_keep_the_process(relay, feed):
    config = {"sources": {"feed": feed.source()}, "sinks": {"out": {"type": "stubborn"}}}
    daemon = relay({"shutdown_timeout": "100ms", "plugin_dirs": "plugins", **config})
    (daemon.folder / "plugins").mkdir()
    (daemon.folder / "plugins" / "stubborn.py").write_text(STUBBORN)
    daemon.start()
    feed.publish(1)
    wait_for(lambda: "sending" in daemon.output)
    daemon.stop()
    assert "sink out has 1 events waiting" in daemon.log


def test_a_throttled_event_arrives_although_relay_was_killed_holding_it(relay, feed, lines):
    sinks = {"out": {**lines.sink, "throttle": "1h"}}
    daemon = relay({"sources": {"feed": feed.source()}, "sinks": sinks}).start()
    feed.publish(10)
    daemon.wait_status(lambda status: status["sinks"]["out"]["skipped"] == 8)
    wait_for(lambda: lines.numbers == [1])
    daemon.wait_status(lambda status: status["sinks"]["out"]["position"] == 9)
    # This replays nothing, but waits until the sink's checkpoint is on disk.
    assert daemon.command("replay", "out", "--since", "2999-01-01").returncode == 0
    daemon.kill()
    daemon.start()
    wait_for(lambda: lines.numbers == [1, 10], lambda: lines.numbers)


def test_a_stop_during_a_reload_lets_the_send_in_flight_finish(relay, feed, hook):
    release = threading.Event()
    hook.respond = lambda request: release.wait() and None
    daemon = relay({"sources": {"feed": feed.source()}, "sinks": {"out": hook.sink()}}).start()
    feed.publish(1)
    wait_for(lambda: hook.requests)
    sinks = {"out": hook.sink(timeout="1h"), "added": {"type": "stdout"}}
    daemon.configure({"sources": {"feed": feed.source()}, "sinks": sinks})
    daemon.wait_status(lambda status: "added" in status["sinks"])
    daemon.process.send_signal(signal.SIGTERM)
    wait_for(lambda: "stopping" in daemon.log)
    release.set()
    assert daemon.process.wait(PATIENCE) == 0
    daemon.start()
    feed.publish(1)
    hook.wait(2)
    assert hook.numbers == [1, 2]
