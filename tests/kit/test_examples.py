"""The packages in examples/plugins, installed and run as their README says."""

import runpy
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.kit.guide import ROOT


@pytest.fixture
def examples(tmp_path):
    return shutil.copytree(ROOT / "examples" / "plugins", tmp_path / "plugins")


def test_their_own_tests_pass(environment, examples):
    script = "pytest -q -o 'pythonpath=relay-sqlite/src relay-signed/src relay-signed' --rootdir ."
    summary = environment.run(script, examples).splitlines()[-1]
    assert "passed" in summary
    assert "skipped" not in summary


def test_signed_trades_reach_the_table_once(environment, examples, relay):
    environment.run("pip install ./relay-sqlite ./relay-signed", examples)
    simulated_feed = runpy.run_path(examples / "relay-signed" / "simulated_feed.py")
    with simulated_feed["simulated_feed"]() as feed:
        variables = {"FEED_URL": feed.url, "FEED_SECRET": "demo-secret"}
        daemon = relay((examples / "relay.yaml").read_text(), variables).start()
        daemon.wait_status(lambda status: status["sinks"]["table"]["delivered"] >= 6)
        daemon.stop()
    with closing(sqlite3.connect(daemon.folder / "events.db")) as database:
        query = "SELECT key, json_extract(data, '$.price') FROM events ORDER BY seq"
        rows = database.execute(query).fetchall()
    assert len(rows) >= 6  # which takes two logins
    assert rows == [("XAU", f"{number}.50") for number in range(1, len(rows) + 1)]
    assert "demo-secret" not in daemon.log
