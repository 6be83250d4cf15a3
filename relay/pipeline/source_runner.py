"""Keeps one source connected: backoff, fatal errors, and the idle and stale timers."""

import asyncio
import logging
import time
from collections.abc import Callable
from hashlib import sha256
from typing import Any

from relay.api.errors import Fatal, Retry
from relay.api.explain import explain
from relay.api.signal import Signal
from relay.api.source import Source
from relay.api.units import format_duration
from relay.config.model import SourceSpec
from relay.journal import Journal, SourceState
from relay.pipeline import plugin_calls
from relay.pipeline.backoff import Waits
from relay.pipeline.health import SourceHealth
from relay.pipeline.intake import JournalIntake

log = logging.getLogger("relay.source")

_HEALTHY_AFTER = 10.0
_RECONFIGURE_TIMEOUT = 5.0


class SourceRunner:
    """`prepare`, then `start` and `stop` in turns."""

    def __init__(self, spec: SourceSpec, journal: Journal, state_changed: Signal) -> None:
        self.spec = spec
        self.health = SourceHealth()
        self.state: SourceState | None = None
        self.may_accept: Callable[[], bool] = lambda: True
        """Asked before every connection and append. A cluster answers from its lease."""
        self._journal = journal
        self._state_changed = state_changed
        self._prepared: tuple[Source, JournalIntake] | None = None
        self._task: asyncio.Task[None] | None = None

    @property
    def running(self) -> bool:
        return self._task is not None

    @property
    def prepared(self) -> bool:
        return self._prepared is not None

    async def prepare(self) -> None:
        """Build the plugins from `spec` and load the stored state. A fault fails this source."""
        spec = self.spec
        self._prepared = None
        try:
            source = spec.plugin(spec.options)
            transforms = [each.plugin(each.options) for each in spec.transforms]
            self.state = await self._journal.source(spec.name, _upstream_digest(source))
        except (Exception, SystemExit) as error:
            self.health.state, self.health.error = "failed", explain(error)
            log.error("source %s cannot start: %s", spec.name, self.health.error)
            self._state_changed.fire()
            return
        intake = JournalIntake(
            self._journal,
            self.state,
            self.health,
            spec.options,
            transforms,
            self._state_changed,
            lambda: self.may_accept(),
        )
        self._prepared = source, intake

    def start(self) -> None:
        if self._prepared and not self._task:
            self._prepared[1].begin_connection()
            self._task = asyncio.create_task(self._run(*self._prepared))

    async def stop(self) -> None:
        """Returns once the connection is closed."""
        if task := self._task:
            if not task.cancelling():
                task.cancel()
            await asyncio.wait([task])
            if self._task is task:
                self._task = None

    def show_standby(self) -> None:
        if self._prepared:
            self._prepared[1].set_state("standby", None)

    def record_gap(self, reason: str, since: int) -> None:
        if self._prepared:
            self._prepared[1].gap(reason, since)

    async def adopt(self, spec: SourceSpec) -> bool:
        """Try to take reloaded options without reconnecting."""
        if not self._prepared or self.health.state not in ("live", "stale", "paused"):
            return False
        if (spec.plugin, spec.transforms) != (self.spec.plugin, self.spec.transforms):
            return False
        source, intake = self._prepared
        try:
            async with asyncio.timeout(_RECONFIGURE_TIMEOUT):
                if not await source.reconfigure(spec.options):
                    return False
        except Exception as error:
            log.warning("source %s reconnects to take its options: %s", spec.name, explain(error))
            return False
        self.spec = spec
        source.options = intake.options = spec.options
        return True

    def report(self) -> dict[str, Any]:
        health, state = self.health, self.state
        return {
            "type": self.spec.plugin.name,
            **health.report(),
            "error": health.error or "; ".join(health.warnings) or None,
            "events": health.events.total,
            "duplicates": health.duplicates,
            "malformed": health.malformed,
            "reconnects": health.reconnects,
            "gap_count": health.gaps,
            "gaps": state.gaps.reports() if state else [],
            "malformed_frames": state.malformed.reports() if state else [],
        }

    async def _run(self, source: Source, intake: JournalIntake) -> None:
        try:
            await self._keep_connected(source, intake)
        except Exception as error:
            intake.set_state("failed", explain(error))
            log.error("source %s failed: %s", self.spec.name, explain(error))
            log.debug("the cause", exc_info=True)

    async def _keep_connected(self, source: Source, intake: JournalIntake) -> None:
        waits = Waits()
        while self.may_accept():
            error = await self._connect(source, intake)
            if not self.may_accept():
                break
            options, reason = self.spec.options, explain(error)
            healthy_after = min(options.reconnect.max, _HEALTHY_AFTER)
            if intake.connected_at and intake.alive_at - intake.connected_at >= healthy_after:
                waits.reset()
            if isinstance(error, Fatal):
                wait = options.retry_fatal_after
                intake.set_state("failed", reason, wait and time.monotonic() + wait)
                log.error("source %s failed: %s", self.spec.name, reason)
                if wait is None:
                    return
            else:
                wait = waits.after(error, options.reconnect, intake.least_wait)
                intake.set_state("backoff", reason, time.monotonic() + wait)
                log.warning("source %s will reconnect: %s", self.spec.name, reason)
            await asyncio.sleep(wait)
            self.health.reconnects += 1
            intake.begin_connection()
        self.show_standby()

    async def _connect(self, source: Source, intake: JournalIntake) -> BaseException:
        """Run one connection to its end, and return why it ended."""
        task = plugin_calls.begin(lambda: source.run(intake))
        try:
            while not task.done():
                try:
                    wait = self._check_timers(intake)
                except Retry as timeout:
                    return timeout
                await asyncio.wait([task], timeout=wait)
            return plugin_calls.outcome(task) or Retry("the upstream closed the connection")
        finally:
            try:
                await plugin_calls.abandon(task)
            finally:
                intake.end_connection()

    def _check_timers(self, intake: JournalIntake) -> float | None:
        """Raises `Retry` when one has run out. Returns how long until the next check."""
        options, now = self.spec.options, time.monotonic()
        waits = [span for span in (options.idle_timeout, options.stale_after) if span]
        if intake.waiting:  # the silence is ours
            return min(waits, default=None)
        if options.idle_timeout:
            waits.append(intake.alive_at + options.idle_timeout - now)
            if waits[-1] <= 0:
                span = format_duration(options.idle_timeout)
                raise Retry(f"nothing arrived for {span} (idle_timeout)")
        if options.stale_after and intake.connected_at and (stale_at := intake.stale_at):
            intake.show_connected()
            reconnect_at = max(stale_at, intake.connected_at + options.stale_after)
            if options.reconnect_when_stale and now >= reconnect_at:
                span = format_duration(options.stale_after)
                raise Retry(f"no event arrived for {span} (stale_after)")
            waits += [moment - now for moment in (stale_at, reconnect_at) if moment > now]
        return max(min(waits), 0.001) if waits else None


def _upstream_digest(source: Source) -> str:
    return sha256(f"{source.name} {source.upstream()}".encode()).hexdigest()[:16]
