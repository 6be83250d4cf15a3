from tests.support.operating import running_rig


def test_restart_revives_a_sink_and_reconnects_a_source(tmp_path):
    with running_rig(tmp_path) as rig:
        rig.hook.script.append(410)
        rig.emit(1, 2)
        rig.wait_sink(state="failed")
        assert "`relay restart hook`" in rig.call("status").stdout

        rig.hook.script.append(410)
        assert "which is failed: " in rig.call("restart", "hook").stdout

        result = rig.run("restart", "hook")
        assert result.returncode == 0
        assert result.stdout == "restarted sink hook, which is live\n"
        rig.wait_sink(state="live", lag=0)
        assert (rig.delivered, len(rig.feed.requests)) == ([1, 2], 1)

        assert rig.call("restart", "feed").stdout.startswith("restarted source feed")
        rig.daemon.wait_live()
        rig.emit(3)
        rig.wait_sink(delivered=3)
        assert [request.open for request in rig.feed.requests] == [False, True]

        wrong = rig.call("restart", "hok")
        assert (wrong.exit_code, "did you mean 'hook'?" in wrong.stderr) == (69, True)
