"""Keeps this node's name, and tells the others that it lives and what it can run."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from relay.api.errors import Retry
from relay.cluster.bucket import Bucket, Conflict
from relay.cluster.records import Member, node_key
from relay.cluster.view import HOLD_FOR, RENEW_EVERY, View, clock


class NameTaken(Exception):
    """Another live node has this one's name."""


class Membership:
    def __init__(self, view: View, bucket: Bucket, describe: Callable[[], Member]) -> None:
        self.error: str | None = None
        self._view = view
        self._bucket = bucket
        self._describe = describe
        self._me = describe().holder
        self._key = node_key(self._me.node)
        self._written_at: float | None = None

    @property
    def joined(self) -> bool:
        entry = self._view[self._key]
        if self._written_at is None or not entry.record or not entry.is_held_by(self._me):
            return False
        return clock() < self._written_at + entry.record.lease * HOLD_FOR

    async def step(self) -> None:
        """Write what is due. Raises `NameTaken`."""
        now, name, member = clock(), self._me.node, self._describe()
        entry = self._view[self._key]
        verdict = self._view.judge_name(self._me, now, had_it=self._written_at is not None)
        if verdict == "refuse":
            raise NameTaken(
                f"another live node is already named {name!r}; "
                "give each machine its own cluster.node, or stop the other one"
            )
        if verdict == "wait":
            if entry.record and self._view.current_since is not None:
                self.error = f"waiting for the other node named {name!r} to stay silent for a lease"
            return
        due = self._written_at is None or now >= self._written_at + member.lease * RENEW_EVERY
        try:
            if due or member != entry.record:
                await self._bucket.write(self._key, member, entry.revision)
                self._written_at, self.error = now, None
            else:
                await self._forget_a_dead_node()
        except Conflict:
            pass
        except Retry as error:
            self.error = str(error)

    async def _forget_a_dead_node(self) -> None:
        """Or each node that starts would have to take it for alive, for one lease."""
        for member, entry in self._view.members():
            if self._view.has_expired(entry, clock()):
                await self._bucket.write(node_key(member.holder.node), None, entry.revision)
                return

    async def leave(self) -> None:
        while self._bucket.is_open and (entry := self._view[self._key]).is_held_by(self._me):
            with suppress(Retry):
                await self._bucket.write(self._key, None, entry.revision)
                return
            await asyncio.sleep(self._bucket.retry_pause)
