"""Hostile frames and echoed secrets, through the real process."""

import gzip
import json
from urllib.parse import quote

from relay import Frame
from relay.testing.feeds import Close, Refuse, SseFeed, WebSocketFeed, Wire
from tests.support.numbered_feed import QUICK
from tests.support.waiting import wait_for
from tests.support.webhook import WebhookReceiver

NASTY = [
    b'{"cut": ',
    b"\xff\xfe not UTF-8",
    b'{"lone": "\\ud800"}',
    b'{"n": NaN}',
    b"[" * 100_000,
    b"[" * 900 + b"]" * 900,
    b"[" * 199 + b"]" * 199,
    b"9" * 10_000,
    b'{"n": 1e999999999, "t": 1e999999999}',
    b'{"n": -1e-99999999999999999999, "t": "9999-99-99"}',
    b'{"n": "\\u0000/#\\u001b[2J", "t": -1}',
    b"",
    b"x" * 300_000,
]


def test_each_bad_frame_is_relayed_or_counted_and_blocks_no_sink(relay):
    frames = [Frame(data, id=str(number)) for number, data in enumerate(NASTY)]
    zipped = [gzip.compress(data) for data in (*NASTY, bytes(50_000_000))]
    last = {"n": "last"}
    rules = {
        "max_frame_size": "200KB",
        "reconnect": QUICK,
        "frames": [{"key": "{n}", "time": "{t}"}],
        "dedupe": "{n}",
    }
    with (
        SseFeed([*frames, last]) as sse,
        WebSocketFeed([*NASTY, last]) as plain,
        WebSocketFeed([*zipped, b"not gzip", last]) as packed,
        SseFeed([Refuse(200, "<html>Bad gateway</html>", {"Content-Type": "text/html"})]) as html,
        SseFeed([Wire(b"data: "), *[Wire(b"x" * 100_000)] * 100]) as endless,
    ):
        shaped = {"where": {"data.n": {"ne": 5}}, "on_change": {"path": "data.n", "min_delta": 1}}
        daemon = relay(
            {
                "sources": {
                    "sse": {"type": "sse", "url": sse.url, **rules},
                    "plain": {"type": "websocket", "url": plain.url, **rules},
                    "packed": {
                        "type": "websocket",
                        "url": packed.url,
                        "decompress": "gzip",
                        **rules,
                    },
                    "html": {"type": "sse", "url": html.url},
                    "endless": {"type": "sse", "url": endless.url, **rules},
                },
                "sinks": {
                    "out": {"type": "stdout"},
                    "shaped": {"type": "file", "path": "a", "body": {"v": "{data}"}, **shaped},
                    "cloud": {"type": "file", "path": "b", "format": "cloudevents"},
                },
            }
        ).start()
        wait_for(lambda: daemon.output.count('"key":"last"') == 3, lambda: daemon.status())
        status = daemon.wait_status(
            lambda status: (
                status["sources"]["endless"]["malformed"]
                and status["sources"]["html"]["error"]
                and not any(sink["lag"] for sink in status["sinks"].values())
            )
        )
    for name, extra in (("sse", 1), ("plain", 1), ("packed", 3)):
        source = status["sources"][name]
        assert source["events"] + source["malformed"] == len(NASTY) + extra, name
        assert source["malformed"] and not source["reconnects"]
    assert "text/html" in status["sources"]["html"]["error"]
    assert not any(sink["dead"] or sink["retries"] for sink in status["sinks"].values())
    assert "Traceback" not in daemon.log
    assert "\x1b" not in daemon.log + daemon.output
    assert all(line.startswith('{"id":') for line in daemon.output.split("\n")[:-1])


def test_a_secret_appears_in_no_output_even_when_a_server_echoes_it(relay, started):
    secret = "s3cr3t+/=& key"
    echo = f"bad key {secret} or {quote(secret, safe='')}"
    hook = started(WebhookReceiver(lambda request: (400, {}, f"{echo} {request.path}".encode())))
    with (
        SseFeed(lambda request: [Refuse(401, f"{echo} {request.target}")]) as refusing,
        WebSocketFeed([{"error": echo}, {"list": echo}, {"n": 1}, Close(4401, echo)]) as closing,
    ):
        frames = [
            {"match": {"error": {"exists": True}}, "action": "warn"},
            {"match": {"list": {"exists": True}}, "split": "list"},
        ]
        daemon = relay(
            {
                "log": {"level": "debug"},
                "sources": {
                    "a": {"type": "sse", "url": refusing.url, "query": {"k": "${KEY}"}},
                    "b": {
                        "type": "websocket",
                        "url": closing.url,
                        "headers": {"X-Thing": "${KEY}"},
                        "handshake": [{"send": {"login": "${KEY}"}}],
                        "frames": frames,
                        "fatal": {"close_codes": 4401},
                    },
                },
                "sinks": {
                    "hook": {"type": "webhook", "url": hook.url + "/${KEY_PATH}"},
                    "mqtt": {"type": "mqtt", "url": "mqtt://me:s3cr3t-too@127.0.0.1:1"},
                    "nats": {"type": "nats", "url": "nats://s3cr3t-token@127.0.0.1:1"},
                },
            },
            env={"KEY": secret, "KEY_PATH": "s3cr3t-path"},
        ).start()
        status = daemon.wait_status(
            lambda status: (
                all(each["state"] == "failed" for each in status["sources"].values())
                and status["sinks"]["hook"]["dead"]
                and all(status["sinks"][name]["error"] for name in ("mqtt", "nats"))
            )
        )
    commands = [daemon.command(*words) for words in (["check"], ["status", "b"], ["dead", "list"])]
    daemon.stop()
    assert [result.returncode for result in commands] == [0, 0, 0]
    assert "bad key ***" in status["sources"]["a"]["error"]
    assert "bad key ***" in status["sources"]["b"]["error"]
    for output in (
        json.dumps(status),
        daemon.log,
        *(each.stdout + each.stderr for each in commands),
    ):
        assert "s3cr3t" not in output
    assert b"s3cr3t" not in (daemon.state_dir / "journal.db").read_bytes()
