"""The configs that `relay init` writes."""

import re
from textwrap import dedent, indent

from relay.config.reference import option_rows
from relay.config.registry import Plugin

_OPTIONS = {
    ("source", "sse"): """
        url: https://stream.wikimedia.org/v2/stream/recentchange  # public, needs no key
        # headers: {Authorization: "Bearer ${FEED_TOKEN}"}
        dedupe: "{meta.id}"  # what makes two frames the same event
        frames:
          - key: "{wiki}"  # what a topic or subject calls {key}
    """,
    ("source", "websocket"): """
        url: wss://feed.example.com/ws
        handshake:  # sent on each connection
          - send: {op: subscribe, channels: [trades]}
        frames:  # the first match wins
          - {match: {type: trade}, type: trade, key: "{symbol}"}
          - action: ignore
    """,
    ("source", "goldprice"): """
        api_key: ${GOLDPRICE_KEY}
        symbols: [XAU-USD-SPOT, XAG-USD-SPOT]
    """,
    ("source", "realflow"): """
        api_key: ${REALFLOW_KEY}
        tokens: [So11111111111111111111111111111111111111112]  # mint addresses
    """,
    ("source", "sifting"): """
        api_key: ${SIFTING_KEY}
        subscriptions:
          cex: [BTCUSD, ETHUSD]
          fx: [EURUSD]
    """,
    ("source", "zealous"): """
        api_key: ${ZEALOUS_KEY}
        exchange: coinbase
        base: BTC
        quote: USD
        metrics: [trade]
    """,
    ("source", "quantconomy"): """
        api_key: ${QUANTCONOMY_KEY}
        entity_type: ASSET
        min_strength: 70
    """,
    ("sink", "mqtt"): """
        url: mqtt://localhost:1883
        # username: relay
        # password: ${MQTT_PASSWORD}
        topic: "relay/{source}/{key}"
    """,
    ("sink", "nats"): """
        url: nats://localhost:4222
        subject: "relay.{source}.{key}"
        # jetstream: {stream: RELAY, create: true}  # store each event, and confirm it
    """,
    ("sink", "webhook"): """
        url: http://localhost:8080/hook
        # secret: ${WEBHOOK_SECRET}  # sign each request, as Standard Webhooks does
    """,
    ("sink", "sse"): """
        path: /events  # curl -N http://127.0.0.1:8787/events
    """,
    ("sink", "file"): """
        path: ./events.jsonl
    """,
}


def starter_config(source: Plugin, sink: Plugin) -> str:
    return (
        "# After an edit, `relay check` finds mistakes. `relay plugins TYPE` lists all options.\n"
        "\n"
        '# http: {listen: "127.0.0.1:8787"}  # the status page and /metrics\n'
        f"\nsources:\n{_entry('feed', source)}"
        f"\nsinks:\n{_entry('out', sink)}"
    )


def _entry(name: str, plugin: Plugin) -> str:
    known = _OPTIONS.get((plugin.kind, plugin.name))
    options = dedent(known).lstrip("\n") if known else _required_options(plugin)
    return f"  {name}:\n" + indent(f"type: {plugin.name}\n{options}", "    ")


def _required_options(plugin: Plugin) -> str:
    """Each is left empty, so that `relay check` asks for it."""
    lines = []
    for row in option_rows(plugin.cls.Options):
        if row.required and "." not in row.name:
            variable = re.sub(r"\W", "_", f"{plugin.name}_{row.name}").upper()
            value = f" ${{{variable}}}" if row.type == "secret" else ""
            lines.append(f"{row.name}:{value}  # {row.meaning or row.type}\n")
    return "".join(lines)
