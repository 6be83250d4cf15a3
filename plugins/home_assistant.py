"""Home Assistant's MQTT discovery: which retained topics should hold what. It does no I/O.

A sensor has a state topic of its own, so it works whatever the sink's format. It is available
while two topics say `online`: the sink's status, which the will covers, and its source's.

In a cluster both topics belong to one node, and a sensor's config names those of the node that
runs its source. The node where it goes live rewrites the configs. One on standby leaves configs
and states alone, so neither its will nor its backlog touches a sensor that is fed elsewhere.
"""

import logging
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from hashlib import sha256
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from relay import (
    MISSING,
    Event,
    Options,
    Path,
    SinkContext,
    Template,
    decode_json,
    encode_json,
    plain_decimal,
)

from .mqtt_address import check_topic

log = logging.getLogger("relay.mqtt")

MOST_SENSORS = 2000
# These stay below what `context.memory` keeps, so that no sensor is forgotten.
_MOST_NOTES = 5000
_LONGEST_NOTED_TOPIC = 256
_LONGEST_STATE = 255
_UNKNOWN = "None"
_NOTE = "retained:"


class HomeAssistantOptions(Options):
    value: Path = Path("data.price")
    """The sensor's value. An event without it changes no sensor."""
    name: Template | None = None
    """The sensor's name. By default the event's key, or else its type."""
    unit: Template | None = None
    """The unit of a numeric value, such as `USD`."""
    precision: int | None = Field(default=None, ge=0)
    """How many decimals a dashboard shows."""
    prefix: Annotated[str, AfterValidator(check_topic)] = "homeassistant"
    """Home Assistant's discovery prefix."""


def identifier(*names: str | None) -> str:
    """Readable, in the characters that discovery allows, and different for different names."""
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", "_".join(name[:32] for name in names if name))
    return f"{readable}_{sha256(ascii(names).encode()).hexdigest()[:10]}"


