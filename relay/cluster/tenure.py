"""One source's lease on this node: taking, renewing, losing and releasing it."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from relay.api.errors import Retry
from relay.cluster.bucket import Bucket
from relay.cluster.progress import Progress, condition_of
from relay.cluster.records import Identity, Lease, bequest, source_key
from relay.cluster.view import HOLD_FOR, RENEW_EVERY, Entry, View, clock
from relay.journal import Journal
from relay.journal.clock import now_ms
from relay.pipeline.source_runner import SourceRunner

log = logging.getLogger("relay.cluster")

LONGEST_SETTLE = 2.0
_SETTLE_POLL = 0.01
_FIRST_RENEWAL = 0.25


@dataclass
class Site:
    """What the tenures of one node share."""

    me: Identity
    lease: float
    view: View
    bucket: Bucket
    journal: Journal
    sink_is_down: Callable[[], bool]
    takeovers: int = 0


class Tenure:
    """Only `run` starts the source. Others say what they want, and wake it."""

    def __init__(self, site: Site, runner: SourceRunner) -> None:
        self.runner = runner
        self.suspended = False
        """While the supervisor rebuilds the source."""
        self.wake = asyncio.Event()
        self._site = site
        self._name = runner.spec.name
        self._key = source_key(self._name)
        self._claim: Entry | None = None
        self._heir: str | None = None
        self._leaving = False
        self._held_until = self._renew_at = self._taken_at = 0.0
        self._progress: Progress | None = None
        runner.may_accept = self.holds

    def holds(self) -> bool:
        return clock() < self._held_until

    @property
    def can_run(self) -> bool:
        return not self._leaving and (self.suspended or self.runner.prepared)

    def direct(self, *, claim: bool, heir: str | None) -> None:
        """Take the latest plan. A claim is on the very revision that was judged to be free."""
        self._claim = self._entry if claim else None
        self._heir = heir
        if claim or heir or self._is_mine != self.holds():
            self.wake.set()

    def leave(self) -> None:
        """Have `run` release the source, and return."""
        self._leaving = True
        self.wake.set()

    async def run(self) -> None:
        site = self._site
        try:
            while True:
                self.wake.clear()
                try:
                    await self._step()
                except Retry as error:
                    log.debug("the lease of source %s: %s", self._name, error)
                    await asyncio.sleep(self._within_lease(site.bucket.retry_pause))
                    self.wake.set()
                if self._leaving and not (self._is_mine and site.bucket.is_open):
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._renew_at - clock() if self.holds() else None):
                        await self.wake.wait()
                    continue
                self._renew_at = 0.0  # a timer may fire a moment early
        finally:
            await self.runner.stop()
            self._forget()

    @property
    def _entry(self) -> Entry:
        return self._site.view[self._key]

    @property
    def _is_mine(self) -> bool:
        return self._entry.is_held_by(self._site.me)

    @property
    def _has_failed(self) -> bool:
        return self.runner.running and self.runner.health.state == "failed"

    def _within_lease(self, seconds: float) -> float:
        return min(seconds, max(0.0, self._held_until - clock())) if self._held_until else seconds

    async def _step(self) -> None:
        if not self._is_mine or not self.holds():
            await self._stand_by()
        claim, self._claim = self._claim, None
        if self._is_mine:
            if not self.can_run or (self._heir and not self._has_failed):
                await self._release()
            elif not self.holds() or clock() >= self._renew_at:
                await self._renew()
        elif claim and self.can_run:
            await self._take(claim)
        await self._start()

    async def _stand_by(self) -> None:
        mine = self._is_mine
        if self._held_until:
            reason = "could not renew its lease" if mine else "has lost its lease"
            log.warning("source %s stands by: this node %s", self._name, reason)
        self._held_until = 0.0
        if mine and self._has_failed:  # an outage of NATS is no reason to try a bad key again
            return
        await self.runner.stop()
        self.runner.show_standby()
        if not self._is_mine:
            self._forget()

    def _forget(self) -> None:
        self._held_until = 0.0
        if self._progress:
            self._progress.close()
            self._progress = None

    async def _start(self) -> None:
        runner, site = self.runner, self._site
        if runner.running and runner.health.state == "standby":  # it met the fence
            await runner.stop()
        lease = self._entry.lease
        if runner.running or self.suspended or not (self.can_run and runner.state and lease):
            return
        if not (self._is_mine and self.holds()):
            return
        if self._progress is None or self._progress.upstream != runner.state.record.upstream:
            if self._progress:
                self._progress.close()
            self._progress = Progress(site.journal, runner.state, site.me, lease.checkpoint)
        runner.start()

    async def _take(self, entry: Entry) -> None:
        site, last = self._site, entry.lease
        self._taken_at = clock()
        await self._hold(Lease(site.me, site.lease, now_ms(), bequest(last, site.me)), entry)
        if last and last.holder.node != site.me.node:
            site.takeovers += 1
            how = "released it" if last.released else "fell silent"
            log.info("source %s is taken over from %s, which %s", self._name, last.holder.node, how)

    async def _renew(self) -> None:
        entry, lease = await self._own_lease()
        await self._hold(lease, entry)

    async def _hold(self, lease: Lease, entry: Entry) -> None:
        site, sent = self._site, clock()
        try:
            async with asyncio.timeout(self._within_lease(site.lease)):
                await site.bucket.write(self._key, lease, entry.revision)
        except TimeoutError:
            raise Retry("NATS did not answer within the lease") from None
        self._held_until = sent + site.lease * HOLD_FOR
        # More often at first: until a cursor is shared, this node's death would leave a gap.
        age = max(sent - self._taken_at, _FIRST_RENEWAL)
        self._renew_at = sent + min(age, site.lease * RENEW_EVERY)

    async def _own_lease(self) -> tuple[Entry, Lease]:
        """The entry as it stands, and its lease brought up to date."""
        site, progress = self._site, self._progress
        if progress:
            await progress.advance(self._within_lease(site.lease / 10))
        entry = self._entry
        if not (entry.lease and self._is_mine):
            raise Retry("another node has taken it")
        if not progress:
            return entry, entry.lease
        # A move before any cursor is settled would leave a gap that staying avoids.
        early = progress.awaits_first_cursor and condition_of(site.journal) != "broken"
        pinned = self._has_failed or early
        return entry, replace(entry.lease, checkpoint=progress.checkpoint, pinned=pinned)

    async def _release(self) -> None:
        heir, self._heir = self._heir, None
        await self.runner.stop()
        self._held_until = 0.0
        await self._let_sinks_settle()
        self.runner.show_standby()
        entry, lease = await self._own_lease()
        released = replace(lease, released=True, heir=heir)
        await self._site.bucket.write(self._key, released, entry.revision)
        self._forget()
        log.info("source %s is released%s", self._name, f" for {heir}" if heir else "")

    async def _let_sinks_settle(self) -> None:
        site, progress = self._site, self._progress
        if not progress or not site.bucket.is_open or condition_of(site.journal) == "broken":
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(min(LONGEST_SETTLE, site.lease * RENEW_EVERY)):
                await site.journal.sync(now=True)
                while not progress.is_settled and not site.sink_is_down():
                    await asyncio.sleep(_SETTLE_POLL)
