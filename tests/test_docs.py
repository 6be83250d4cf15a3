"""The manual's option tables are current, and its configs and the example files are valid."""

import json
import re
from textwrap import dedent

import pytest
from jsonschema import Draft202012Validator

from docs.generate_tables import ROOT, pages, with_tables
from relay.config.document import parse_document
from relay.config.json_schema import config_schema
from relay.config.loader import load_config
from relay.config.locate import find_plugin_dirs
from relay.config.model import Settings
from relay.config.reference import option_rows
from relay.config.registry import Registry

EXAMPLES = [
    ROOT / "config.example.yaml",
    *sorted(set(ROOT.glob("examples/**/*.yaml")) - set(ROOT.glob("examples/plugins/**/*.yaml"))),
]
# Fit for any option that a document fills from outside: a key, a host or a signing secret.
PLACEHOLDER = "cGxhY2Vob2xkZXJwbGFjZWhvbGRlcnBs"


def name_of(file):
    return str(file.relative_to(ROOT))


def yaml_blocks():
    for page in pages():
        text = page.read_text(encoding="utf-8")
        for block in re.finditer(r"^ *```ya?ml\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL):
            line = text.count("\n", 0, block.start()) + 1
            yield pytest.param(dedent(block[1]), id=f"{name_of(page)}:{line}")


def completed(text, file):
    """A fragment that is one section, with the other section added."""
    data = parse_document(text, file).data
    if set(data) == {"sources"}:
        return f"{text}\nsinks: {{out: {{type: stdout}}}}"
    if set(data) == {"sinks"}:
        wanted = [sink.get("from", "feed") for sink in data["sinks"].values()]
        names = {name for one in wanted for name in ([one] if isinstance(one, str) else one)}
        sources = {name: {"type": "sse", "url": "http://127.0.0.1/"} for name in names}
        return f"{text}\nsources: {json.dumps(sources)}"
    return text


@pytest.fixture(scope="module")
def installed_schema():
    return config_schema(Registry().survey()[0])


@pytest.fixture
def assert_valid(tmp_path, monkeypatch, certificates, installed_schema):
    """Checks a config, given the variables, secrets and TLS files that it takes for granted."""
    pem_files = {
        "ca": certificates.ca,
        "cert": certificates.client_cert,
        "key": certificates.client_key,
    }

    def check(text, home):
        for name in re.findall(r"\$\{(\w+)\}", text):
            monkeypatch.setenv(name, "http://127.0.0.1/" if "URL" in name else PLACEHOLDER)
        text = re.sub(r"\$\{(?:file|credential):[^}]*\}", PLACEHOLDER, text)
        text = re.sub(
            r"\b(ca|cert|key): \"?[\w./~-]+\.(?:pem|crt|key)\b\"?",
            lambda found: f"{found[1]}: {pem_files[found[1]]}",
            text,
        )
        file = tmp_path / "relay.yaml"
        file.write_text(text, encoding="utf-8")
        for folder in find_plugin_dirs(file):
            folder.symlink_to(home / folder.relative_to(tmp_path))
        folders = find_plugin_dirs(file)
        schema = config_schema(Registry(folders).survey()[0]) if folders else installed_schema

        load_config(file)
        as_json = json.dumps(parse_document(text, file).data, default=float)
        Draft202012Validator(schema).validate(json.loads(as_json))

    return check


@pytest.mark.parametrize("text", list(yaml_blocks()))
def test_a_config_in_the_manual_is_valid(text, assert_valid):
    assert_valid(completed(text, ROOT), ROOT)


@pytest.mark.parametrize("file", EXAMPLES, ids=name_of)
def test_an_example_is_valid(file, assert_valid):
    assert_valid(file.read_text(encoding="utf-8"), file.parent)


@pytest.mark.parametrize("page", pages(), ids=name_of)
def test_the_tables_are_current(page):
    text = page.read_text(encoding="utf-8")
    assert with_tables(text) == text, "run: python docs/generate_tables.py"


def test_a_stale_table_is_replaced():
    page = "Before\n<!-- options: relay:Sink.Options -->\n| `stale` |\n<!-- end -->\nAfter\n"
    filled = with_tables(page)
    assert "`stale`" not in filled
    assert "| `retry.max` | duration | `30s` | The longest wait. |\n" in filled
    assert filled.startswith("Before\n")
    assert filled.endswith("<!-- end -->\nAfter\n")
    with pytest.raises(ValueError, match="no <!-- end -->"):
        with_tables(page.replace("<!-- end -->", ""))


def test_every_built_in_option_is_explained():
    plugins = [one for one in Registry().survey()[0] if one.origin.startswith("feed-relay ")]
    models = [Settings, *(one.cls.Options for one in plugins if one.kind != "format")]
    unexplained = [
        f"{model.__qualname__}: {row.name}"
        for model in models
        for row in option_rows(model, inherited=True)
        if not row.meaning
    ]
    assert len(models) > 1
    assert unexplained == []
