import json
from contextlib import suppress
from decimal import Decimal
from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relay import Body, Template
from relay.language.compiled import Substituted
from relay.language.escapes import printable

TEXT = st.text(st.sampled_from('/+#.*>$ \n\0"\\{}&=?%\u2028\uffff') | st.characters(codec="utf-8"))


def event(key="K", **data):
    return SimpleNamespace(source="s", type="t", key=key, data=data)


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("{source}/{ key }", "s/K"),
        ("{data.p} {data.yes} {data.list}", '0.0000001 true [1,"a"]'),
        ("<{data.absent}{data.null}>", "<>"),
        ("{data.absent|n/a} {data.null|0} {key|x}", "n/a 0 K"),
        ("{{key}} {{{key}}}", "{key} {K}"),
        (5, "5"),
    ],
)
def test_text(source, text):
    subject = event(p=Decimal("1E-7"), yes=True, list=[1, "a"], null=None)
    assert Template(source).text(subject) == text


def test_complete_needs_every_field():
    assert Template("{key} {data.a}").complete(event()) is None
    assert Template("{key} {data.a|}").complete(event()) == "K "


@pytest.mark.parametrize("source", ["{", "{key", "{}", "{a b}", {"key": None}, ["a"], None])
def test_what_is_no_template(source):
    with pytest.raises(ValueError):
        Template(source)


@given(st.text('{}|."\\ key', max_size=12))
def test_any_source_is_refused_at_load_or_renders(source):
    template = None
    with suppress(ValueError):
        template = Template(source)
    assert template is None or isinstance(template.text(event()), str)


@settings(max_examples=50)
@given(TEXT)
def test_doubled_braces_and_substituted_text_are_literal(text):
    assert Template(Substituted([(text, True), ("{key}", False)])).text(event()) == text + "K"
    doubled = "x" + text.replace("{", "{{").replace("}", "}}")
    assert Template(doubled).text(event()) == "x" + text


@settings(max_examples=80)
@given(TEXT)
def test_a_value_stays_text_wherever_it_lands(value):
    subject = event(value)
    topic = Template("{key}/x").topic(subject)
    assert topic.count("/") == 1 and topic[0] not in "$/" and not set("+#\0\uffff") & set(topic)
    tokens = Template("a.{key}.b").subject(subject).split(".")
    assert len(tokens) == 3 and tokens[1].split() == [tokens[1]] and not set("*>") & set(tokens[1])
    assert len(Template("a{key}b").header(subject).splitlines()) == 1
    url = urlsplit(Template("http://h/{key}/x?q={key}").url(subject))
    assert url.path.count("/") == 2 and ".." not in url.path.split("/")
    assert parse_qs(url.query, keep_blank_values=True) == {"q": [value]}
    for body in ({"a": "<{key}>", "b": "{key}"}, '{"a": "<{key}>", "b": {key}}'):
        assert json.loads(Body(body).encode(subject)) == {"a": f"<{value}>", "b": value}
    assert printable(value).isprintable()


def test_the_topic_cache_keeps_keys_apart():
    topic = Template("{source}/{key}").topic
    keys = [*map(str, range(3000)), "1", None]
    assert [topic(event(key)) for key in keys] == [f"s/{key or '_'}" for key in keys]


def test_a_lone_placeholder_keeps_its_json_type():
    body = Body({"{key}": ["{data.n}", "{data.n}!", "{data.no}", "{data.no|5}", "{data.no|x}", 1]})
    assert body.encode(event(n=Decimal("1.50"))) == b'{"K":[1.50,"1.50!",null,5,"x",1]}'


def test_a_string_body_is_json_only_if_it_spells_json():
    assert not Body("price {key}").is_json and Body('{"a": {"b": {key}}}').is_json
    assert Body('{"a": {"b": {key}}}').encode(event()) == b'{"a": {"b": "K"}}'
