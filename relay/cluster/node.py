"""This daemon as one node of a cluster."""

import asyncio
import logging
import os
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from relay.api.signal import Signal
from relay.cluster.bucket import Bucket
from relay.cluster.membership import Membership, NameTaken
from relay.cluster.placement import Plan, Planner
from relay.cluster.progress import condition_of
from relay.cluster.records import Identity, Member
from relay.cluster.tenure import LONGEST_SETTLE, Site, Tenure
from relay.cluster.view import QUIET_AFTER, View, clock
from relay.config.model import ClusterSettings
from relay.journal import Journal
from relay.pipeline.health import State
from relay.pipeline.source_runner import SourceRunner

log = logging.getLogger("relay.cluster")

_LONGEST_JOIN = 30.0
_LEAST_BETWEEN_PLANS = 0.005


class Node:
    """`join`, hand it each source with `run_source`, watch `ended`, and `leave` at the end."""

    def __init__(
        self, settings: ClusterSettings, journal: Journal, sink_is_down: Callable[[], bool]
    ) -> None:
        self.refusal: str | None = None
        """Why this node may not be in the cluster."""
        me, view = Identity(settings.node, journal.instance, os.urandom(8).hex()), View()
        self._changed = asyncio.Event()
        self._stepped = Signal()
        self._tenures: dict[str, tuple[Tenure, asyncio.Task[None]]] = {}
        self._bucket = Bucket(settings, view, self._changed.set)
        self._site = Site(me, settings.lease, view, self._bucket, journal, sink_is_down)
        self._membership = Membership(view, self._bucket, self._describe)
        self._planner = Planner(view, me, settings.lease)
        self._end: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        self._tasks: list[asyncio.Task[None]] = []
        self._leaving: asyncio.Task[None] | None = None
        self._was_live = False

    async def join(self) -> None:
        """Returns once the name is this node's, or refused, or NATS cannot say.

        Sinks wait for this, so that a namesake cannot take a live node's client id or status topic.
        """
        self._tasks = [self._spawn(self._bucket.run()), self._spawn(self._coordinate())]
        with suppress(TimeoutError):
            async with asyncio.timeout(min(self._site.lease * QUIET_AFTER + 1, _LONGEST_JOIN)):
                while not (self._membership.joined or self._bucket.error or self._end.done()):
                    await self._stepped.wait()

    async def ended(self) -> None:
        """Returns with `refusal` set. Raises what a bug raised, as leases are then unattended."""
        error = await asyncio.shield(self._end)
        if not isinstance(error, NameTaken):
            raise error

    def suspend_source(self, name: str) -> None:
        """Keep the lease, and do not start the source before the next `run_source`."""
        if name in self._tenures:
            self._tenures[name][0].suspended = True

    def run_source(self, runner: SourceRunner) -> None:
        """Run a stopped source whenever this node holds its lease."""
        name = runner.spec.name
        if name not in self._tenures:
            tenure = Tenure(self._site, runner)
            self._tenures[name] = tenure, self._spawn(tenure.run())
        tenure = self._tenures[name][0]
        tenure.suspended = False
        tenure.wake.set()
        self._changed.set()

    async def remove_source(self, name: str) -> None:
        """Stop it and release its lease. If NATS does not answer, the lease runs out instead."""
        if name not in self._tenures:
            return
        tenure, task = self._tenures[name]
        tenure.leave()
        self._changed.set()
        await asyncio.wait([task], timeout=LONGEST_SETTLE + self._bucket.timeout)
        await _cancel(task)
        self._tenures.pop(name, None)

    async def leave(self) -> None:
        self._leaving = self._leaving or asyncio.create_task(self._leave())
        await asyncio.shield(self._leaving)

    def report(self) -> dict[str, Any]:
        site, now = self._site, clock()
        state, error = self._state()
        holders: dict[str, str | None] = dict.fromkeys(self._tenures)
        for name, lease, entry in site.view.leases():
            lapsed = lease.holder == site.me and not (name in holders and self._holds(name))
            if not (lease.released or lapsed or entry.is_silent(now)):
                holders[name] = lease.holder.node
        live = (member for member, entry in site.view.members() if not entry.is_silent(now))
        return {
            "node": site.me.node,
            "state": state,
            "error": error,
            "takeovers": site.takeovers,
            "nodes": sorted(member.holder.node for member in live),
            "holders": holders,
        }

    def _holds(self, name: str) -> bool:
        return self._tenures[name][0].holds()

    def _state(self) -> tuple[State, str | None]:
        if self._bucket.error:
            return "backoff", self._bucket.error
        if self._membership.joined:
            return "live", None
        return "backoff" if self._was_live else "connecting", self._membership.error

    def _describe(self) -> Member:
        site = self._site
        sources = frozenset(name for name, (tenure, _) in self._tenures.items() if tenure.can_run)
        return Member(site.me, site.lease, sources, condition_of(site.journal))

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def on_done(task: asyncio.Task[None]) -> None:
            error = None if task.cancelled() else task.exception()
            if error and not self._end.done():
                self.refusal = str(error) if isinstance(error, NameTaken) else None
                self._end.set_result(error)
                self._stepped.fire()

        task = asyncio.create_task(job)
        task.add_done_callback(on_done)
        return task

    async def _coordinate(self) -> None:
        shown = self._state()
        while True:
            self._changed.clear()
            await self._membership.step()
            self._direct()
            if shown != (state := self._state()):
                shown = state
                self._log_state(*state)
            self._stepped.fire()
            await asyncio.sleep(_LEAST_BETWEEN_PLANS)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._bucket.retry_pause):
                    await self._changed.wait()

    def _direct(self) -> None:
        plan = self._planner.plan(clock()) if self._membership.joined else Plan([], None)
        claims, move = set(plan.claims), plan.move
        for name, (tenure, _) in self._tenures.items():
            moves = move and (move.source, move.holder) == (name, self._site.me.node)
            tenure.direct(claim=name in claims, heir=move.heir if move and moves else None)

    def _log_state(self, state: State, error: str | None) -> None:
        if state == "live":
            self._was_live = True
            log.info("node %s is in the cluster", self._site.me.node)
        elif error:
            log.warning("node %s is out of the cluster: %s", self._site.me.node, error)

    async def _leave(self) -> None:
        async def give_up_name() -> None:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._bucket.timeout):
                    await self._membership.leave()

        await _cancel(*self._tasks[1:])
        await asyncio.gather(give_up_name(), *map(self.remove_source, list(self._tenures)))
        await _cancel(*self._tasks)


async def _cancel(*tasks: asyncio.Task[None]) -> None:
    for task in tasks:
        task.cancel()
    for task in tasks:
        # A cancellation that meets a reply inside nats-py can be swallowed.
        while (await asyncio.wait([task], timeout=1.0))[1]:
            task.cancel()
