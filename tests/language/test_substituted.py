"""What `${…}` inserted, as matches and templates see it."""

import json

import pytest

from relay import Body, Match
from relay.language.compiled import Substituted
from relay.testing.messages import make_event


@pytest.mark.parametrize("inserted", ['pa","admin":"1', 'a"b\\', "{key}", '{"a":1}'])
def test_it_cannot_change_json_that_is_written_as_a_string(inserted):
    pieces = [
        '{"quoted": "',
        inserted,
        '", "bare": ',
        inserted,
        ', "n": ',
        "42",
        ', "k": "{type}"}',
    ]
    body = Body(Substituted((text, bool(place % 2)) for place, text in enumerate(pieces)))
    event = make_event()
    expected = {"quoted": inserted, "bare": inserted, "n": 42, "k": event.type}
    assert json.loads(body.encode(event)) == expected


@pytest.mark.parametrize("value, holds", [(42, True), ("42", True), (43, False), (None, False)])
def test_in_a_match_it_equals_a_number_or_text(value, holds):
    number, event = Substituted([("42", True)]), make_event(data={"account": value})
    assert Match({"data.account": number}).holds(event) is holds
    assert Match({"data.account": {"ne": number}}).holds(event) is not holds