class HomeAssistant:
    """The sink publishes what `take_unsent` gives, retained, and then calls `sent`."""

    def __init__(
        self, options: HomeAssistantOptions, context: SinkContext, status_topic: str
    ) -> None:
        self.birth_topic = f"{options.prefix}/status"
        self._options = options
        self._context = context
        self._status_topic = status_topic
        self._states: Mapping[str, str] | None = None
        self._unsent: dict[str, bytes] = {}
        self._values: dict[str, bytes] = {}
        self._configs: dict[str, bytes] = {}
        self._warned: set[str] = set()
        self._owners: dict[str, str] = {}
        """The source of each retained topic. Kept in `context.memory`, with the sensors."""
        self._sensors: dict[str, dict[str, Any]] = {}
        """Each config topic's payload, without its availability."""
        for name, note in context.memory.items():
            if name.startswith(_NOTE):
                topic = name.removeprefix(_NOTE)
                self._owners[topic], sensor = decode_json(note)
                if sensor:
                    self._sensors[topic] = sensor

    def take_unsent(self) -> dict[str, bytes]:
        unsent, self._unsent = self._unsent, {}
        return unsent

    def sent(self, payloads: Mapping[str, bytes]) -> None:
        """Forget a topic only once it is cleared, so that a crash cannot strand it."""
        for topic, payload in payloads.items():
            if not payload:
                for table in (self._owners, self._sensors, self._values, self._configs):
                    table.pop(topic, None)
                self._context.memory.pop(_NOTE + topic, None)

    def connected(self) -> None:
        """The broker may have lost everything, so the next `sources_changed` announces it all."""
        self._states = None
        self._unsent.clear()

    def sources_changed(self, states: Mapping[str, str]) -> list[str]:
        """Returns the topic filters under which other nodes announced the sources gained."""
        before, self._states = self._states or {}, dict(states)
        for topic, source in self._owners.items():
            moved = topic in self._sensors and not topic.startswith(self._device_topic(source))
            if moved or source not in states:
                self._unsent[topic] = b""
        changed = [source for source, state in states.items() if state != before.get(source)]
        for source in changed:
            self._report(source)
        if self._context.node is None:
            self._announce([source for source in changed if source not in before])
            return []
        gained = [source for source in changed if states[source] == "live"]
        self._announce(gained)
        return [f"{self._device_topic(source)}+/config" for source in gained]

    def heard(self, topic: str, payload: bytes, retained: bool) -> None:
        if topic == self.birth_topic:
            if payload == b"online" and not retained:
                self._announce([source for source in self._states or () if self._runs(source)])
                for source in self._states or ():
                    self._report(source)
        elif retained and topic not in self._sensors:
            self._adopt(topic, payload)
        elif topic in self._sensors and payload != self._configs.get(topic):
            # Another node wrote it, perhaps on waking from a freeze. The next event takes it back.
            self._configs.pop(topic, None)

    def observe(self, events: Iterable[Event]) -> None:
        newest: dict[tuple[str, str | None], tuple[Event, Any]] = {}
        for event in events:
            value = self._options.value.get(event)
            if value is not MISSING and value is not None:
                newest[event.source, event.key] = event, value
            elif not self._values and not event.type.startswith("relay."):
                self._warn(
                    f"events of {event.source} have no {self._options.value.source}, so they "
                    "make no sensor; set home_assistant.value"
                )
        for event, value in newest.values():
            if self._runs(event.source):
                self._update(event, value)

    def retained(self, topic: str, source: str) -> None:
        """Note a topic, to be cleared when its source is removed."""
        known = self._owners.get(topic)
        has_room = len(self._owners) < _MOST_NOTES and len(topic) <= _LONGEST_NOTED_TOPIC
        if known != source and (known or has_room):
            self._note(topic, source)

    def _runs(self, source: str) -> bool:
        if self._states is None:
            return self._context.node is None
        return self._states.get(source, "standby") != "standby"

    def _device_topic(self, source: str) -> str:
        return f"{self._options.prefix}/sensor/{identifier(self._context.name, source)}/"

    def _availability_topic(self, source: str) -> str:
        node = self._context.node
        return self._device_topic(source) + (f"availability/{node}" if node else "availability")

    def _report(self, source: str) -> None:
        topic = self._availability_topic(source)
        # A node that gave a source up withdraws its own word, in case no other takes over.
        if self._runs(source) or topic in self._owners:
            live = (self._states or {})[source] == "live"
            self._note(topic, source)
            self._unsent[topic] = b"online" if live else b"offline"
        if not self._runs(source):  # the next holder's values will be newer than these
            for state_topic in [each for each in self._values if self._owners[each] == source]:
                del self._values[state_topic]

    def _announce(self, sources: list[str]) -> None:
        devices = tuple(map(self._device_topic, sources))
        for topic, sensor in self._sensors.items():
            if topic.startswith(devices):
                self._configure(topic, self._owners[topic], sensor)
                if value := self._values.get(sensor["state_topic"]):
                    self._unsent[sensor["state_topic"]] = value

    def _adopt(self, topic: str, payload: bytes) -> None:
        """Take over another node's sensor, which might otherwise wait long for its next event."""
        for source in self._states or ():
            if topic.startswith(self._device_topic(source)) and self._runs(source):
                try:
                    sensor = dict(decode_json(payload))
                except (ValueError, TypeError):
                    return
                sensor.pop("availability", None)
                sensor["state_topic"] = topic.removesuffix("config") + "state"
                if self._has_room():
                    self._configure(topic, source, sensor)

    def _update(self, event: Event, value: Any) -> None:
        unique_id = "relay_" + identifier(self._context.name, event.source, event.key)
        base = self._device_topic(event.source) + unique_id
        config_topic, state_topic = f"{base}/config", f"{base}/state"
        known = self._sensors.get(config_topic)
        if known is None and not self._has_room():
            return
        number = _as_number(value)
        # Home Assistant refuses text from a sensor that has a unit or statistics.
        numeric = number is not None or (
            state_topic in self._values and "state_class" in (known or ())
        )
        sensor = {"unique_id": unique_id, "state_topic": state_topic}
        sensor |= self._describe(event, numeric)
        if sensor != known or config_topic not in self._configs:
            self._configure(config_topic, event.source, sensor)
        text = number if numeric else _as_text(value)
        state = (text or _UNKNOWN).encode(errors="replace")
        self._values[state_topic] = self._unsent[state_topic] = state

    def _describe(self, event: Event, numeric: bool) -> dict[str, Any]:
        options = self._options
        name = options.name.text(event) if options.name else event.key
        description: dict[str, Any] = {
            "name": (name or event.type)[:_LONGEST_STATE],
            "availability_mode": "all",
            "device": {
                "identifiers": ["relay_" + identifier(event.source)],
                "name": event.source,
                "manufacturer": "relay",
            },
            "origin": {"name": "relay"},
        }
        if numeric:
            description["state_class"] = "measurement"
            if options.unit and (unit := options.unit.text(event)):
                description["unit_of_measurement"] = unit[:_LONGEST_STATE]
            if options.precision is not None:
                description["suggested_display_precision"] = options.precision
        return description

    def _configure(self, topic: str, source: str, sensor: dict[str, Any]) -> None:
        self._sensors[topic] = sensor
        self._note(topic, source)
        self._note(sensor["state_topic"], source)
        availability = [{"topic": self._status_topic}, {"topic": self._availability_topic(source)}]
        config = encode_json({**sensor, "availability": availability})
        self._configs[topic] = self._unsent[topic] = config

    def _note(self, topic: str, source: str) -> None:
        self._owners[topic] = source
        note = encode_json([source, self._sensors.get(topic)]).decode()
        if self._context.memory.get(_NOTE + topic) != note:
            self._context.memory[_NOTE + topic] = note

    def _has_room(self) -> bool:
        if len(self._sensors) >= MOST_SENSORS:
            self._warn(f"new keys get no sensor past {MOST_SENSORS:,}; choose some with `where`")
        return len(self._sensors) < MOST_SENSORS

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("sink %s: %s", self._context.name, text)


def _as_number(value: Any) -> str | None:
    try:
        digits = plain_decimal(value)
    except ValueError:
        return None
    return digits if len(digits) <= _LONGEST_STATE else f"{Decimal(digits):.17e}"


def _as_text(value: Any) -> str:
    return (value if isinstance(value, str) else encode_json(value).decode())[:_LONGEST_STATE]
