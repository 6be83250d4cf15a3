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

from .mqtt_connection import Connection, HungUpAfterRejecting, Publication, Refused
from .mqtt_link import HungUp

TRIALS = 3
_ROUND_TRIPS = 16
_PADDING = "." * 64
_MOST_PROBES = 4096
_WARY_FOR = 1000


class _Probes:
    """The receipt of a trial's probes. A broker that denies them has still shown that it works."""

    acknowledged = 0
    denied = False

    def ack(self) -> None:
        self.acknowledged += 1

    def reject(self, reason: str) -> None:
        self.denied = True


class PoisonFinder:
    """Publishes events. It outlives connections."""

    def __init__(self, probe_topic: str) -> None:
        self._probe_topic = probe_topic
        self._suspects = 0
        self._accused: str | None = None
        self._trial = 0
        self._probes_denied = False

    async def publish(self, connection: Connection, items: Sequence[Publication]) -> None:
        done = 0
        try:
            while self._suspects and done < len(items):
                await self._publish_alone(connection, items[done])
                self._suspects -= 1
                done += 1
            await connection.publish(items[done:])
        except HungUpAfterRejecting:
            # Such a broker's reason gets lost in the reset if more messages are on their way.
            self._suspects = _WARY_FOR
            raise
        except (HungUp, Refused):
            self._suspects = self._suspects or connection.unacknowledged
            raise

    async def _publish_alone(self, connection: Connection, item: Publication) -> None:
        event_id = cast(Message, item.receipt).event.id
        trial = self._trial if event_id == self._accused else 0
        self._accused = None  # unless it is set again below, the trial starts over
        probes = _Probes()
        try:
            if trial:
                await self._probe(connection, item, trial, probes)
            else:
                self._probes_denied = False
        except (HungUp, HungUpAfterRejecting, Refused) as error:
            if probes.denied or probes.acknowledged == 1:
                # How an ACL denies: one answer, which on 3.1.1 is a success, and a hang-up.
                self._accused, self._trial, self._probes_denied = event_id, 1, True
            raise Retry(
                f"{error}, also for a test message to {self._probe_topic}; if the network is "
                "sound, check that the broker allows this qos, retain and probe_topic"
            ) from None
        try:
            await connection.publish([item])
        except (HungUp, Refused) as error:
            # A refusal means little unless the broker has just taken other messages.
            unproven = isinstance(error, Refused) and trial and not probes.acknowledged
            if unproven or not connection.unacknowledged:
                raise
            if trial < TRIALS:
                self._accused, self._trial = event_id, trial + 1
                raise
            item.receipt.reject(
                f"{error}, each time that it was sent this message ({len(item.payload):,} bytes to "
                f"{item.shown_topic}), though it took others; check its size limit and topic rules"
            )
            raise Retry(f"{error} over one message, which is now a dead letter") from None

    async def _probe(
        self, connection: Connection, item: Publication, trial: int, receipt: _Probes
    ) -> None:
        size = len(item.topic) + len(item.properties) + len(item.payload)
        count = min(size // len(_PADDING), _MOST_PROBES) // _ROUND_TRIPS + 1
        topic = self._probe_topic.encode()
        if self._probes_denied:
            for _ in range(_ROUND_TRIPS * trial):
                await connection.round_trip([_PADDING] * count)
            return
        # Empty, so that nothing stays. A broker that forbids `retain` fails here.
        await connection.publish([Publication(topic, b"", item.retain, receipt)])
        probe = Publication(topic, _PADDING.encode(), False, receipt)
        for _ in range(_ROUND_TRIPS * trial):
            await connection.publish([probe] * count)
