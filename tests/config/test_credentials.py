import pytest

from relay.api.secrets import mask


@pytest.mark.parametrize(
    ("typed", "value", "shown"),
    [
        ("api_key: ${V}", "abc", "abc"),
        ('send: {op: auth, key: "${V}"}', "abc", "abc"),
        ('send: [login, "${V}"]', "hunter2", "hunter2"),
        ("url: wss://feed.test/?k=${V}", "a+b/c=12345", "a%2Bb%2Fc%3D12345"),
        ("url: ${V}", "https://push.test/my-topic", "https://push.test/my-topic"),
        ("url: ${V}", "https://chat.test/services/T01/aB3dE5fG7h", "aB3dE5fG7h"),
        ("url: mqtt://me:hunter2@broker.test", "", "hunter2"),
        ("send: {password: typed-in-place}", "", "typed-in-place"),
    ],
)
def test_credentials_are_masked(folder, monkeypatch, typed, value, shown):
    monkeypatch.setenv("V", value)
    folder.load(source=typed)
    assert mask(f"refused: {shown}.") == "refused: ***."


@pytest.mark.parametrize(
    ("part", "typed", "value"),
    [
        ("sink", "port: ${V}", "1883"),
        ("sink", "max_age: ${V}", "1500ms"),
        ("sink", "topic: ${V}", "home/metal-prices"),
        ("sink", 'where: {key: "${V}"}', "btc_usdt_perp"),
        ("sink", "room: ${ABSENT:-default-room-17}", "default-room-17"),
        ("source", "symbols: ${V}", "XAU-USD-SPOT"),
        ("source", 'send: {instId: "${V}"}', "BTC-USDT"),
        ("source", "url: wss://${V}/ws", "feed.example.com:8443"),
        ("source", "url: ${V}", "mqtt://broker:1883"),
        ("top", "state_dir: ${V}", "/srv/relay-state"),
        ("top", 'log: {level: "${V}"}', "warning"),
    ],
)
def test_harmless_values_stay_readable(folder, monkeypatch, part, typed, value):
    monkeypatch.setenv("V", value)
    folder.load(**{part: typed})
    assert mask(value) == value


def test_a_variable_named_as_a_secret_is_masked_wherever_it_is_used(folder, monkeypatch):
    monkeypatch.setenv("MY_TOKEN", "ABCDEF")
    folder.load(sink="topic: ${MY_TOKEN}")
    assert mask("ABCDEF") == "***"


def test_the_report_is_masked(folder, monkeypatch):
    monkeypatch.setenv("FEED_KEY", "hunter2-hunter2")
    assert "no source named '***'" in folder.report(sink="from: ${FEED_KEY}")


def test_a_key_given_in_place_of_its_path_is_not_shown(folder, certificates):
    report = folder.report(top=f'http: {{tls: {{cert: "${{file:{certificates.server_key}}}"}}}}')
    assert report == "10: http.tls.cert: expected the path of a file, not its contents"
