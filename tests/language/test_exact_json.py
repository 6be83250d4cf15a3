from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay import decode_json, encode_json, plain_decimal
from relay.language.compiled import Substituted
from relay.language.exact_json import MAX_DEPTH, as_decimal, as_text

FINITE = st.decimals(allow_nan=False, allow_infinity=False)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | FINITE | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=6,
)


@settings(max_examples=60)
@given(JSON)
def test_json_comes_back_as_it_went(value):
    assert decode_json(encode_json(value)) == value


@pytest.mark.parametrize("text", ["1.10", "0.30000000000000000000000000000000001", str(10**40)])
def test_numbers_keep_their_digits(text):
    assert encode_json(decode_json(text)).decode() == text


@pytest.mark.parametrize(
    "text",
    ["NaN", "", '"\\ud800"', b'"\xff"', '"\ud800"', "9" * 5000, "1e" + "9" * 30, "[" * 100_000],
    ids=lambda text: ascii(text[:10]),
)
def test_what_could_not_be_written_back_is_a_value_error(text):
    with pytest.raises(ValueError):
        decode_json(text)


def test_the_depth_limit_is_exact_and_spares_wide_documents():
    assert decode_json("[" * MAX_DEPTH + "]" * MAX_DEPTH)
    assert len(decode_json("[" + "[]," * 1000 + "[]]")) == 1001
    with pytest.raises(ValueError, match="nested more than"):
        decode_json("[" * (MAX_DEPTH + 1) + "]" * (MAX_DEPTH + 1))


def test_a_str_subclass_is_written_as_text():
    text = Substituted([("a", True)])
    assert encode_json([text]) == b'["a"]'


@pytest.mark.parametrize(
    ("value", "text"),
    [(Decimal("1E-7"), "0.0000001"), ("1e3", "1000"), (0.1, "0.1"), (7, "7"), ("1.50", "1.50")],
)
def test_plain_decimal(value, text):
    assert plain_decimal(value) == text


@pytest.mark.parametrize(
    "value", [True, None, "NaN", "1_0", "\u0661", "", "1e999999999", "0e-999999999"]
)
def test_plain_decimal_refuses(value):
    with pytest.raises(ValueError):
        plain_decimal(value)


def test_a_huge_exponent_is_never_spelled_out():
    assert as_text(Decimal("1e999999999")) == "1E+999999999"
    assert as_decimal("1e" + "9" * 30) is None
