import pytest

from relay.api import secrets
from tests.config.configs import Folder


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.fixture(autouse=True)
def no_known_secrets(monkeypatch):
    monkeypatch.setattr(secrets, "_spellings", set())
    monkeypatch.setattr(secrets, "_pattern", None)
