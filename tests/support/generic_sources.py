"""Running the generic sources against scripted feeds."""

import asyncio
import ssl
from contextlib import asynccontextmanager

import pytest

from relay import Fatal, Retry
from relay.testing.feeds import SseFeed, WebSocketFeed
from relay.testing.frames import RecordingIntake, run_frames
from relay_plugins.sse_source import SseSource
from relay_plugins.websocket import WebSocketSource
from tests.support.waiting import PATIENCE

both_transports = pytest.mark.parametrize("Feed", [SseFeed, WebSocketFeed])


def source_for(url, **options):
    plugin = WebSocketSource if url.startswith("ws") else SseSource
    return plugin(plugin.Options.model_validate({"url": url, **options}))


async def to_the_end(url, *, cursor=None, **options):
    """One connection: its intake, and the error that ended it."""
    intake = RecordingIntake(cursor)
    with pytest.raises((Retry, Fatal)) as ended:
        await asyncio.wait_for(source_for(url, **options).run(intake), PATIENCE)
    return intake, ended.value


@asynccontextmanager
async def running(source, intake=None):
    intake = intake or RecordingIntake()
    task = asyncio.create_task(source.run(intake))
    try:
        yield intake
    finally:
        task.cancel()
        await asyncio.wait([task], timeout=PATIENCE)
        assert task.cancelled(), task


def websocket(script, /, *, cursor_was=None, **options):
    return run_frames(
        WebSocketSource, {"url": "ws://feed.test/", **options}, script, cursor=cursor_was
    )


def sse(script, /, *, cursor_was=None, **options):
    return run_frames(SseSource, {"url": "http://feed.test/", **options}, script, cursor=cursor_was)


def data_of(intake):
    return [item.data for item in intake.items]


def server_tls(certificates, *, ask_client=False):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=certificates.ca)
    context.load_cert_chain(certificates.server_cert, certificates.server_key)
    if ask_client:
        context.verify_mode = ssl.CERT_REQUIRED
    return context
