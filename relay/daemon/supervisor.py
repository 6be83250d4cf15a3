"""Runs every source and sink, and brings them in line with a config by its difference."""

import asyncio
import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING

from relay.api.signal import Signal
from relay.api.sink import Sink
from relay.config.model import ClusterSettings, Config, SinkSpec, SourceSpec
from relay.journal import Journal
from relay.pipeline.sink_runner import SinkRunner
from relay.pipeline.source_runner import SourceRunner

if TYPE_CHECKING:
    from relay.cluster.node import Node

log = logging.getLogger("relay.daemon")

_REMOVED_SINK_DRAIN = 2.0


class Supervisor:
    """Its coroutines must not overlap: callers hold `busy`."""

    def __init__(self, journal: Journal, cluster: ClusterSettings | None) -> None:
        self.sources: dict[str, SourceRunner] = {}
        self.sinks: dict[str, SinkRunner] = {}
        self.busy = asyncio.Lock()
        self._journal = journal
        self._node = cluster.node if cluster else None
        self._sources_changed = Signal()
        self.cluster: Node | None = None
        if cluster:
            from relay.cluster import node  # it imports nats, which is large

            self.cluster = node.Node(cluster, journal, self._sink_is_down)

    async def apply(self, config: Config, *, revive: bool = False) -> list[str]:
        """Returns what changed. With `revive`, failed parts start again even if unchanged."""
        pushing = {
            name: spec for name, spec in config.sinks.items() if issubclass(spec.plugin, Sink)
        }
        head = self._journal.head
        # A new sink's position is queued before any source starts, so it is stored first.
        sinks = {
            name: self.sinks.get(name) or self._new_sink(spec) for name, spec in pushing.items()
        }
        sources = {
            name: self.sources.get(name) or self._new_source(spec)
            for name, spec in config.sources.items()
        }
        old_sinks, self.sinks = self.sinks, sinks
        old_sources, self.sources = self.sources, sources

        # Old connections close before new ones open: a renamed part may need the same slot.
        gone_sources = [runner for name, runner in old_sources.items() if name not in sources]
        gone_sinks = [runner for name, runner in old_sinks.items() if name not in sinks]
        for runner in gone_sinks:
            runner.end_at(head)  # where its new name, if it has one, begins
        await asyncio.gather(
            *(self._remove_source(runner) for runner in gone_sources),
            *(runner.stop(_REMOVED_SINK_DRAIN) for runner in gone_sinks),
        )
        self._keep_places_of_removed_sinks(head)
        self._journal.forget_old_sources(sources)
        changes = await asyncio.gather(
            *(
                self._update_sink(sinks[name], spec, name not in old_sinks, revive)
                for name, spec in pushing.items()
            ),
            *(
                self._update_source(sources[name], spec, name not in old_sources, revive)
                for name, spec in config.sources.items()
            ),
        )
        self._sources_changed.fire()
        return [
            *(f"source {runner.spec.name} removed" for runner in gone_sources),
            *(f"sink {runner.spec.name} removed" for runner in gone_sinks),
            *filter(None, changes),
        ]

    def _new_source(self, spec: SourceSpec) -> SourceRunner:
        runner = SourceRunner(spec, self._journal, self._sources_changed)
        if self.cluster:
            runner.health.state = "standby"
        return runner

    async def _remove_source(self, runner: SourceRunner) -> None:
        if self.cluster:
            await self.cluster.remove_source(runner.spec.name)
        await runner.stop()

    def _sink_is_down(self) -> bool:
        return any(runner.health.error and runner.lag for runner in self.sinks.values())

    def _new_sink(self, spec: SinkSpec) -> SinkRunner:
        return SinkRunner(
            spec, self._journal, self._node, self._source_states, self._sources_changed
        )

    def _source_states(self) -> Mapping[str, str]:
        return {name: runner.health.state for name, runner in self.sources.items()}

    def _keep_places_of_removed_sinks(self, head: int) -> None:
        for name, state in self._journal.sinks.items():
            if name not in self.sinks and state.record.removed is None:
                self._journal.mark_removed(state, head)
                if state.record.abandoned:
                    log.warning(
                        "%s", describe_removed(name, state.record.abandoned, state.record.floor)
                    )

    async def _update_sink(
        self, runner: SinkRunner, spec: SinkSpec, new: bool, revive: bool
    ) -> str | None:
        if not new and spec == runner.spec and not (revive and runner.health.state == "failed"):
            return None
        await runner.stop()
        runner.spec = spec
        runner.start()
        return f"sink {spec.name} {'added' if new else 'restarted'}"

    async def _update_source(
        self, runner: SourceRunner, spec: SourceSpec, new: bool, revive: bool
    ) -> str | None:
        if not new:
            if spec == runner.spec and not (revive and runner.health.state == "failed"):
                return None
            if await runner.adopt(spec):
                return f"source {spec.name} changed on its open connection"
        await self.restart_source(runner, spec)
        return f"source {spec.name} {'added' if new else 'restarted'}"

    async def restart_source(self, runner: SourceRunner, spec: SourceSpec) -> None:
        if self.cluster:
            self.cluster.suspend_source(spec.name)
        await runner.stop()
        runner.spec = spec
        await runner.prepare()
        if self.cluster:
            self.cluster.run_source(runner)
        else:
            runner.start()

    async def stop_sources(self) -> None:
        if self.cluster:
            await self.cluster.leave()
        await asyncio.gather(*(runner.stop() for runner in self.sources.values()))

    async def stop_sinks(self, within: float) -> None:
        """The last fifth of the time is for the send in flight, which would else be repeated."""
        await asyncio.gather(
            *(runner.stop(within * 0.8, within * 0.2) for runner in self.sinks.values())
        )


def describe_removed(name: str, backlog: int, floor: int) -> str:
    return (
        f"sink {name} left the config with {backlog} undelivered events. They are kept for a day, "
        f"or until the journal is full: put the sink back, hand them to another with "
        f"`relay replay SINK --seq {floor + 1}`, or discard them with `relay skip {name}`"
    )
