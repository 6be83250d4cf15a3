import codecs
import os
from types import SimpleNamespace

import pytest

EVENT = SimpleNamespace(key="K", data={"price": "7"})


@pytest.mark.parametrize(
    ("typed", "text"),
    [
        ("a-${SET}-${SET}", "a-v-v"),
        ("${SET:-other}", "v"),
        ("${EMPTY:-other}", "other"),
        ("${ABSENT:-}", ""),
        ("${ABSENT:-${SET}}", "v"),
        ("${file:gone:-other}", "other"),
        ("$${SET} costs $5", "${SET} costs $5"),
        ("${STRUCTURE}", "{a: [1]}\nb: ${SET}"),
        ("${WINDOWS}", "v"),
    ],
)
def test_references(folder, monkeypatch, typed, text):
    values = {"SET": "v", "EMPTY": "", "STRUCTURE": "{a: [1]}\nb: ${SET}", "WINDOWS": "v\r"}
    for name, value in values.items():
        monkeypatch.setenv(name, value)
    assert folder.sink(f"room: {typed}").room == text


@pytest.mark.parametrize(
    ("typed", "text"),
    [
        ("${BRACES}/{key}", "{key}{/K"),
        ("${ABSENT:-a/{key}}", "a/K"),
        ("$${key}", "${key}"),
        ("$${data.price}", "$7"),
    ],
)
def test_an_inserted_value_never_acts_as_a_template(folder, monkeypatch, typed, text):
    monkeypatch.setenv("BRACES", "{key}{")
    assert folder.sink(f"topic: {typed}").topic.text(EVENT) == text


@pytest.mark.parametrize("content", [b"t0ken\n", codecs.BOM_UTF8 + b"t0ken\r\n", "t0ken\r\n"])
def test_a_file_gives_its_text_and_is_watched(folder, content):
    file = folder.path / "token"
    file.write_bytes(content.encode("utf-16") if isinstance(content, str) else content)
    config = folder.load(sink="room: ${file:token}")
    assert (config.sinks["out"].options.room, config.files) == ("t0ken", {folder.file, file})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda file: None, "no such file"),
        (lambda file: file.touch(), "is empty"),
        (lambda file: file.mkdir(), "Is a directory"),
        (os.mkfifo, "is a pipe"),
        (lambda file: file.write_bytes(b"x" * (5 << 20)), "larger than 4MiB"),
    ],
)
def test_an_unusable_file_is_one_problem_and_is_still_watched(folder, make, cause):
    make(folder.path / "token")
    error = folder.error(sink="port: ${file:token}")
    assert [cause in problem.cause for problem in error.problems] == [True]
    assert error.files == {folder.file, folder.path / "token"}


def test_credentials_come_from_systemd(folder, monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    assert "needs $CREDENTIALS_DIRECTORY" in folder.report(sink="room: ${credential:gold}")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(folder.path))
    assert "add LoadCredential=gold:PATH" in folder.report(sink="room: ${credential:gold}")
    (folder.path / "gold").write_text("nugget\n")
    assert folder.sink("room: ${credential:gold}").room == "nugget"


@pytest.mark.parametrize("typed", ["${", "${}", "${A B}", "${env:A}", "${data.price}", "${A:b}"])
def test_a_reference_that_cannot_be_read_shows_the_forms(folder, typed):
    assert "write ${VAR}, ${VAR:-default}" in folder.report(sink=f"room: {typed}")


def test_every_unset_variable_is_named_with_its_likely_spelling(folder, monkeypatch):
    monkeypatch.setenv("GOLD_KEY", "x")
    first, second = folder.report(sink="room: ${GOLDKEY}${ALSO_ABSENT}").splitlines()
    assert first.endswith("GOLDKEY is not set; did you mean GOLD_KEY?")
    assert "ALSO_ABSENT is not set" in second
