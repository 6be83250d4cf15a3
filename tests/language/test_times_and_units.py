from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay.api.times import normalize_time
from relay.api.units import format_duration, format_size, parse_duration, parse_size

SECOND = "2023-11-14T22:13:20"


@pytest.mark.parametrize(
    ("value", "fraction"),
    [
        (1700000000, ""),
        ("1700000000", ""),
        (Decimal("1700000000.25"), ".25"),
        (1700000000.25, ".25"),
        (1700000000084, ".084"),
        ("1700000000084", ".084"),
        (1700000000000084, ".000084"),
        (1700000000000000084, ".000000084"),
        ("2023-11-14 22:13:20", ""),
        ("2023-11-14t22:13:20z", ""),
        ("2023-11-15T00:13:20.123456789+02:00", ".123456789"),
        (datetime(2023, 11, 14, 21, 13, 20, tzinfo=timezone(timedelta(hours=-1))), ""),
    ],
)
def test_times_keep_their_precision(value, fraction):
    assert normalize_time(value) == f"{SECOND}{fraction}Z"


@pytest.mark.parametrize(
    "value",
    [None, True, -1, "", "soon", "NaN", 10**30, [1], "0001-01-01T00:00:00+01:00", "1e999999999"],
)
def test_what_is_no_time(value):
    assert normalize_time(value) is None


@pytest.mark.parametrize(
    "value", ["1e-999999999", "0e999999999", Decimal("99999999999.999999999999999999999999999")]
)
def test_extreme_numbers_are_a_time_or_none(value):
    time = normalize_time(value)
    assert time is None or datetime.fromisoformat(time)


@settings(max_examples=80)
@given(st.datetimes(datetime(1974, 1, 1), datetime(2200, 1, 1), timezones=st.just(UTC)))
def test_every_spelling_of_a_moment_agrees(moment):
    micros = (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    for value in (moment, moment.isoformat(), micros, str(micros * 1000), Decimal(micros) / 10**6):
        assert datetime.fromisoformat(normalize_time(value)) == moment


@settings(max_examples=60)
@given(st.integers(0, 20_000), st.sampled_from([("ms", 0.001), ("", 1), (" S", 1), ("h", 3600)]))
def test_durations(amount, unit):
    seconds = parse_duration(f"{amount}{unit[0]}")
    assert seconds == pytest.approx(amount * unit[1])
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=0.01)


@pytest.mark.parametrize(
    ("text", "size"), [("64KiB", 65536), ("10 mb", 10**7), ("1.5GiB", 3 * 2**29), (12, 12)]
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("parse", [parse_duration, parse_size])
@pytest.mark.parametrize(
    "value", ["", "-1", -1, "1x", "1e9", True, None, float("nan"), float("inf")]
)
def test_what_is_no_amount(parse, value):
    with pytest.raises(ValueError, match="expected a"):
        parse(value)


def test_amounts_read_well():
    assert list(map(format_duration, (0, 0.25, 90, 7200))) == ["0s", "250ms", "90s", "2h"]
    assert list(map(format_size, (5, 1536, 2**40))) == ["5B", "1.5KiB", "1TiB"]


def test_a_decimal_nan_is_no_amount():
    with pytest.raises(ValueError, match="expected a"):
        parse_duration(Decimal("NaN"))


def test_a_long_duration_has_no_exponent():
    assert format_duration(1000 * 86400) == "1000d"
