"""A sink's dealings with its broker, across connections: version, status, events and discovery."""

import asyncio
import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, cast

from relay import Message, Retry, SinkContext

from .home_assistant import HomeAssistant
from .mqtt_address import LONGEST_TEXT, Address
from .mqtt_connection import Connection, HungUpAfterRejecting, Publication, VersionRefused
from .mqtt_housekeeping import Housekeeping
from .mqtt_link import HungUp
from .mqtt_paho import Login, event_properties
from .mqtt_poison import PoisonFinder

if TYPE_CHECKING:
    from .mqtt import MqttSink

log = logging.getLogger("relay.mqtt")

GOODBYE_TIMEOUT = 0.5
_properties = lru_cache(maxsize=256)(event_properties)


class Session:
    def __init__(
        self,
        options: "MqttSink.Options",
        context: SinkContext,
        client_id: str,
        status_topic: str | None,
    ) -> None:
        self._options = options
        self._context = context
        self._address = address = Address.parse(options.url)
        self._login = Login(
            client_id=client_id,
            username=options.username or address.username,
            password=options.password.get_secret_value() if options.password else address.password,
            keepalive=math.ceil(options.keepalive),
            will_topic=status_topic,
            will_qos=min(options.qos, 1),
        )
        self._expiry = math.ceil(options.message_expiry) if options.message_expiry else None
        self._poison = PoisonFinder(options.probe_topic)
        self._discovery: HomeAssistant | None = None
        if options.home_assistant and status_topic:
            self._discovery = HomeAssistant(options.home_assistant, context, status_topic)
        self._status = Housekeeping(context.name, "status")
        self._announcements = Housekeeping(context.name, "discovery")
        self._connection: Connection | None = None
        self._spoke_v5 = False
        self._states: Mapping[str, str] | None = None
        self._turn = asyncio.Lock()
        self._announcer: asyncio.Task[None] | None = None

    async def open(self) -> None:
        options = self._options
        self._connection = connection = await self._negotiate()
        self._spoke_v5 |= connection.v5
        self._status.connected()
        self._announcements.connected()
        if options.retain and not connection.retains:
            raise Retry("the broker keeps no retained messages; remove retain: true")
        if options.version == "5" and not connection.v5:
            log.info("sink %s: the broker refuses MQTT 5, so using 3.1.1", self._context.name)
        if connection.qos != options.qos:
            log.warning("sink %s: the broker refuses QoS 2, so using QoS 1", self._context.name)
        await self._say_status(connection, b"online")
        if self._discovery:
            self._discovery.connected()
            connection.subscribe(self._discovery.birth_topic)
        self._watch(connection)

    async def send(self, messages: Sequence[Message]) -> None:
        async with self._turn:
            connection = self._connected()
            publications = self._publications(messages, connection.v5)
            if discovery := self._discovery:
                # Before the events, since a message once acknowledged is never seen again.
                discovery.observe(message.event for message in messages if not message.replay)
                for message in messages if self._options.retain else ():
                    if not message.settled:
                        topic = self._options.topic.topic(message.event)
                        discovery.retained(topic, message.event.source)
                await self._announce(connection, discovery)
            await self._publish(publications)

    async def sources_changed(self, states: Mapping[str, str]) -> None:
        async with self._turn:
            self._states = dict(states)
            await self._report_sources()

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if self._announcer:
            self._announcer.cancel()
            self._announcer = None
        if connection is None:
            return
        connection.on_idle_loss = None
        try:
            # Where there is no goodbye, the will says `offline`.
            if not connection.unacknowledged:
                with suppress(Retry, TimeoutError):
                    async with asyncio.timeout(GOODBYE_TIMEOUT):
                        await self._say_status(connection, b"offline")
                        await connection.disconnect()
        finally:
            connection.abort()

    def _connected(self) -> Connection:
        if self._connection is None:
            raise Retry("not connected")
        return self._connection

    async def _publish(self, publications: list[Publication]) -> None:
        while True:
            connection = self._connected()
            connection.on_idle_loss = None  # between two of its steps, a loss is this call's news
            try:
                await self._poison.publish(connection, publications)
            except HungUpAfterRejecting:
                # No retry: a message was settled and the broker is well, so backing off would
                # only make the others pay for it.
                await self.open()
                await self._report_sources()
                publications = [
                    each for each in publications if not cast(Message, each.receipt).settled
                ]
            else:
                self._watch(connection)
                return

    def _watch(self, connection: Connection) -> None:
        if connection.failure:
            raise connection.failure
        connection.on_idle_loss = self._context.connection_lost

    async def _report_sources(self) -> None:
        if (discovery := self._discovery) and self._states is not None:
            connection = self._connected()
            for topic in discovery.sources_changed(self._states):
                connection.subscribe(topic)
            await self._announce(connection, discovery)

    async def _negotiate(self) -> Connection:
        if self._options.version != "5":
            return await self._connect(v5=False)
        try:
            return await self._connect(v5=True)
        except VersionRefused:
            return await self._connect(v5=False)
        except HungUp:
            if self._spoke_v5:
                raise
        # Some old brokers hang up on version 5, but so does a bad link. Falling back would hide
        # ACL denials, so do it only if 5 fails again just after 3.1.1 has worked.
        (await self._connect(v5=False)).abort()
        try:
            return await self._connect(v5=True)
        except (HungUp, VersionRefused):
            return await self._connect(v5=False)

    async def _connect(self, *, v5: bool) -> Connection:
        connection = Connection(
            self._login,
            v5=v5,
            qos=self._options.qos,
            max_packet_size=self._options.max_packet_size,
            heard=self._heard,
        )
        try:
            await connection.open(self._address, self._options.tls)
        except HungUp:
            hint = "a client certificate" if self._address.secure else "TLS"
            raise HungUp(
                f"{self._address} hung up before answering; if it is up, does it need {hint}?"
            ) from None
        return connection

    def _publications(self, messages: Sequence[Message], v5: bool) -> list[Publication]:
        topic_of, retain, expiry = self._options.topic.topic, self._options.retain, self._expiry
        publications = []
        properties = b""
        for message in messages:
            event = message.event
            # The template was checked at load, and it makes inserted values harmless.
            topic = topic_of(event).encode(errors="replace")
            if len(topic) > LONGEST_TEXT:
                message.reject(
                    f"the topic has {len(topic):,} bytes, and MQTT allows {LONGEST_TEXT:,}"
                )
                continue
            if v5:
                event_id = event.id.encode()
                properties = _properties(message.content_type, expiry, len(event_id)) + event_id
            publications.append(Publication(topic, message.payload, retain, message, properties))
        return publications

    async def _say_status(self, connection: Connection, status: bytes) -> None:
        if topic := self._login.will_topic:
            await self._status.retain(connection, {topic: status})

    async def _announce(self, connection: Connection, discovery: HomeAssistant) -> None:
        while payloads := discovery.take_unsent():
            if await self._announcements.retain(connection, payloads):
                discovery.sent(payloads)

    def _heard(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._discovery and self._connection:
            self._discovery.heard(topic, payload, retained)
            if self._announcer is None or self._announcer.done():
                self._announcer = asyncio.create_task(self._announce_unasked(self._discovery))

    async def _announce_unasked(self, discovery: HomeAssistant) -> None:
        try:
            async with self._turn:
                await self._announce(self._connected(), discovery)
        except Retry as error:
            self._context.connection_lost(error)
