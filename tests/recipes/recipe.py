"""Runs a file of examples/feeds as it is, except that its URL points at a feed on loopback."""

import asyncio
import json
import re
from dataclasses import dataclass
from pathlib import Path

from relay import Fatal, Retry
from relay.config.loader import load_config
from relay.testing.feeds import SseFeed, WebSocketFeed
from relay.testing.frames import RecordingIntake
from tests.support.waiting import PATIENCE

FOLDER = Path(__file__).parents[2] / "examples" / "feeds"
NAMES = sorted(file.stem for file in FOLDER.glob("*.yaml"))
KEY = "recipe-key-0123456789"
SECRET = "recipe-secret-0123456789"
ENVIRONMENT = {
    **dict.fromkeys(("MASTODON_TOKEN", "MERCURE_TOKEN", "FIREBASE_TOKEN", "PYTH_API_KEY"), KEY),
    **dict.fromkeys(("HUE_KEY", "ALPACA_KEY", "FINNHUB_TOKEN", "POLYGON_KEY", "HA_TOKEN"), KEY),
    **dict.fromkeys(("AISSTREAM_KEY", "PUSHER_APP_KEY"), KEY),
    **dict.fromkeys(("MASTODON_HOST", "MERCURE_HOST", "HUE_BRIDGE", "JETSTREAM_HOST"), "feed.test"),
    "ALPACA_SECRET": SECRET,
    "FIREBASE_DB": "demo",
    "NTFY_TOPICS": "alerts,backups",
    "PUSHER_CLUSTER": "mt1",
    "PYTH_FEED_ID": "e62df6c8",
}


def text_of(name):
    return (FOLDER / f"{name}.yaml").read_text()


def feed_for(name, *scripts, **settings):
    feed = SseFeed if re.search(r"(?m)^    type: sse", text_of(name)) else WebSocketFeed
    return feed(*scripts, **settings)


def on_loopback(name, feed):
    text, count = re.subn(r"(?m)^    url: \w+://[^/\s]+", f"    url: {feed.url}", text_of(name))
    assert count == 1
    return text


@dataclass
class Run(RecordingIntake):
    request: object = None
    error: Exception | None = None

    @property
    def accepted(self):
        """The items that are left once repeats are dropped, as the journal does."""
        first = {}
        for number, item in enumerate(self.items):
            first.setdefault(item.dedupe or number, item)
        return list(first.values())

    @property
    def sent(self):
        return [json.loads(text) if text[0] == "{" else text for text in self.request.received]


async def run_recipe(folder, name, script, *, cursor=None, edit=lambda text: text, **settings):
    """One connection, to its end."""
    run = Run(cursor)
    with feed_for(name, script, **settings) as feed:
        file = folder / "relay.yaml"
        file.write_text(edit(on_loopback(name, feed)))
        (spec,) = load_config(file).sources.values()
        try:
            await asyncio.wait_for(spec.plugin(spec.options).run(run), PATIENCE)
        except (Fatal, Retry) as error:
            run.error = error
    (run.request,) = feed.requests
    return run
