import pytest
from pydantic import ValidationError

from relay.config.model import HttpSettings, ServerTls


@pytest.mark.parametrize(
    ("listen", "address"),
    [
        ("8080", ("127.0.0.1", 8080)),
        (":8080", ("127.0.0.1", 8080)),
        ("localhost:0", ("localhost", 0)),
        ("[::1]:80", ("::1", 80)),
    ],
)
def test_loopback_needs_no_token(listen, address):
    assert HttpSettings(listen=listen).address == address


@pytest.mark.parametrize("listen", ["", "localhost", "::1:80", "a:70000", "http://a:80", "a:-1"])
def test_listen_must_be_an_address(listen):
    with pytest.raises(ValidationError, match="HOST:PORT"):
        HttpSettings(listen=listen, public=True)


@pytest.mark.parametrize("listen", ["0.0.0.0:80", "[::]:80", "127.example.test:80"])
def test_beyond_loopback_needs_a_token_or_public(listen):
    with pytest.raises(ValidationError, match="public: true"):
        HttpSettings(listen=listen)
    with pytest.raises(ValidationError, match="token is empty"):
        HttpSettings(listen=listen, token="")
    assert not HttpSettings(listen=listen, token="long-enough").on_loopback
    assert not HttpSettings(listen=listen, public=True).on_loopback


def test_origins_are_spelled_as_browsers_send_them():
    assert HttpSettings(allow_origins="https://App.test/").allow_origins == ["https://app.test"]
    with pytest.raises(ValidationError, match="scheme and host"):
        HttpSettings(allow_origins="app.test")


def test_the_servers_tls_files_are_tried_at_load(certificates, tmp_path):
    ServerTls(cert=certificates.server_cert, key=certificates.server_key)
    with pytest.raises(ValidationError, match="fits the certificate"):
        ServerTls(cert=certificates.server_cert, key=certificates.client_key)
    with pytest.raises(ValidationError, match=r"cannot read .*gone\.pem"):
        ServerTls(cert=tmp_path / "gone.pem")
