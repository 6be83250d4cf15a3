import json
from decimal import Decimal

import pytest

from tests.support.operating import HOSTILE, SECRET, assert_harmless, running_rig


def without_the_webhook(config):
    config["sinks"] = {"out": {"type": "stdout"}}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("tail"), without_the_webhook) as rig:
        rig.emit(
            {"n": 1, "k": "NO", "t": "tick", "price": "3000.5"},
            {"n": 2, "k": "700", "t": "tick", "price": "12"},
            {"n": 3, "k": "NO", "t": "trade", "price": "4000"},
            {"n": 4, "k": HOSTILE, "t": "odd", "text": HOSTILE, "exact": Decimal("0.1" + "0" * 30)},
            {"n": 5, "k": SECRET, "t": "echo", "said": [f"bad key {SECRET}"]},
            *range(6, 501),
        )
        yield rig


def numbers(output):
    return [json.loads(line)["data"]["n"] for line in output.splitlines()]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ([], list(range(491, 501))),
        (["-n", 9999], [1, 2]),
        (["--source", "feed", "-n", 2], [499, 500]),
        (["--key", "NO"], [1, 3]),
        (["--key", "NO", "-n", 1], [3]),
        (["--key", "700", "--key", "NO", "--type", "tick"], [1, 2]),
        (["--where", "key: NO"], [1, 3]),
        (["--where", "{data.price: {gt: 3000}}", "--where", "type: trade"], [3]),
        (["--where", "[{data.n: 2}, {data.n: [400, 499]}]", "-n", 3], [2, 400, 499]),
    ],
)
def test_it_starts_with_the_last_events_that_match(rig, words, expected):
    result = rig.call("tail", "--json", "--count", len(expected), *words)
    assert (result.exit_code, numbers(result.stdout)) == (0, expected)


def test_feed_text_stays_text_and_json_stays_exact(rig):
    text = rig.call("tail", "--type", "odd", "--count", 1).stdout
    assert " feed odd [bold]x[/]\\x1b[2J" in text
    assert_harmless(text)
    as_json = rig.call("tail", "--type", "odd", "--count", 1, "--json").stdout
    assert json.loads(as_json)["data"]["text"] == HOSTILE
    assert "0.1" + "0" * 30 in as_json
    assert_harmless(as_json)


def test_an_echoed_secret_is_masked(rig):
    event = json.loads(rig.call("tail", "--type", "echo", "--count", 1, "--json").stdout)
    assert (event["key"], event["data"]["said"]) == ("***", ["bad key ***"])


@pytest.mark.parametrize(
    ("words", "code", "hint"),
    [
        (["--source", "fed"], 69, "did you mean 'feed'?"),
        (["--where", "price>3"], 2, "like {type: tick}"),
        (["--where", "data.n: {gtt: 3}"], 2, "did you mean 'gt'?"),
        (["--where", "{a: [1"], 2, "--where"),
        (["--key", "\udcff"], 2, "not valid UTF-8"),
    ],
)
def test_a_wrong_filter_is_explained(rig, words, code, hint):
    result = rig.call("tail", *words)
    assert (result.exit_code, hint in result.stderr) == (code, True)


def test_it_follows_into_a_pipe_owns_up_to_what_it_missed_and_ends_with_the_daemon(tmp_path):
    def small_journal(config):
        config["sinks"] = {"out": {"type": "stdout", "where": {"type": "none"}}}
        config["journal"] = {"max_size": "512KiB"}

    with running_rig(tmp_path, small_journal) as rig, rig.spawn("tail") as tail:
        for number in (1, 2):
            rig.emit(number)
            tail.wait_for(f'{{"n":{number}}}\n')

        # Nothing reads the pipe meanwhile, and intake must not wait for it.
        rig.emit(*({"pad": "x" * 4000} for _ in range(1000)), 3)
        tail.wait_for('{"n":3}\n')
        notes = [line for line in tail.output.splitlines() if "were pruned" in line]
        missed = [int(note.split()[0].replace(",", "")) for note in notes]
        assert missed
        assert sum(missed) + tail.output.count('"pad"') == 1000

        rig.daemon.stop()
        assert (tail.wait(), tail.output.splitlines()[-1]) == (69, "relay has stopped")
