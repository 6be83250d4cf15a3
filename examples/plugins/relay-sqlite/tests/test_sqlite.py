import asyncio
import sqlite3
from contextlib import closing

import pytest
from pydantic import ValidationError
from relay_sqlite import SqliteSink

from relay import Message
from relay.testing import SinkContract, make_event


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


class TestContract(SinkContract):
    verbatim = True

    @pytest.fixture(autouse=True)
    def destination(self, tmp_path):
        self.folder = tmp_path / "here"
        self.folder.mkdir()
        self.path = self.folder / "events.db"

    def make_sink(self):
        return SqliteSink(SqliteSink.Options(path=self.path))

    def received(self):
        rows = query(self.path, "SELECT CAST(data AS BLOB) FROM events ORDER BY rowid")
        return [data or b"" for (data,) in rows]

    def break_destination(self):
        self.folder.rename(self.folder.with_name("away"))

    def restore_destination(self):
        self.folder.with_name("away").rename(self.folder)

    def freeze_destination(self):
        self.other_writer = sqlite3.connect(self.path, check_same_thread=False)
        self.other_writer.execute("BEGIN IMMEDIATE")

    def thaw_destination(self):
        self.other_writer.close()


def test_an_event_sent_twice_is_one_row_that_sql_can_read(tmp_path):
    sink = SqliteSink(SqliteSink.Options(path=tmp_path / "events.db", table="order"))
    event = make_event({"price": "3312.45"}, key="XAU")
    for _ in range(2):
        asyncio.run(sink.send([Message(event, event.data_json)]))
    rows = query(
        sink.options.path, """SELECT id, key, json_extract(data, '$.price') FROM "order" """
    )
    assert rows == [(event.id, "XAU", "3312.45")]


def test_a_table_name_cannot_hold_sql():
    with pytest.raises(ValidationError, match="table"):
        SqliteSink.Options(path="events.db", table='a" (b); --')
