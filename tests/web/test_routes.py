"""Status, readiness and metrics of the real process, and what the docs and alerts say of them."""

import re
from pathlib import Path

import httpx
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.sse_client import SseClient
from tests.support.waiting import free_port

ROOT = Path(__file__).parents[2]


def get(url):
    return httpx.get(url, trust_env=False)


def test_readiness_status_and_metrics(relay, config, feed, nats_server):
    config["cluster"] = {"url": nats_server().url, "node": "edge-1"}
    config["sinks"]["log"] = {"type": "stdout"}
    daemon = relay(config).start()
    url = daemon.wait_live()["http"]["url"]
    assert (get(f"{url}/readyz").status_code, get(f"{url}/healthz").status_code) == (200, 200)

    with SseClient(f"{url}/events") as client:
        config["sinks"]["down"] = {"type": "nats", "url": f"nats://127.0.0.1:{free_port()}"}
        daemon.configure(config)
        daemon.wait_status(lambda status: "down" in status["sinks"])
        feed.send(*({"key": f"key-of-the-feed-{number}"} for number in range(3)))
        client.wait(3)
        daemon.wait_status(lambda status: status["sinks"]["log"]["delivered"] == 3)
        text, sinks = get(f"{url}/metrics").text, get(f"{url}/status").json()["sinks"]
    assert sinks["out"].keys() == {*sinks["log"], "clients", "path"}
    unready = get(f"{url}/readyz")
    assert unready.status_code == 503 and unready.text.startswith("sink down is ")

    families = list(text_string_to_metric_families(text))
    samples = [sample for family in families for sample in family.samples]
    values = {(sample.name, *sorted(sample.labels.values())): sample.value for sample in samples}
    expected = {
        ("relay_ready",): 0,
        ("relay_journal_events",): 3,
        ("relay_source_events_total", "feed"): 3,
        ("relay_source_state", "feed", "live"): 1,
        ("relay_source_state", "failed", "feed"): 0,
        ("relay_sink_clients", "out"): 1,
        ("relay_sink_lag_events", "down"): 3,
        ("relay_sink_latency_seconds_bucket", "600.0", "log"): 3,
        ("relay_sink_latency_seconds_count", "log"): 3,
        ("relay_cluster_connected", "edge-1"): 1,
        ("relay_cluster_source_held_here", "feed"): 1,
    }
    assert {key: values.get(key) for key in expected} == expected
    assert all(sample.name.startswith("relay_") for sample in samples)
    assert "key-of-the-feed" not in text
    assert_alerts_fit(samples)
    assert_documented(set(re.findall(r"^# TYPE (?!relay_process_)(\w+)", text, re.MULTILINE)))


def assert_alerts_fit(samples):
    [group] = yaml.safe_load((ROOT / "examples" / "alerts.yml").read_text())["groups"]
    for rule in group["rules"]:
        if rule["alert"] == "RelayDown":  # `up` is Prometheus's own
            continue
        [name] = re.findall(r"relay_\w+", rule["expr"])
        series = [sample.labels for sample in samples if sample.name == name]
        assert series, f"{rule['alert']} names no metric"
        for label, choices in re.findall(r'(\w+)=~?"([^"]*)"', rule["expr"]):
            assert set(choices.split("|")) <= {labels[label] for labels in series}
        assert set(re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])) <= {*series[0]}


def assert_documented(names):
    manual = (ROOT / "docs" / "http.md").read_text()
    assert set(re.findall(r"`(relay_(?!process_)\w+)`", manual)) == names
