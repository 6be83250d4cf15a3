"""Discovery, judged from a real broker's retained topics by Home Assistant's documented rules."""

import pytest

from relay import SinkContext
from relay.testing.messages import make_messages
from relay_plugins import home_assistant
from tests.support.mqtt import Subscriber, configs, dashboard, make_sink, opened, retained
from tests.support.waiting import eventually

GOLD = "XAU-USD-SPOT"
LIVE = {"gold": "live"}


def ticks(price, **fields):
    return make_messages(data={"price": price}, **fields)


@pytest.fixture
def broker(mosquitto):
    return mosquitto()


@pytest.mark.parametrize(
    ("given", "on"), [(True, True), ("on", True), (False, False), ("no", False)]
)
def test_it_is_switched_with_one_word(given, on):
    assert bool(make_sink("mqtt://127.0.0.1", home_assistant=given).options.home_assistant) is on


async def test_each_key_is_a_sensor_in_its_sources_device(broker):
    sent = (
        ticks("1.10") + ticks("3312.450") + ticks(31, key="XAG") + ticks("2", source="b", key=None)
    )
    for message in sent:
        message.payload = b"\xff whatever the format"
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed({"gold": "live", "b": "live"})
        await sink.send(sent)
        assert dashboard(broker) == {GOLD: "3312.450", "XAG": "31", "tick": "2"}
    found = {config["name"]: config for config in configs(retained(broker.port))}
    assert found[GOLD]["device"] == found["XAG"]["device"]
    assert found[GOLD]["device"]["identifiers"] != found["tick"]["device"]["identifiers"]
    assert found[GOLD]["device"]["name"] == "gold"
    assert found[GOLD]["state_class"] == "measurement"


async def test_keys_that_sanitize_alike_stay_apart(broker):
    keys = ["a/b", "a_b", "a b", "A/B", "金", "銀", "k" * 99 + "1", "k" * 99 + "2", "{{ x }}"]
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed(LIVE)
        await sink.send([ticks(price, key=key)[0] for price, key in enumerate(keys)])
        assert dashboard(broker) == {key: str(price) for price, key in enumerate(keys)}
    assert len({config["unique_id"] for config in configs(retained(broker.port))}) == len(keys)


async def test_value_name_unit_and_precision(broker):
    options = {"value": "data.bid", "name": "{key} bid", "unit": "{data.in}", "precision": 2}
    async with opened(broker.url, home_assistant=options) as sink:
        await sink.sources_changed(LIVE)
        await sink.send(make_messages(data={"bid": "1e3", "in": "EUR"}))
        assert dashboard(broker) == {f"{GOLD} bid": "1000"}
        await sink.send(make_messages(data={"bid": "n/a", "in": "EUR"}))
        assert dashboard(broker) == {f"{GOLD} bid": "None"}
    [config] = configs(retained(broker.port))
    assert (config["unit_of_measurement"], config["suggested_display_precision"]) == ("EUR", 2)


async def test_text_gets_no_unit_and_fits_a_state(broker):
    async with opened(broker.url, home_assistant={"unit": "USD"}) as sink:
        await sink.sources_changed(LIVE)
        await sink.send(ticks("x" * 300))
        assert dashboard(broker) == {GOLD: "x" * 255}
    [config] = configs(retained(broker.port))
    assert not {"unit_of_measurement", "state_class"} & set(config)


async def test_events_without_the_value_are_published_and_explained(broker, caplog):
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed(LIVE)
        await sink.send(sent := make_messages(2, data={"bid": 1}))
        assert dashboard(broker) == {}
    assert all(message.settled for message in sent)
    assert caplog.text.count("set home_assistant.value") == 1


async def test_a_replay_does_not_turn_the_price_back(broker):
    [old] = ticks("1")
    old.replay = "r1"
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed(LIVE)
        await sink.send([*ticks("2"), old])
        assert dashboard(broker) == {GOLD: "2"}


async def test_the_number_of_sensors_is_bounded(broker, monkeypatch, caplog):
    monkeypatch.setattr(home_assistant, "MOST_SENSORS", 2)
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed(LIVE)
        await sink.send(make_messages(3, keys="abc"))
        assert set(dashboard(broker)) == {"a", "b"}
    assert "new keys get no sensor" in caplog.text


