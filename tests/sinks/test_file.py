import asyncio
import errno
import fcntl
import json
import os
import threading

import pytest

from relay import Message, Retry
from relay.testing.contract import SinkContract
from relay.testing.messages import make_event, make_messages
from relay_plugins.file import FileSink
from relay_plugins.file_lines import to_lines

TEXT = "text/plain; charset=utf-8"


def file_sink(path):
    return FileSink(FileSink.Options(path=path))


def lines_of(messages):
    return b"".join(message.payload + b"\n" for message in messages)


class TestContract(SinkContract):
    @pytest.fixture(autouse=True)
    def destination(self, tmp_path):
        self.path = tmp_path / "events.jsonl"

    def make_sink(self):
        return file_sink(self.path)

    def received(self):
        return self.path.read_text().splitlines()

    def break_destination(self):
        self.path.unlink(missing_ok=True)
        self.path.mkdir()

    def restore_destination(self):
        self.path.rmdir()

    def freeze_destination(self):
        self.holder = self.path.open()
        fcntl.flock(self.holder, fcntl.LOCK_EX)

    def thaw_destination(self):
        self.holder.close()


@pytest.mark.parametrize(
    ("payload", "content_type", "line"),
    [
        (b'{\r\n"a": 1.10\n}\n', "application/json", '{  "a": 1.10 }'),
        (
            '"\x9b2J\x7f\u2028\u202e金"'.encode(),
            "application/json",
            r'"\u009b2J\u007f\u2028\u202e金"',
        ),
        ("gold\tis 3 €".encode(), TEXT, "gold\tis 3 €"),
        (b"from a YAML block\n", TEXT, "from a YAML block"),
        (b"two\nlines", TEXT, r'"two\nlines"'),
        ("\x1b[2J\x85".encode(), TEXT, r'"\u001b[2J\u0085"'),
        (b"\xff\n", "application/octet-stream", '{"base64":"/wo="}'),
    ],
)
def test_any_payload_is_one_harmless_line(payload, content_type, line):
    assert to_lines([Message(make_event(), payload, content_type)]).decode() == line + "\n"


async def test_lines_and_a_new_name_are_synced_off_the_loop(tmp_path, monkeypatch):
    path = tmp_path / "new" / "events.jsonl"
    synced = {}
    fsync = os.fsync

    def record(descriptor):
        assert threading.current_thread() is not threading.main_thread()
        fsync(descriptor)
        synced[os.fstat(descriptor).st_ino] = os.fstat(descriptor).st_size

    monkeypatch.setattr(os, "fsync", record)
    await file_sink(path).send(batch := make_messages(3))
    assert synced[path.stat().st_ino] == len(lines_of(batch))
    assert {path.parent.stat().st_ino, tmp_path.stat().st_ino} < synced.keys()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (b'{"a":1}\n{"id":"cut sh', b'{"a":1}\n'),
        (b"{", b""),
        (b'{"a":1}\n{"long":"' + b"x" * 200_000, b'{"a":1}\n'),
        (b'{"a":1}\n\0\0\0\0', b'{"a":1}\n'),
        (b'{"whole":1}', b'{"whole":1}\n'),
        (b"[notes] of someone else", b"[notes] of someone else\n"),
    ],
    ids=["torn", "first byte", "long", "zeros", "whole", "foreign"],
)
async def test_an_unfinished_last_line_is_mended(tmp_path, before, after):
    path = tmp_path / "events.jsonl"
    path.write_bytes(before)
    await file_sink(path).open()
    assert path.read_bytes() == after


@pytest.mark.parametrize(
    "rotate",
    [
        lambda path: path.rename(path.with_suffix(".1")),
        os.unlink,
        lambda path: os.truncate(path, 0),
    ],
    ids=["rename", "delete", "copytruncate"],
)
async def test_it_follows_rotation(tmp_path, rotate):
    sink = file_sink(path := tmp_path / "events.jsonl")
    await sink.send(make_messages(2))
    rotate(path)
    await sink.send(batch := make_messages(2))
    assert path.read_bytes() == lines_of(batch)


async def test_a_disk_that_fills_mid_batch_keeps_no_part_of_it(tmp_path, monkeypatch):
    sink = file_sink(path := tmp_path / "events.jsonl")
    await sink.send(first := make_messages(1))
    write = os.write

    def fill(descriptor, data):
        write(descriptor, data[:300])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", fill)
        with pytest.raises(Retry, match=r"events\.jsonl: No space left"):
            await sink.send(second := make_messages(3))
    await sink.send(second)
    assert path.read_bytes() == lines_of(first + second)


async def test_a_pipe_is_refused_since_it_would_swallow_events(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(Retry, match="use the stdout sink"):
        await file_sink(tmp_path / "pipe").open()


async def test_two_sinks_share_a_file(tmp_path):
    path = tmp_path / "events.jsonl"
    await asyncio.gather(*(file_sink(path).send(make_messages(2000)) for _ in range(2)))
    assert len({json.loads(line)["id"] for line in path.read_text().splitlines()}) == 4000
