import pytest

from relay.testing.feeds import SseFeed
from tests.support.waiting import free_port
from tests.web.sites import running_site


@pytest.fixture
async def site(tmp_path):
    async with running_site(tmp_path / "state") as running:
        yield running


@pytest.fixture
def feed():
    with SseFeed() as running:
        yield running


@pytest.fixture
def config(feed):
    """A whole config: one feed into one `sse` sink, on a port that outlives a restart."""
    source = {"type": "sse", "url": feed.url, "frames": [{"type": "{type|tick}", "key": "{key}"}]}
    return {
        "http": {"listen": f"127.0.0.1:{free_port()}"},
        "sources": {"feed": source},
        "sinks": {"out": {"type": "sse"}},
    }
