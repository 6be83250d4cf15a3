import json

import pytest

from tests.support.numbered_feed import QUICK, NumberedFeed
from tests.support.waiting import wait_for
from tests.support.webhook import WebhookReceiver


class Lines:
    """A `file` sink and what it has written."""

    def __init__(self, path):
        self.path = path
        self.sink = {"type": "file", "path": path}

    @property
    def events(self):
        text = self.path.read_text() if self.path.exists() else ""
        return [json.loads(line) for line in text.split("\n")[:-1]]

    @property
    def numbers(self):
        return [event["data"]["n"] for event in self.events]

    def wait(self, count):
        wait_for(lambda: len(self.events) >= count, lambda: f"{count}, got {len(self.events)}")
        return self.events


class Hook(WebhookReceiver):
    def sink(self, **options):
        return {"type": "webhook", "url": self.url, "retry": QUICK, **options}

    @property
    def numbers(self):
        return [event["data"]["n"] for event in self.events]


@pytest.fixture
def feed(started):
    return started(NumberedFeed())


@pytest.fixture
def lines(tmp_path):
    return Lines(tmp_path / "events.jsonl")


@pytest.fixture
def hook(started):
    return started(Hook())
