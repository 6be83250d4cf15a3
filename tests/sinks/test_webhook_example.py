from pathlib import Path

import yaml

from tests.providers.simulators.quantconomy import ENTITY, Quantconomy
from tests.support.webhook import WebhookReceiver

EXAMPLE = Path(__file__).parents[2] / "examples" / "chat-webhook.yaml"


def test_strong_signals_become_sentences(relay, started):
    feed, chat = started(Quantconomy()), started(WebhookReceiver())
    chat.script.append((503, {}, b"/services/T0PSECRET9 is busy"))
    config = yaml.safe_load(EXAMPLE.read_text())
    config["sources"]["signals"]["base_url"] = feed.base_url
    config["sinks"]["chat"]["retry"] = {"initial": "50ms"}
    config["log"] = {"level": "debug"}
    env = {"QUANTCONOMY_KEY": feed.key, "CHAT_WEBHOOK_URL": f"{chat.origin}/services/T0PSECRET9"}
    daemon = relay(config, env).start()
    daemon.wait_live()

    feed.signal(1)
    feed.signal(2, signalStrength=40)
    feed.signal(3, signalStrength=95, signalType='"NEWS"', entityId=None)
    assert chat.wait(2)[0].headers["Content-Type"] == "application/json"
    daemon.stop()

    assert chat.events == [
        {"text": f"BULLISH VOLUME signal of strength 82 for {ENTITY}."},
        {"text": 'BULLISH "NEWS" signal of strength 95 for no particular entity.'},
    ]
    assert "HTTP 503" in daemon.log and "T0PSECRET9" not in daemon.log
