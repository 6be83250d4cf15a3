import json

import pytest

from tests.support.operating import HOSTILE, SECRET, assert_harmless, running_rig


@pytest.fixture
def rig(tmp_path):
    """Events 1, 3 and 4 are dead letters 1, 2 and 3."""
    with running_rig(tmp_path) as rig:
        assert rig.call("dead", "list").stdout == "there are no dead letters\n"
        rig.hook.script.extend([(400, {}, HOSTILE.encode()), 200, 413, 422])
        rig.emit({"n": 1, "k": HOSTILE, "echo": SECRET}, 2, 3, 4)
        rig.wait_sink(dead=3)
        yield rig


def letters(rig):
    listed = map(json.loads, rig.call("dead", "list", "--json").stdout.splitlines())
    return {letter["id"]: letter["event"]["data"]["n"] for letter in listed}


def test_list_show_and_retry(rig):
    listed, shown = rig.run("dead", "list", "hook").stdout, rig.run("dead", "show", 1).stdout
    assert [line.split()[0] for line in listed.splitlines()[::2]] == ["1", "2", "3"]
    assert "413" in listed.splitlines()[3]
    assert json.loads(shown[shown.index("\n{") :])["data"] == {"n": 1, "k": HOSTILE, "echo": "***"}
    assert_harmless(listed + shown)

    rig.hook.script.append(400)
    assert rig.call("dead", "retry", "--id", 2).stdout == "sink hook will retry 1 dead letter\n"
    rig.daemon.wait_status(lambda _: letters(rig) == {1: 1, 3: 4, 4: 3})

    assert rig.run("dead", "retry", "hook").stdout == "sink hook will retry 3 dead letters\n"
    rig.wait_sink(dead=0)
    assert rig.delivered == [2, 1, 4, 3]
    assert rig.hook.events[1]["data"]["echo"] == SECRET


def test_drop_asks_and_spares_what_came_meanwhile(rig):
    for words, hint in [
        (["show", 9], "no dead letter 9"),
        (["drop", "--yes", "--id", 1, "--id", 9], "no dead letter 9"),
        (["drop", "--yes", "hok"], "did you mean 'hook'?"),
    ]:
        wrong = rig.call("dead", *words)
        assert (wrong.exit_code, hint in wrong.stderr) == (69, True)
    assert rig.call("dead", "drop", input="\n").exit_code == 1
    assert rig.call("dead", "drop", "--id", 2, "--yes").stdout == "dropped 1 dead letter\n"
    assert letters(rig) == {1: 1, 3: 4}

    with rig.spawn("dead", "drop", "hook", answers=True) as drop:
        drop.wait_for("Discard 2 dead letters of sink hook?")
        rig.hook.script.append(400)
        rig.emit(5)
        rig.wait_sink(dead=3)
        drop.answer("y")
        assert drop.wait() == 0
    assert letters(rig) == {4: 5}

    hook = rig.config["sinks"].pop("hook")
    rig.config["sinks"]["out"] = {"type": "stdout"}
    rig.reload()
    assert "when it is back in the config" in rig.call("dead", "retry").stdout
    rig.config["sinks"]["hook"] = hook
    rig.reload()
    rig.wait_sink(dead=0)
    assert rig.delivered == [2, 5]
