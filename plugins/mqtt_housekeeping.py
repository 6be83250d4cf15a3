"""Status and discovery messages. A broker that will not have them must still get the events."""

import logging
import math
import time
from collections.abc import Mapping

from relay import Retry

from .mqtt_connection import Connection, HungUpAfterRejecting, Publication, Refused
from .mqtt_link import HungUp

log = logging.getLogger("relay.mqtt")

SKIP_FOR = 600.0
_STRIKES = 2


class Housekeeping:
    """Publishes one kind of them, and is their receipt. It outlives connections."""

    def __init__(self, sink: str, kind: str) -> None:
        self._sink = sink
        self._kind = kind
        self._strikes = 0
        self._denied_until = -math.inf
        self.connected()

    def connected(self) -> None:
        self._skipping = time.monotonic() < self._denied_until
        self._tried = False
        self._warned = False

    def ack(self) -> None:
        pass

    def reject(self, reason: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("sink %s: %s is incomplete: %s", self._sink, self._kind, reason)

    async def retain(self, connection: Connection, payloads: Mapping[str, bytes]) -> bool:
        """Returns whether they were sent."""
        if self._skipping:
            return False
        items = [
            Publication(topic.encode(errors="replace"), payload, True, self)
            for topic, payload in payloads.items()
        ]
        # Between two of the steps, a loss is this call's news.
        watcher, connection.on_idle_loss = connection.on_idle_loss, None
        try:
            if not self._tried:
                await self._try_alone(connection, items.pop(0))
            await connection.publish(items)
        except HungUpAfterRejecting as error:
            self._deny(str(error))
            raise Retry(str(error)) from None
        if connection.failure:
            raise connection.failure
        connection.on_idle_loss = watcher
        return True

    async def _try_alone(self, connection: Connection, item: Publication) -> None:
        """Between two pings, since on 3.1.1 an ACL's denial is a success and then a hang-up."""
        await connection.round_trip()
        try:
            await connection.publish([item])
            await connection.round_trip()
        except (HungUp, Refused) as error:
            reason = (
                f"{error} after a {self._kind} message to {item.shown_topic}; "
                "its ACL probably denies that topic"
            )
            self._strikes += 1
            if self._strikes >= _STRIKES:
                self._deny(reason)
            raise Retry(reason) from None
        self._tried, self._strikes = True, 0

    def _deny(self, reason: str) -> None:
        self._denied_until = time.monotonic() + SKIP_FOR
        log.warning(
            "sink %s: events go on without %s messages until you allow them and restart it: %s",
            self._sink,
            self._kind,
            reason,
        )
