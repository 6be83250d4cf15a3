import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from relay import Frame
from relay.cli import main
from relay.testing.feeds import Close, Expect, Refuse, SseFeed, WebSocketFeed

CONFIG = """
state_dir: ./state
sources:
  trades:
    type: websocket
    url: %s
    handshake:
      - {send: {op: auth, key: "${KEY}"}, expect: {type: welcome}}
    frames:
      - {match: {type: trades}, split: data, type: trade, key: "{s}", time: "{t}"}
      - action: ignore
    dedupe: "{id}"
sinks:
  out: {type: file, path: out.jsonl}
"""
KEY = "probe-key-123"
TRADE = {"id": 1, "s": "A", "t": 1700000000}
SCRIPT = [
    Expect(),
    {"type": "welcome", "echo": KEY},
    {"type": "trades", "data": [TRADE, TRADE]},
    {"type": "trades"},
    "\x1b[2J",
    b"\xff\xfe",
    Close(),
]


def probe(*words):
    return CliRunner().invoke(main, ["probe", *map(str, words)], env={"KEY": KEY})


@pytest.fixture
def config(tmp_path):
    def write(url):
        (tmp_path / "relay.yaml").write_text(CONFIG % url)
        return tmp_path / "relay.yaml"

    return write


def test_a_source_is_shown_recorded_and_replayed(config, tmp_path):
    recording = tmp_path / "frames.jsonl"
    with WebSocketFeed(SCRIPT) as feed:
        live = probe("trades", "-c", config(feed.url), "--record", recording)
        replayed = probe("trades", "-c", config(feed.url), "--replay", recording)
    trade = '{"id":1,"s":"A","t":1700000000}'
    time = "2023-11-14T22:13:20Z"
    assert live.output.splitlines() == [
        f"* connecting to {feed.url}/",
        '> {"op":"auth","key":"***"}',
        '< {"type":"welcome","echo":"***"}',
        "  - handshake step 1: expected",
        "* live",
        f'< {{"type":"trades","data":[{trade},{trade}]}}',
        "  - rule 1: emit",
        f'  = {{"type":"trade","key":"A","time":"{time}","dedupe":"1","data":{trade}}}',
        "  - duplicate, dropped: 1",
        '< {"type":"trades"}',
        "  - rule 1: emit",
        "  ! malformed: split: no array is at data",
        "< \\x1b[2J",
        "  - rule 2: ignore",
        "< [binary, 2 bytes]",
        "  - rule 2: ignore",
        "* the server closed with code 1000: normal closure (relay would reconnect)",
        "* frames: 5, events: 1, duplicates: 1, malformed: 1",
    ]
    assert (live.exit_code, replayed.exit_code, len(feed.requests)) == (0, 0, 1)
    assert replayed.output.splitlines()[1:-1] == live.output.splitlines()[1:-2]
    assert KEY not in recording.read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["frames.jsonl", "relay.yaml"]


def test_a_url_needs_no_config():
    with SseFeed([Frame(b"1", "price", "7"), 2, 3]) as feed:
        result = probe(f"{feed.url}/?token={KEY}", "-H", "X-A: b", "-n", 2)
    assert "< [event: price] [id: 7] 1" in result.output and "token=***" in result.output
    assert result.output.count("  = ") == 2 and result.exit_code == 0
    assert feed.requests[0].headers["x-a"] == "b"


def test_send_and_duration():
    with WebSocketFeed() as feed:
        result = probe(feed.url, "--send", "{a}", "--send", '{"b":1}', "--duration", "500ms")
    assert (result.exit_code, feed.received) == (0, ["{a}", '{"b":1}'])


def test_a_refusal_fails_with_its_reason():
    with SseFeed([Refuse(401, {"message": "who?"})]) as feed:
        result = probe(feed.url)
    assert result.exit_code == 1 and "HTTP 401 Unauthorized: who? (fatal" in result.output


def test_a_file_of_plain_frames_replays(shared_data):
    result = probe("ws://127.0.0.1", "--replay", shared_data / "okx_public.jsonl")
    assert "frames: 410, events: 410" in result.output
    wiki = shared_data / "wikimedia_recentchange.jsonl"
    first = json.loads(json.loads(wiki.read_text().splitlines()[0])["data"])
    assert first["meta"]["id"] in probe("http://127.0.0.1", "--replay", wiki).output


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trade"], "did you mean 'trades'?"),
        (["trades", "--send", "x"], "go with a URL"),
        (["trades", "--replay", "absent"], "No such file"),
        (["trades", "--duration", "soon"], "expected a duration"),
        (["ftp://127.0.0.1"], "must start with http://"),
    ],
)
def test_mistakes(config, words, message):
    with WebSocketFeed() as feed:
        result = probe(*words, "-c", config(feed.url))
    assert result.exit_code in (1, 2) and message in result.output and not feed.requests


def test_the_walk_through_prints_what_the_manual_shows(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "new-feed.md").read_text(encoding="utf-8")
    config, frames = tmp_path / "relay.yaml", tmp_path / "frames.jsonl"
    config.write_text(
        re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1].replace("FEED_KEY", "KEY")
    )
    frames.write_text(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    shown = re.search(r"--replay frames.jsonl\n(.*?)```", page, re.DOTALL)[1]
    assert probe("metals", "-c", config, "--replay", frames).output == shown
