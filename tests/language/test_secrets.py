import json
from base64 import b64encode
from urllib.parse import quote, quote_plus

import pytest

from relay import excerpt, keep_secret
from relay.api.secrets import is_sensitive, keep_url_secrets, mask

SECRET = 'sk/é "x"+y=9'


@pytest.mark.parametrize(
    "spelling",
    [
        SECRET,
        quote(SECRET),
        quote(SECRET, safe="").lower(),
        quote_plus(SECRET),
        json.dumps(SECRET)[1:-1],
        json.dumps(SECRET, ensure_ascii=False)[1:-1],
        repr(SECRET.encode())[2:-1],
    ],
)
def test_a_secret_is_masked_in_each_spelling(spelling):
    keep_secret(SECRET)
    assert mask(f"<{spelling}>") == "<***>"


def test_a_short_secret_does_not_eat_words():
    keep_secret("abc")
    keep_secret("")
    assert mask("abcdef key=abc") == "abcdef key=***"


def test_the_longer_of_two_secrets_wins():
    keep_secret("secret-1")
    keep_secret("secret-1-and-more")
    assert mask("secret-1-and-more") == "***"


def test_a_bearer_token_is_masked_without_its_scheme():
    keep_secret("Bearer abcdefgh")
    assert mask("bad token abcdefgh") == "bad token ***"


def test_a_urls_credentials():
    keep_url_secrets("https://me:p%40ssword@h/x?symbol=GOLD&api_key=a%2Fbcdefg")
    basic = b64encode(b"me:p@ssword").decode()
    assert mask(f"me p@ssword {basic} GOLD a/bcdefg") == "me *** *** GOLD ***"


def test_an_excerpt_never_cuts_a_secret_open():
    keep_secret("abcdefghijkl")
    assert excerpt("12345abcdefghijkl and more", 10) == "12345*** a…"


def test_sensitive_names():
    yes = ["Authorization", "X-Api-Key", "APIKey", "key", "access_token", "hue-application-key"]
    no = ["author", "keyword", "monkey", "symbols", "User-Agent"]
    assert [name for name in yes + no if is_sensitive(name)] == yes
