import json

import pytest
import yaml
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from relay.cli import main
from tests.config.configs import Folder, config_text


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("schema"))


@pytest.fixture(scope="module")
def validator(folder):
    result = CliRunner().invoke(main, ["schema", "-c", str(folder.write())])
    return Draft202012Validator(json.loads(result.stdout))


def test_it_is_a_json_schema(validator):
    validator.check_schema(validator.schema)


@pytest.mark.parametrize(
    "parts",
    [
        {"source": "symbols: ONE\napi_key: 12345678\ntransforms: scale"},
        {"source": "symbols: [700]\ntransforms: [Scale, {type: scale, by: '${N}'}]"},
        {"sink": "port: ${N}\nqos: ${N}\nloud: ${N}\nmax_age: ${N}\nformat: ${ABSENT:-raw}"},
        {"sink": "version: 5\nloud: 'yes'\nstart: OLDEST\nfrom: in\nretry:\nroom: 1.10"},
        {"sink": "batch: {size: '2'}\nwhere: [{type: tick}]\nbody: {a: ['{key}']}"},
        {"top": "  page: {type: WINDOW}\nx-shared: {a: 1}\njournal:\nhttp: {listen: 8787}"},
        {"top": "  broker: {type: mqtt, url: 'mqtt://localhost', home_assistant: true}"},
        {"top": "  bus: {type: nats, url: 'nats://localhost', jetstream: true}"},
    ],
)
def test_it_accepts_what_relay_accepts(folder, validator, monkeypatch, parts):
    monkeypatch.setenv("N", "1")
    folder.load(**parts)
    validator.validate(yaml.safe_load(config_text(**parts)))


@pytest.mark.parametrize(
    "parts",
    [
        {"top": "jornal: {}"},
        {"top": "journal: {when_full: explode}"},
        {"top": "  other: {type: nope}"},
        {"top": "  other: {type: door}"},
        {"top": "  other: {type: ROOM, rom: a}"},
        {"top": "  other: {room: a}"},
        {"sink": "retry: {inital: 1s}"},
        {"sink": "port: many"},
        {"sink": "format: xml"},
        {"source": "transforms: [{type: scale, bye: 1}]"},
    ],
)
def test_it_refuses_what_relay_refuses(folder, validator, parts):
    folder.error(**parts)
    assert not validator.is_valid(yaml.safe_load(config_text(**parts)))