async def test_a_dead_feed_never_shows_a_frozen_price(broker):
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed(LIVE)
        await sink.send(ticks("1"))
        for state in ("stale", "backoff", "connecting", "paused", "failed"):
            await sink.sources_changed({"gold": state})
            assert dashboard(broker) == {GOLD: "unavailable"}
            await sink.sources_changed(LIVE)
        assert dashboard(broker) == {GOLD: "1"}
    assert dashboard(broker) == {GOLD: "unavailable"}


async def test_it_announces_again_when_home_assistant_returns(broker, started):
    assistant = started(Subscriber(broker.port))
    # Too large to be a birth message, and skipped without being held.
    assistant.publish("homeassistant/status", "x" * 300_000, retain=True)
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed(LIVE)
        await sink.send(ticks("1"))
        for topic in retained(broker.port):
            if "/relay/" not in topic:
                assistant.publish(topic, "", retain=True)
        assert dashboard(broker) == {}
        assistant.publish("homeassistant/status", "online")
        await eventually(lambda: dashboard(broker) == {GOLD: "1"})


async def test_it_announces_again_to_a_broker_that_forgot(broker):
    async with opened(broker.url, home_assistant=True) as sink:
        await sink.sources_changed(LIVE)
        await sink.send(ticks("1"))
        broker.kill()
        await sink.close()
        broker.start()
        await sink.open()
        await sink.sources_changed(LIVE)
        assert dashboard(broker) == {GOLD: "1"}


async def test_a_source_removed_over_a_restart_leaves_nothing_behind(broker):
    memory = {}
    options = {"home_assistant": True, "retain": True}
    async with opened(broker.url, SinkContext("home", memory=memory), **options) as sink:
        await sink.sources_changed({"gold": "live", "doomed": "live"})
        await sink.send(ticks("1") + ticks("2", source="doomed", key="D"))
    assert sum("doomed" in topic for topic in retained(broker.port)) == 4
    async with opened(broker.url, SinkContext("home", memory=memory), **options) as sink:
        await sink.sources_changed(LIVE)
        assert dashboard(broker) == {GOLD: "1"}
    assert "doomed" not in f"{retained(broker.port)} {memory}"


async def test_a_new_prefix_takes_the_sensors_from_the_old(broker):
    context = SinkContext("home")
    for prefix in ("homeassistant", "other"):
        async with opened(broker.url, context, home_assistant={"prefix": prefix}) as sink:
            await sink.sources_changed(LIVE)
            await sink.send(ticks("1"))
    announced = [topic for topic in retained(broker.port) if topic.endswith("/config")]
    assert [topic.split("/")[0] for topic in announced] == ["other"]


def node(broker, name):
    return opened(broker.url, SinkContext("home", name, name), home_assistant=True)


async def test_a_standby_node_touches_no_sensor(broker):
    async with node(broker, "a") as holder:
        await holder.sources_changed(LIVE)
        await holder.send(ticks("2"))
        async with node(broker, "b") as other:
            await other.sources_changed({"gold": "standby"})
            await other.send(ticks("1"))  # its backlog from when it held the source
        assert dashboard(broker) == {GOLD: "2"}


async def test_sensors_follow_their_source_to_another_node(broker):
    async with node(broker, "b") as successor:
        await successor.sources_changed({"gold": "standby"})
        async with node(broker, "a") as first:
            await first.sources_changed(LIVE)
            await first.send(ticks("1"))
        assert dashboard(broker) == {GOLD: "unavailable"}
        await successor.sources_changed(LIVE)
        await eventually(lambda: dashboard(broker) == {GOLD: "1"})
        await successor.send(ticks("2"))
        assert dashboard(broker) == {GOLD: "2"}
        assert len(configs(retained(broker.port))) == 1
        await successor.sources_changed({"gold": "standby"})  # and nobody takes over
        assert dashboard(broker) == {GOLD: "unavailable"}


async def test_the_holder_takes_its_sensors_back_from_a_stale_node(broker):
    async with node(broker, "a") as holder, node(broker, "b") as stale:
        for sink in (holder, stale):
            await sink.sources_changed(LIVE)
            await sink.send(ticks("1"))
        await stale.sources_changed({"gold": "standby"})
        for _ in range(2):  # the first round trip brings the news
            await holder.send(ticks("2"))
        assert dashboard(broker) == {GOLD: "2"}
