import asyncio

import pytest
from relay_signed import SignedSource
from simulated_feed import simulated_feed

from relay import Fatal, Retry
from relay.testing import RecordingIntake


def source_for(feed, secret):
    return SignedSource(SignedSource.Options(url=feed.url, account="demo", secret=secret))


def test_each_connection_signs_anew_and_resumes():
    intake = RecordingIntake()
    with simulated_feed() as feed:
        source = source_for(feed, "demo-secret")
        for _ in range(2):
            with pytest.raises(Retry):  # the feed hangs up
                asyncio.run(source.run(intake))
    assert [item.data["price"] for item in intake.items] == [f"{n}.50" for n in range(1, 7)]
    assert "demo-secret" not in "".join(feed.received)


def test_a_wrong_secret_is_fatal():
    with simulated_feed() as feed, pytest.raises(Fatal, match="denied: bad signature"):
        asyncio.run(source_for(feed, "another-secret").run(RecordingIntake()))
