"""One run of the daemon on an open journal: start, reload, report and stop."""

import asyncio
import logging
import os
import time
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from relay.api.explain import explain
from relay.api.serving import ServedSink
from relay.config.errors import ConfigError, Problem
from relay.config.model import Config
from relay.daemon import status
from relay.daemon.commands import Commands
from relay.daemon.control_server import serve_control
from relay.daemon.logs import configure_logs, summarize_repeats
from relay.daemon.reload import ConfigFiles
from relay.daemon.supervisor import Supervisor
from relay.daemon.systemd import Notifier
from relay.journal import Journal, JournalError
from relay.pipeline.health import Histogram

if TYPE_CHECKING:
    from relay.web.server import WebServer

log = logging.getLogger("relay.daemon")

_NEED_RESTART = ("state_dir", "cluster")
_STALLED_AFTER = 30.0
_LAST_COMMIT_TIMEOUT = 10.0


class Requests:
    """What signals have asked for."""

    def __init__(self) -> None:
        self.stop = asyncio.Event()
        self.hurry = asyncio.Event()
        self.reload = asyncio.Event()

    def on_stop_signal(self) -> None:
        (self.hurry if self.stop.is_set() else self.stop).set()


class Daemon:
    def __init__(
        self, files: ConfigFiles, config: Config, journal: Journal, requests: Requests
    ) -> None:
        self.config = config
        self.supervisor = Supervisor(journal, config.cluster)
        self._files = files
        self._journal = journal
        self._requests = requests
        self._notifier = Notifier()
        self._web: WebServer | None = None
        self._config_error: str | None = None
        self._needs_restart: list[str] = []
        self._reloads: set[asyncio.Task[dict[str, Any]]] = set()
        self._version = version("feed-relay")
        self._started = time.monotonic()

    async def run(self, lost_journal: tuple[str, int] | None) -> None:
        """Until a stop is requested. `lost_journal` is the reason and start of a gap for all."""
        commands = Commands(self.supervisor, self._journal)
        handlers = {**commands.handlers, "status": self._answer_status, "reload": self.reload}
        writer = asyncio.create_task(self._journal.run())
        ticks = asyncio.create_task(self._tick())
        cluster = self.supervisor.cluster
        try:
            if cluster:
                await _until_first(cluster.join(), self._requests.stop.wait())
                self._exit_if_refused()
            await self._apply(self.config)
            if lost_journal:
                for runner in self.supervisor.sources.values():
                    runner.record_gap(*lost_journal)
            async with serve_control(self.config.state_dir, handlers):
                self._notifier.ready()
                log.info("relay %s is running on %s", self._version, self.config.state_dir)
                await _until_first(
                    self._requests.stop.wait(),
                    self._files.watch(lambda: self.reload(revive=False)),
                    self._reload_on_signal(),
                    asyncio.wait([writer, ticks], return_when=asyncio.FIRST_COMPLETED),
                    *([cluster.ended()] if cluster else []),
                )
                if not writer.done():
                    await self._drain()
                if ticks.done():
                    ticks.result()
                self._exit_if_refused()
        finally:
            await self._stop(writer)
            ticks.cancel()

    def _exit_if_refused(self) -> None:
        if (cluster := self.supervisor.cluster) and cluster.refusal:
            raise ConfigError([Problem(cluster.refusal)])

    async def _drain(self) -> None:
        timeout = self.config.shutdown_timeout
        self._notifier.stopping(timeout + 2 * _LAST_COMMIT_TIMEOUT)
        log.info("stopping; a second signal cuts the wait for the sinks short")

        async def drain() -> None:
            deadline = time.monotonic() + timeout
            async with self.supervisor.busy:
                await self.supervisor.stop_sources()
                if not self._journal.error:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self._journal.sync(now=True), timeout)
                await self.supervisor.stop_sinks(max(0.0, deadline - time.monotonic()))

        await _until_first(drain(), self._requests.hurry.wait(), asyncio.sleep(timeout + 1))

    async def _stop(self, writer: asyncio.Task[None]) -> None:
        for task in self._reloads:
            task.cancel()
        await asyncio.gather(*self._reloads, return_exceptions=True)
        await asyncio.gather(self.supervisor.stop_sources(), self.supervisor.stop_sinks(0))
        self._journal.finish()
        await asyncio.wait([writer], timeout=_LAST_COMMIT_TIMEOUT)
        if self._web:
            await self._web.stop()
        if not writer.done():
            writer.cancel()
            raise JournalError("the disk did not take the last commit in time")
        writer.result()
        for name, runner in self.supervisor.sinks.items():
            if runner.lag:
                log.info("sink %s has %d events waiting for the next start", name, runner.lag)

    async def _apply(self, config: Config, revive: bool = False) -> list[str]:
        configure_logs(config.log)
        for warning in config.warnings:
            log.warning("%s", warning)
        self._journal.set_limits(config.journal)
        changes = await self.supervisor.apply(config, revive=revive)
        if config.http and self._web is None:
            from relay.web.server import WebServer  # aiohttp is large, and often not needed

            self._web = WebServer(self._journal, self)
        if self._web:
            sinks = config.sinks.items()
            served = {name: spec for name, spec in sinks if issubclass(spec.plugin, ServedSink)}
            changes += await self._web.apply(config.http, served)
        settings = ("journal", "log", "shutdown_timeout")
        changes += [
            f"{s} changed" for s in settings if getattr(config, s) != getattr(self.config, s)
        ]
        self.config = config
        return changes

    async def _reload_on_signal(self) -> None:
        while await self._requests.reload.wait():
            self._requests.reload.clear()
            await self.reload()

    async def reload(self, revive: bool = True) -> dict[str, Any]:
        """Apply the config file as it now stands. A bad one leaves the running config alone."""
        # Shielded, since a stop that cut it short would also cut a sink's send.
        task = asyncio.create_task(self._reload(revive))
        self._reloads.add(task)
        task.add_done_callback(self._reloads.discard)
        return await asyncio.shield(task)

    async def _reload(self, revive: bool) -> dict[str, Any]:
        changes: list[str] = []
        async with self.supervisor.busy:
            if self._requests.stop.is_set():
                return {"error": "relay is stopping", "changes": [], "notes": []}
            self._notifier.reloading()
            try:
                config = await asyncio.to_thread(self._files.load)
                changes = await self._apply(self._keep_fixed_settings(config), revive)
            except Exception as error:
                self._config_error = (
                    str(error) if isinstance(error, ConfigError) else explain(error)
                )
                log.error("the config was not reloaded, and the last good one keeps running:")
                for line in self._config_error.splitlines():
                    log.error("%s", line)
            else:
                self._config_error = None
                log.info("reloaded the config: %s", ", ".join(changes) or "nothing changed")
            finally:
                if not self._requests.stop.is_set():
                    self._notifier.ready()
        notes = self._restart_notes()
        if self._files.uses_credentials:
            notes.append("a changed LoadCredential= file needs a restart of the service")
        for note in notes:
            log.warning("%s", note)
        return {"error": self._config_error, "changes": changes, "notes": notes}

    def _keep_fixed_settings(self, config: Config) -> Config:
        running = {name: getattr(self.config, name) for name in _NEED_RESTART}
        self._needs_restart = [name for name in running if getattr(config, name) != running[name]]
        return replace(config, **running)

    def _restart_notes(self) -> list[str]:
        return [f"the change to {name} needs a restart of relay" for name in self._needs_restart]

    def status(self) -> dict[str, Any]:
        sinks = {name: runner.report() for name, runner in self.supervisor.sinks.items()}
        sinks |= self._web.sink_reports() if self._web else {}
        cluster = self.supervisor.cluster.report() if self.supervisor.cluster else None
        report = {
            "version": self._version,
            "pid": os.getpid(),
            "uptime": round(time.monotonic() - self._started, 1),
            "config": {
                "path": str(self.config.path),
                "error": self._config_error,
                "warnings": [*self._restart_notes(), *self.config.warnings],
            },
            "http": self._web.report() if self._web else None,
            "journal": status.journal_status(self._journal),
            "sources": {name: each.report() for name, each in self.supervisor.sources.items()},
            "sinks": sinks,
            "cluster": cluster,
        }
        unready = status.unready_parts(report)
        if cluster and cluster["state"] != "live":
            unready.append(f"the cluster is {cluster['state']}")
        return {**report, "unready": unready}

    async def _answer_status(self) -> dict[str, Any]:
        return self.status()

    def latencies(self) -> dict[str, Histogram]:
        return {name: runner.health.latency for name, runner in self.supervisor.sinks.items()}

    def is_healthy(self, within: float = _STALLED_AFTER) -> bool:
        """Whether the journal's writer makes progress. The event loop does, if this runs."""
        return time.monotonic() - self._journal.last_progress < within

    async def _tick(self) -> None:
        notifier = self._notifier
        interval = min(1.0, notifier.watchdog / 3 or 1.0)
        while True:
            if self.is_healthy(max(2.5, notifier.watchdog / 2)):
                notifier.feed_watchdog()
            if notifier.active:
                notifier.status(status.one_line(self.status()))
            summarize_repeats()
            await asyncio.sleep(interval)


async def _until_first(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run until one ends, cancel the rest, and raise what any of them raised."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    for task in tasks:
        if not task.cancelled():
            task.result()
