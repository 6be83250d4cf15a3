import itertools
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme
from hypothesis import HealthCheck, settings

from relay.api import secrets
from tests.support.brokers import Mosquitto, NatsServer
from tests.support.process import Relay

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must agree on each test's name, and gzip puts the time in its bytes."""
    return argname if isinstance(val, bytes) and not val.isascii() else None


@pytest.fixture(autouse=True)
def no_known_secrets(monkeypatch):
    """The list of secrets belongs to the process, so keep other tests' out of it."""
    monkeypatch.setattr(secrets, "_lasting", {})
    monkeypatch.setattr(secrets, "_passing", {})


@pytest.fixture
def started():
    """Starts a broker or a daemon, and kills it when the test ends."""
    running = []

    def start(server):
        running.append(server)
        return server.start()

    yield start
    for server in reversed(running):
        server.kill()


@pytest.fixture
def mosquitto(tmp_path, started):
    return lambda *args, **kwargs: started(Mosquitto(tmp_path, *args, **kwargs))


@pytest.fixture
def nats_server(tmp_path, started):
    return lambda *args, **kwargs: started(NatsServer(tmp_path, *args, **kwargs))


@pytest.fixture
def relay(tmp_path):
    """Makes a `Relay` that is not yet started, and kills it when the test ends."""
    made = []
    numbers = itertools.count()

    def make(config, env=None):
        made.append(Relay(tmp_path / f"relay{next(numbers)}", config, env))
        return made[-1]

    yield make
    for daemon in made:
        daemon.kill()


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside test data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """PEM files: `ca`, and `server_cert`, `server_key`, `client_cert`, `client_key` under it."""
    folder = tmp_path_factory.mktemp("certificates")
    authority = trustme.CA()
    blobs = {"ca": authority.cert_pem}
    for role in ("server", "client"):
        issued = authority.issue_cert("localhost", "127.0.0.1", common_name=role)
        blobs[f"{role}_cert"] = issued.cert_chain_pems[0]
        blobs[f"{role}_key"] = issued.private_key_pem
    for name, blob in blobs.items():
        blob.write_to_path(folder / f"{name}.pem")
    return SimpleNamespace(**{name: folder / f"{name}.pem" for name in blobs})
