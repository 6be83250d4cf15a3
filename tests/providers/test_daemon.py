"""What the providers need of the host, through the real process."""

import json
import signal

import pytest

from tests.providers.simulators.goldprice import XAG, XAU, Goldprice
from tests.providers.simulators.quantconomy import MESSAGES, Quantconomy
from tests.providers.simulators.realflow import SOL, TS, USDC, Realflow
from tests.providers.simulators.sifting import Sifting, error
from tests.providers.simulators.zealous import Zealous
from tests.support.waiting import wait_for

PAIR = {"exchange": "coinbase", "base": "BTC", "quote": "USD"}


def source(server, **options):
    return {
        "type": type(server).__name__.lower(),
        "api_key": server.key,
        "base_url": server.base_url,
        "reconnect": {"initial": "20ms", "max": "100ms"},
        **options,
    }


def config(**sources):
    return {"log": {"level": "debug"}, "sources": sources, "sinks": {"out": {"type": "stdout"}}}


def events(daemon, count):
    wait_for(lambda: daemon.output.count("\n") >= count, lambda: daemon.output + daemon.log)
    return [json.loads(line) for line in daemon.output.splitlines()]


def wait_sources(daemon, condition):
    return daemon.wait_status(lambda status: condition(status["sources"]))["sources"]


def test_replays_seeds_and_snapshots_are_dropped_across_reconnects_and_restarts(relay, started):
    servers = flow, sift, zeal, quant = [
        started(server()) for server in (Realflow, Sifting, Zealous, Quantconomy)
    ]
    daemon = relay(
        config(
            flow=source(flow, tokens=[SOL, USDC]),
            sift=source(sift, subscriptions={"fx": "EURUSD"}),
            zeal=source(zeal, **PAIR),
            quant=source(quant),
        )
    ).start()

    def publish(number):
        wait_for(lambda: all(server.channels for server in servers))
        flow.price((SOL, USDC)[number], "1", TS)  # two mints in one millisecond
        sift.tick("fx", "EURUSD", 1)  # the same each time, but live
        zeal.bar("trade", {"number": number})
        quant.signal(number)
        return events(daemon, 4 * (number + 1))

    def wait_for_duplicates():
        return wait_sources(daemon, lambda all_: all(s["duplicates"] for s in all_.values()))

    publish(0)
    for server in servers:
        server.link.close()
    sources = wait_for_duplicates()
    assert {name for name in sources if sources[name]["gaps"]} == {"sift", "zeal"}
    daemon.stop()
    wait_for(lambda: not any(server.links for server in servers))
    daemon.start()
    wait_for_duplicates()
    publish(1)
    daemon.stop()

    relayed = events(daemon, 8)
    assert sorted(event["source"] for event in relayed) == sorted([*sources] * 2)
    assert [event["key"] for event in relayed if event["source"] == "flow"] == [SOL, USDC]
    for server in servers:
        assert server.over_cap == 0
        assert all(server.key not in request.path_qs for request in server.requests)
        assert server.key not in daemon.log + daemon.output


def test_final_errors_show_in_status_and_are_not_retried(relay, started):
    final = {
        "gold_key": (started(Goldprice()), {"api_key": "ga_live_revoked"}, "4401"),
        "gold_cap": (started(Goldprice(cap=0)), {}, "retry_fatal_after"),
        "flow": (started(Realflow(max_tokens=0)), {"tokens": SOL}, "validation_failed"),
        "zeal": (started(Zealous(pairs=())), PAIR, "payment_required"),
        "quant": (started(Quantconomy(plan="free")), {}, MESSAGES["FORBIDDEN"]),
        "quant_cap": (started(Quantconomy(cap=0)), {}, "retry_fatal_after"),
        "sift": (
            started(Sifting()),
            {"subscriptions": {"us": "AAPL"}, "auth": "query", "api_key": "sft_revoked"},
            "auth_failed",
        ),
    }
    busy, capped = started(Realflow(cap=0)), started(Goldprice(cap=0))
    daemon = relay(
        config(
            busy=source(busy, tokens=SOL),
            patient=source(capped, retry_fatal_after="50ms"),
            **{name: source(server, **options) for name, (server, options, _) in final.items()},
        )
    ).start()
    sources = wait_sources(daemon, lambda all_: all(all_[n]["state"] == "failed" for n in final))
    # The sources that do retry are the clock.
    later = len(busy.requests) + 3
    wait_for(lambda: len(busy.requests) > later and capped.over_cap > 1)
    for name, (server, _, words) in final.items():
        assert words in sources[name]["error"]
        assert len(server.requests) == 1
    assert "revoked" not in daemon.log + json.dumps(sources)

    busy.cap = capped.cap = 1
    wait_sources(daemon, lambda all_: all_["busy"]["state"] == all_["patient"]["state"] == "live")


def test_a_connection_is_closed_before_the_next_one_opens(relay, started):
    silent, faulty = started(Quantconomy(cap=1)), started(Sifting(cap=1))
    relay(
        config(
            quant=source(silent, idle_timeout="200ms"),
            sift=source(faulty, subscriptions={"fx": "EURUSD"}),
        )
    ).start()
    wait_for(lambda: faulty.channels)
    faulty.link.send(error("internal"))  # the server leaves the socket open
    wait_for(lambda: len(silent.requests) >= 3 and len(faulty.requests) == 2 and faulty.channels)
    assert (silent.over_cap, faulty.over_cap) == (0, 0)


def test_a_refused_subscription_shows_in_status_until_it_is_fixed(relay, started):
    server = started(Sifting(max_subs=2))

    def subscribing(*stocks):
        return config(sift=source(server, subscriptions={"fx": "EURUSD", "us": stocks}))

    daemon = relay(subscribing("AAPL", "NVDA")).start()
    status = wait_sources(daemon, lambda all_: all_["sift"]["error"])["sift"]
    assert status["state"] == "live"
    assert "max_subscriptions" in status["error"]
    assert "us AAPL, NVDA" in status["error"]
    server.tick("fx", "EURUSD", 1)
    assert events(daemon, 1)[0]["key"] == "EURUSD"

    daemon.configure(subscribing("AAPL"))
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: ("us", "AAPL") in server.channels)
    assert daemon.wait_live()["sources"]["sift"]["error"] is None


@pytest.mark.parametrize("trigger", ["command", "signal"])
def test_a_reload_changes_symbols_on_the_open_socket(relay, started, trigger):
    gold, sift = started(Goldprice()), started(Sifting())

    def watching(metal, stock):
        return config(
            gold=source(gold, symbols=metal), sift=source(sift, subscriptions={"us": stock})
        )

    daemon = relay(watching(XAU, "AAPL")).start()
    wait_for(lambda: gold.channels and sift.channels)
    daemon.configure(watching(XAG, "NVDA"))
    if trigger == "command":
        assert daemon.command("reload").returncode == 0
    else:
        daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: (gold.channels, sift.channels) == ({XAG}, {("us", "NVDA")}))
    gold.tick(XAG)
    sift.tick("us", "NVDA", 1)
    assert {event["key"] for event in events(daemon, 2)} == {XAG, "NVDA"}
    assert (len(gold.requests), len(sift.requests)) == (1, 1)

    gold.link.drop()
    sift.link.drop()
    wait_for(lambda: len(gold.requests) == len(sift.requests) == 2)
    wait_for(lambda: (gold.channels, sift.channels) == ({XAG}, {("us", "NVDA")}))
