"""The bucket as one node has seen it, and when by that node's own clock."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from relay.cluster.records import Identity, Lease, Member, Record, name_of, node_key

# Each is a fraction of the lease.
RENEW_EVERY = 0.25
HOLD_FOR = 0.8
"""The rest is for closing the upstream, and for clocks that run at different rates."""
QUIET_AFTER = 0.6
"""A node that has missed a renewal by this much is given nothing more."""
GRACE = 0.5
"""After an outage of NATS, the holders have this long to renew before anyone takes over."""


def clock() -> float:
    # Unlike the monotonic clock, this one counts the time that the machine was suspended.
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


@dataclass(frozen=True)
class Entry:
    record: Record | None = None
    revision: int = 0
    seen_at: float = 0.0
    steady_since: float = 0.0
    """Since when it has been renewed on time, with the same holder in the same condition."""

    @property
    def lease(self) -> Lease | None:
        return self.record if isinstance(self.record, Lease) else None

    def is_held_by(self, who: Identity) -> bool:
        released = self.lease is not None and self.lease.released
        return self.record is not None and self.record.holder == who and not released

    def is_silent(self, now: float, leases: float = 1.0) -> bool:
        return self.record is None or now >= self.seen_at + self.record.lease * leases


class View:
    def __init__(self) -> None:
        self.current_since: float | None = None
        """When it had caught up on this connection. `None` until then."""
        self._entries: dict[str, Entry] = {}
        self._unconfirmed: set[str] = set()

    def __getitem__(self, key: str) -> Entry:
        return self._entries.get(key) or Entry()

    def observe(self, key: str, record: Record | None, revision: int, now: float) -> bool:
        """Returns whether this was more than a renewal."""
        old = self[key]
        if key in self._unconfirmed:  # revisions start again in a bucket that was made anew
            self._unconfirmed.remove(key)
            if (record, revision) == (old.record, old.revision):
                return False
        elif revision <= old.revision:
            return False
        steady = _standing(record) == _standing(old.record) and not old.is_silent(now, QUIET_AFTER)
        self._entries[key] = Entry(record, revision, now, old.steady_since if steady else now)
        return not steady or (isinstance(record, Member) and record != old.record)

    def observe_missing(self, key: str) -> None:
        """NATS has lost the key. Its holder may still be reading, so the record stands."""
        self._entries[key] = replace(self[key], revision=0)

    def disconnected(self) -> None:
        self.current_since = None
        self._unconfirmed = set(self._entries)

    def caught_up(self, now: float) -> None:
        while self._unconfirmed:
            self.observe_missing(self._unconfirmed.pop())
        self.current_since = now

    def has_expired(self, entry: Entry, now: float) -> bool:
        """Whether it is safe, and fair, to write over this very revision."""
        if self.current_since is None:
            return False
        if entry.record is None or (entry.lease and entry.lease.released):
            return True
        return entry.is_silent(now) and now >= self.current_since + entry.record.lease * GRACE

    def members(self) -> Iterator[tuple[Member, Entry]]:
        for entry in self._entries.values():
            if isinstance(entry.record, Member):
                yield entry.record, entry

    def leases(self) -> Iterator[tuple[str, Lease, Entry]]:
        for key, entry in self._entries.items():
            if entry.lease:
                yield name_of(key), entry.lease, entry

    def judge_name(
        self, me: Identity, now: float, *, had_it: bool
    ) -> Literal["write", "wait", "refuse"]:
        entry = self[node_key(me.node)]
        if entry.is_held_by(me) or self.has_expired(entry, now):
            return "write"
        if entry.record is None or self.current_since is None:
            return "wait"
        # The state directory's lock proves that an earlier run on this journal has ended.
        if entry.record.holder.instance == me.instance and not had_it:
            return "write"
        # Revisions that come close together may be old ones, from a server that is catching up.
        renewing = entry.seen_at - entry.steady_since > entry.record.lease * RENEW_EVERY / 2
        return "refuse" if renewing else "wait"


def _standing(record: Record | None) -> object:
    if isinstance(record, Member):
        return record.holder, record.condition
    return record and (record.holder, record.released)
