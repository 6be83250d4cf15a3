"""Tells a message that breaks the connection from a connection that breaks by itself.

After a break, the messages that were in flight go again one at a time. One that fails alone is
put on trial: each new connection first carries probes, and then that message. It is rejected when
the probes pass and it fails, three times running. A trial's probes outnumber and outweigh all that
the trial before it sent, so a link that cuts after some time or some bytes cuts in the probes,
and so does a broker that takes nothing at all. Either ends the trial with no verdict.
"""

from collections.abc import Sequence
from typing import cast

from relay import Message, Retry

from .mqtt_connection import Connection, Publication, Refused
from .mqtt_link import HungUp

TRIALS = 3
_ROUND_TRIPS = 16
_PADDING = b"." * 64
_MOST_PROBES = 4096


class _Probes:
    """The receipt of a trial's probes. A broker that denies them has still shown that it works."""

    denied = False

    def ack(self) -> None:
        pass

    def reject(self, reason: str) -> None:
        self.denied = True


class PoisonFinder:
    """Publishes events. It outlives connections."""

    def __init__(self, probe_topic: str) -> None:
        self._probe_topic = probe_topic.encode()
        self._suspects = 0
        self._accused: str | None = None
        self._trial = 0

    async def publish(self, connection: Connection, items: Sequence[Publication]) -> None:
        done = 0
        while self._suspects and done < len(items):
            await self._publish_alone(connection, items[done])
            self._suspects -= 1
            done += 1
        try:
            await connection.publish(items[done:])
        except (HungUp, Refused):
            self._suspects = connection.unacknowledged
            raise

    async def _publish_alone(self, connection: Connection, item: Publication) -> None:
        event_id = cast(Message, item.receipt).event.id
        trial = self._trial if event_id == self._accused else 0
        self._accused = None  # whatever else happens, the trial starts over
        probes = _Probes()
        if trial:
            await self._probe(connection, item, trial, probes)
        try:
            await connection.publish([item])
        except (HungUp, Refused) as error:
            if not connection.unacknowledged or (isinstance(error, Refused) and probes.denied):
                raise
            if trial < TRIALS:
                self._accused, self._trial = event_id, trial + 1
                raise
            item.receipt.reject(
                f"{error}, each time that it was sent this message ({len(item.payload):,} bytes to "
                f"{item.shown_topic}), though it took others; check its size limit and topic rules"
            )
            self._suspects = 0
            raise Retry(f"{error} over one message, which is now a dead letter") from None

    async def _probe(
        self, connection: Connection, item: Publication, trial: int, receipt: _Probes
    ) -> None:
        size = len(item.topic) + len(item.properties) + len(item.payload)
        count = min(size // len(_PADDING), _MOST_PROBES) // _ROUND_TRIPS + 1
        probe = Publication(self._probe_topic, _PADDING, False, receipt)
        try:
            # Empty, so that nothing stays. A broker that forbids `retain` fails here.
            await connection.publish([Publication(self._probe_topic, b"", item.retain, receipt)])
            for _ in range(_ROUND_TRIPS * trial):
                await connection.publish([probe] * count)
        except (HungUp, Refused) as error:
            raise Retry(
                f"{error}, also for a test message to {probe.shown_topic}; if the network is "
                "sound, check that the broker allows this qos, retain and probe_topic"
            ) from None
