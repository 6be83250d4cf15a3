"""The guide's first sink has only `send`. All that is tested here comes from the host."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from relay.testing import SseFeed
from tests.kit.guide import BLOCKS, save
from tests.support.waiting import free_port, wait_for


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = self.rfile.read(int(self.headers["Content-Length"])), self.server.status
        (self.server.taken if status == 204 else self.server.refused).append(body.decode())
        self.send_response(status)
        self.end_headers()


@pytest.fixture
def room():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.taken, server.refused = 204, [], []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_the_smallest_sink_gets_everything_from_the_host(relay, room):
    port, url = free_port(), f"http://127.0.0.1:{room.server_port}/"
    quickly = {"initial": "10ms", "max": "20ms"}

    def config(**options):
        return {
            "plugin_dirs": "./my_plugins",
            "http": {"listen": f"127.0.0.1:{port}"},
            "sources": {"feed": {"type": "sse", "url": feed.url}},
            "sinks": {"chat": {"type": "notify", "where": {"data.price": {"gt": 10}}, **options}},
        }

    # Only the first connection has prices, so after the kill they can come only from the journal.
    with SseFeed([{"price": 11}, {"price": 9}, {"price": 12}], []) as feed:
        daemon = relay(config(rom=url), {"no_proxy": "127.0.0.1"})
        save(BLOCKS["my_plugins/notify.py"], daemon.folder / "my_plugins" / "notify.py")
        checked = daemon.command("check")
        assert checked.returncode == 78
        assert "sinks.chat.rom" in checked.stderr
        assert "did you mean 'room'" in checked.stderr

        room.status = 503
        daemon.configure(config(room=url, body="at {data.price}", retry=quickly))
        daemon.start().wait_status(lambda status: status["sources"]["feed"]["events"] == 3)
        wait_for(lambda: room.refused.count("at 11") >= 2, "a retry")
        daemon.kill()
        room.status = 204
        daemon.start().wait_status(lambda status: status["sinks"]["chat"]["delivered"] == 2)
        assert room.taken == ["at 11", "at 12"]

        room.status = 500
        impatient = {**quickly, "give_up_after": "50ms"}
        daemon.configure(config(room=url, body="now {data.price}", retry=impatient))
        assert daemon.command("reload").returncode == 0
        daemon.wait_live()
        feed.send({"price": 13})
        daemon.wait_status(lambda status: status["sinks"]["chat"]["dead"] == 1)
        assert room.refused[-1] == "now 13"
        assert "500 Internal Server Error" in daemon.command("dead", "list").stdout

        metrics = httpx.get(f"http://127.0.0.1:{port}/metrics", trust_env=False).text
        assert 'relay_sink_dead_letters{sink="chat"} 1.0' in metrics
        assert 'relay_sink_delivered_total{sink="chat"} 2.0' in metrics
