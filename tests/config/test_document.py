import codecs
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay.config.document import parse_document
from relay.config.errors import ConfigError
from tests.config.configs import config_text


def parsed(text):
    document = parse_document(text, Path("relay.yaml"))
    if document.problems:
        raise ConfigError(document.problems)
    return document.data


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        *((text, text) for text in ("NO", "on", "yes", "TRUE", "NULL", "0123", "1:30", "0x1F")),
        *((text, text) for text in ("2026-06-21", "1_000", ".5", ".inf", "+1", "1e99999999")),
        ("true", True),
        ("False", False),
        ("~", None),
        ("", None),
        ("-7", -7),
        ("0.10", Decimal("0.10")),
        ("'7'", "7"),
        ("!!str 7", "7"),
        ("{a: }", {"a": None}),
        (r'"\ud83d\ude00"', "😀"),
    ],
)
def test_scalars_follow_json(typed, value):
    assert repr(parsed(f"key: {typed}")["key"]) == repr(value)


def test_keys_are_always_text():
    assert parsed("{1: a, true: b, null: c}") == {"1": "a", "true": "b", "null": "c"}


def test_own_keys_win_over_merged_ones_and_earlier_merges_over_later():
    data = parsed("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {x: 3, <<: [*a, *b]}")
    assert data["c"] == {"x": 3, "y": 1, "z": 2}


@pytest.mark.parametrize(
    ("text", "line", "fix"),
    [
        ("a:\n\tb: hunter2", 2, "tab"),
        ("a: 1\nb:\thunter2", 2, "tab"),
        ("a: 1\nb: 2\na: hunter2", 3, "first set on line 1"),
        ("a: 1\ntopic: {key}", 2, 'in quotes: "{key}"'),
        ("a: 1\ntopic: {key}/hunter2", 2, 'in quotes: "{key}"'),
        ("a: 1\ntopic: {{key}}", 2, 'in quotes: "{key}"'),
        ("a: 1\nbody: {price: {data.price}}", 2, 'in quotes: "{key}"'),
        ("a: 1\nb: {topic: hunter2/{key}}", 2, 'in quotes: "{key}"'),
        ("a: 1\nb: {token: ${hunter2}}", 2, '"${NAME}"'),
        ("a: 1\nb: 'hunter2\nc: 1\n", 2, "never closes"),
        ("a: 1\nb: [hunter2\nc: 1\n", 2, "not closed"),
        ('a: "C:\\hunter2"', 1, "single quotes"),
        ("a: *hunter2", 1, "starts with *"),
        ("a: &hunter2", 1, "starts with &"),
        ("a: !hunter2", 1, "starts with !"),
        ("a: @hunter2", 1, "starts with @"),
        ("a: x: hunter2", 1, "in quotes"),
        ("a: 1\nb:hunter2\nc: 1", 2, "colon and a space"),
        ("a:\n    b: 1\n  c: hunter2", 3, "indentation"),
        ("a:\n\xa0\xa0b: hunter2", 2, "no-break space"),
        ("a:\xa0hunter2\nb: 1", 1, "no-break space"),
        ("a:\n  b:\xa0hunter2\n  c: 1", 2, "no-break space"),
        ("```yaml\na: 1\n```", 1, "Markdown fence"),
        ("a: \u201chunter2\u201d", 1, "straight"),
        ("a: 1\nb: hunter2\x00", 2, "U+0000"),
        ("a: 1\n---\nb: hunter2", 3, "second YAML document"),
        ("a: &a [*a]", 1, "names no &anchor"),
        ("a: {<<: hunter2}", 1, "merges mappings"),
        ("a: " + "[" * 5000, 1, "nested"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_mistake_gets_its_line_and_fix_and_is_never_quoted(text, line, fix):
    with pytest.raises(ConfigError) as caught:
        parsed(text)
    report = str(caught.value)
    assert report.startswith(f"relay.yaml:{line}: ")
    assert fix in report
    assert "hunter2" not in report


@pytest.mark.parametrize("level", ["[{}]", "{{<<: [{}]}}"])
def test_an_alias_bomb_is_refused(level):
    lines = [f"a{n}: &a{n} " + level.format(", ".join([f"*a{n - 1}"] * 9)) for n in range(1, 30)]
    with pytest.raises(ConfigError, match="fewer aliases"):
        parsed("\n".join(["a0: &a0 {}", *lines]))


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"a1:-{}[],'\"&*!|>?#%\t\n\\", " ", ": ", "<<: ", "&a ", "*a"])))
def test_any_text_is_read_or_refused_with_a_line(pieces):
    text = "".join(pieces)
    try:
        parsed(text)
    except ConfigError as error:
        assert all(1 <= problem.line <= text.count("\n") + 1 for problem in error.problems)


@pytest.mark.parametrize(
    ("mark", "encoding", "newline"),
    [
        (codecs.BOM_UTF8, "utf-8", "\r\n"),
        (codecs.BOM_UTF16_LE, "utf-16-le", "\r\n"),
        (codecs.BOM_UTF16_BE, "utf-16-be", "\n"),
        (codecs.BOM_UTF32_LE, "utf-32-le", "\n"),
        (b"", "utf-16-le", "\n"),
        (b"", "cp1252", "\r\n"),
        (b"", "utf-8", "\r"),
    ],
)
def test_however_it_was_saved_the_result_is_the_same(folder, mark, encoding, newline):
    text = config_text(sink="room: Café €").replace("\n", newline)
    config = folder.load(mark + text.encode(encoding))
    assert config.sinks["out"].options.room == "Café €"
    assert any("Windows-1252" in line for line in config.warnings) == (encoding == "cp1252")


def test_bytes_that_are_no_text_are_refused(folder):
    assert "save it as UTF-8" in folder.report(b"a: \x81\x8d")


def test_one_stray_byte_does_not_turn_utf_8_into_windows_1252(folder):
    content = config_text(sink="room: Café").encode() + b"# caf\xe9\n"
    assert folder.report(content).startswith("11: this line is not UTF-8")
