from tests.support.operating import running_rig


def test_skip_counts_asks_and_spares_what_came_meanwhile(tmp_path):
    def odd_only(config):
        config["sinks"]["hook"]["where"] = {"data.n": [1, 3, 5, 7]}

    with running_rig(tmp_path, odd_only) as rig:
        assert rig.call("skip", "hook").stdout == "sink hook has no backlog\n"
        rig.hook.kill()
        rig.emit(1, 2, 3, 4)

        unattended = rig.run("skip", "hook")
        assert unattended.returncode == 1
        assert "Discard 2 undelivered events of sink hook?" in unattended.stderr
        assert "--yes" in unattended.stderr
        assert rig.call("skip", "hook", input="n\n").exit_code == 1

        with rig.spawn("skip", "hook", answers=True) as skip:
            skip.wait_for("Discard 2 ")
            rig.emit(5)
            skip.answer("y")
            assert skip.wait() == 0
            assert "sink hook skipped 2 events" in skip.output
        rig.wait_sink(skipped=2)

        rig.daemon.kill()
        rig.hook.start()
        rig.daemon.start()
        rig.hook.wait(1)
        assert rig.delivered == [5]


def test_skip_frees_the_backlog_of_a_removed_sink(tmp_path):
    with running_rig(tmp_path) as rig:
        rig.hook.kill()
        rig.emit(1, 2, 3)
        rig.config["sinks"] = {"out": {"type": "stdout"}}
        rig.reload()
        assert "`relay skip hook`" in rig.call("status").stdout
        assert rig.call("skip", "hook", "--yes").stdout == "sink hook skipped 3 events\n"
        assert rig.daemon.status()["journal"]["removed_sinks"] == {}
        assert "no pushing sink 'hook'" in rig.call("skip", "hook", "--yes").stderr
