import pytest

from tests.config.configs import Folder


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)
