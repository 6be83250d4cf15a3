import signal

import pytest

from relay.cli import replay
from tests.support.operating import running_rig
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("replay")) as rig:
        rig.emit(1, 2)
        rig.emit(3, 4)
        rig.wait_sink(delivered=4)
        rig.originals = rig.hook.events
        yield rig


@pytest.fixture
def rig(stored):
    stored.wait_sink(state="live", lag=0)
    stored.hook.requests.clear()
    return stored


def test_from_a_seq_it_waits_until_the_same_events_have_arrived(rig):
    result = rig.run("replay", "hook", "--seq", 2)
    assert (result.returncode, rig.hook.events) == (0, rig.originals[1:])
    assert result.stdout == "replaying events 2 to 4 to sink hook\nreplayed 3 events\n"
    assert result.stderr.endswith("100%  3 of 3 events\n")


def test_from_a_time(rig):
    assert rig.call("replay", "hook", "--since", rig.originals[2]["received"]).exit_code == 0
    assert rig.call("replay", "hook", "--since", "1h").exit_code == 0
    assert "nothing to replay" in rig.call("replay", "hook", "--since", "2999-01-01").stdout
    assert rig.delivered == [3, 4, 1, 2, 3, 4]


def test_a_refused_event_is_not_called_delivered(rig):
    rig.hook.script.append(400)
    assert "1 went to the dead letters" in rig.call("replay", "hook", "--seq", 3).stdout


def test_a_terminal_gets_a_bar_and_ctrl_c_ends_only_the_wait(rig):
    rig.hook.freeze()
    with rig.spawn("replay", "hook", "--seq", 1, terminal=(24, 80)) as waiting:
        waiting.wait_for("]   0%  0 of 4 events")
        waiting.process.send_signal(signal.SIGINT)
        assert waiting.wait() == 130
        assert "the replay goes on" in waiting.output
    rig.hook.thaw()
    wait_for(lambda: rig.delivered == [1, 2, 3, 4], lambda: rig.delivered)


def test_a_sink_that_is_down_is_named_and_the_replay_waits_for_it(rig, monkeypatch):
    monkeypatch.setattr(replay, "_WAIT_FOR_SINK", 0.3)
    rig.hook.respond = lambda request: 503
    result = rig.call("replay", "hook", "--seq", 4)
    rig.hook.respond = lambda request: 200
    assert result.exit_code == 69
    assert "sink hook is in backoff" in result.stderr
    assert "The replay is stored" in result.stderr
    wait_for(lambda: rig.delivered == [4], lambda: rig.delivered)


@pytest.mark.parametrize(
    ("words", "code", "hint"),
    [
        (["hook"], 2, "either --since TIME or --seq N"),
        (["hook", "--seq", 1, "--since", "1h"], 2, "either"),
        (["hook", "--since", "1700000000"], 2, "like 15m"),
        (["hook", "--since", "yesterday"], 2, "like 15m"),
        (["hook", "--seq", 5], 69, "the newest is 4"),
        (["hok", "--seq", 1], 69, "did you mean 'hook'?"),
    ],
)
def test_a_mistake_replays_nothing(rig, words, code, hint):
    result = rig.call("replay", *words)
    assert (result.exit_code, hint in result.stderr, rig.delivered) == (code, True, [])


def test_it_says_when_the_start_is_no_longer_kept(tmp_path):
    with running_rig(tmp_path, lambda config: config.update(journal={"retention": 0})) as rig:
        rig.emit(1, 2)
        rig.daemon.wait_status(lambda status: status["journal"]["events"] == 0)
        rig.config["journal"]["retention"] = "1h"
        rig.reload()
        rig.emit(3)
        rig.wait_sink(delivered=3)
        assert "events before 3 are no longer kept" in rig.call("replay", "hook", "--seq", 1).stderr
        assert rig.delivered == [1, 2, 3, 3]
