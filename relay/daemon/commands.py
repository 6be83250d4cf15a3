"""What an operator can ask of the running sources, sinks and dead letters."""

import asyncio
import logging
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Any

from relay.api.times import from_milliseconds
from relay.config.errors import suggest
from relay.daemon.control_client import ControlError
from relay.daemon.control_server import Handlers
from relay.daemon.supervisor import Supervisor
from relay.daemon.tail import follow, masked_json
from relay.journal import DeadLetter, Journal
from relay.journal.dead_letters import Which
from relay.language.exact_json import decode_json
from relay.language.match import Match
from relay.pipeline.selection import Selection
from relay.pipeline.sink_runner import SinkRunner

log = logging.getLogger("relay.daemon")

_LISTED_AT_ONCE = 200


class Commands:
    """A command that discards has a `…_plan` twin, and is held to the bound that the plan gave."""

    def __init__(self, supervisor: Supervisor, journal: Journal) -> None:
        self._supervisor = supervisor
        self._journal = journal

    @property
    def handlers(self) -> Handlers:
        return {
            "restart": self.restart,
            "tail": self.tail,
            "replay": self.replay,
            "progress": self.progress,
            "skip_plan": self.skip_plan,
            "skip": self.skip,
            "dead_list": self.dead_list,
            "dead_plan": self.dead_plan,
            "dead_retry": self.dead_retry,
            "dead_drop": self.dead_drop,
        }

    def _sink(self, name: str) -> SinkRunner:
        sinks = self._supervisor.sinks
        if name not in sinks:
            raise ControlError(f"there is no pushing sink {name!r}{suggest(name, sinks)}")
        return sinks[name]

    async def restart(self, name: str) -> list[str]:
        supervisor, restarted = self._supervisor, []
        async with supervisor.busy:
            if source := supervisor.sources.get(name):
                await supervisor.restart_source(source, source.spec)
                restarted.append(f"source {name}")
            if sink := supervisor.sinks.get(name):
                await sink.stop()
                sink.start()
                restarted.append(f"sink {name}")
        if not restarted:
            hint = suggest(name, [*supervisor.sources, *supervisor.sinks])
            raise ControlError(f"there is no source or pushing sink {name!r}{hint}")
        log.info("restarted %s on request", " and ".join(restarted))
        return restarted

    async def tail(self, where: str, last: int, sources: list[str]) -> AsyncIterator[Any]:
        """See `follow`. `where` is a JSON list of matches, all of which must hold."""
        known = {*self._supervisor.sources, *self._journal.sources}
        for name in set(sources) - known:
            raise ControlError(f"there is no source {name!r}{suggest(name, known)}")
        conditions = decode_json(where) + ([{"source": sources}] if sources else [])
        async for news in follow(self._journal, [Match(each) for each in conditions], last):
            yield news

    async def replay(self, sink: str, since: int | None, seq: int | None) -> dict[str, Any]:
        """Send again from a time in epoch ms, or from a seq. `before` is the sink's report."""
        journal = self._journal
        async with self._supervisor.busy:
            runner = self._sink(sink)
            start = await journal.first_since(since) if since is not None else seq or 0
            if seq is not None and seq > journal.head:
                raise ControlError(f"there is no event {seq} yet; the newest is {journal.head}")
            before = runner.report()
            if max(start, journal.oldest) <= journal.head:
                await runner.stop()
                runner.rewind(max(start, journal.oldest))
                runner.start()
                log.info("sink %s replays from event %d on request", sink, start)
            first, last = max(start, journal.oldest), journal.head
        pruned = 1 < first == journal.oldest and (since is not None or start < first)
        owed = runner.state.record.owed(last)
        await self._save()
        return {"first": first, "last": last, "owed": owed, "pruned": pruned, "before": before}

    async def progress(self, sink: str, upto: int) -> dict[str, Any]:
        """A sink's report, with how many events up to a seq it still owes."""
        runner = self._sink(sink)
        owed = runner.state.record.owed(upto)
        if not owed:
            await self._save()  # dead letters count once they are stored
        return {**runner.report(), "owed": owed}

    async def skip_plan(self, sink: str) -> dict[str, int]:
        """How many events a skip would discard, and the last seq that it covers."""
        journal = self._journal
        state = journal.sinks.get(sink)
        if state and state.record.removed is not None:
            return {"events": state.record.abandoned, "upto": journal.head}
        runner, upto = self._sink(sink), journal.head
        return {"events": await self._count_owed(runner, upto), "upto": upto}

    async def _count_owed(self, runner: SinkRunner, upto: int) -> int:
        record, options = runner.checkpoint(), runner.spec.options
        if options.from_ is None and options.where is None:
            return record.owed(upto)
        selection, count, position = Selection(runner.spec), 0, record.floor
        pending = {seq for first, last in record.pending for seq in range(first, last + 1)}
        while position < upto and (batches := await self._journal.read(position)):
            count += sum(
                event.seq <= upto and (event.seq > record.position or event.seq in pending)
                for batch in batches
                for event in selection.events(batch, position)
            )
            position = batches[-1].last
            await asyncio.sleep(0)
        return count

    async def skip(self, sink: str, upto: int) -> int:
        journal = self._journal
        async with self._supervisor.busy:
            state = journal.sinks.get(sink)
            if state and state.record.removed is not None:
                skipped = state.record.abandoned
                journal.forget_sink(state)
            else:
                runner = self._sink(sink)
                await runner.stop()
                try:
                    skipped = await self._count_owed(runner, upto)
                    runner.state.skipped += skipped
                    runner.skip_through(min(upto, journal.head))
                finally:
                    runner.start()
        log.warning("sink %s skipped %d events on request", sink, skipped)
        await self._save()
        return skipped

    async def _save(self) -> None:
        if not self._journal.error:  # on a full disk, a skip is what makes the room to save it
            await self._journal.sync(now=True)

    async def _which(self, sink: str | None, ids: list[int] | None) -> Which:
        """Refuses a name or an id that stands for nothing, so that a typo is not a quiet no-op."""
        dead = self._journal.dead
        known = {*self._journal.sinks, *dead.counts}
        if sink is not None and sink not in known:
            raise ControlError(f"there is no pushing sink {sink!r}{suggest(sink, known)}")
        for id in ids or ():
            if not (await dead.count(Which(sink, [id])))[0]:
                owner = f"sink {sink} has" if sink else "there is"
                raise ControlError(f"{owner} no dead letter {id}; see `relay dead list`")
        return Which(sink, ids)

    async def dead_list(
        self, sink: str | None, ids: list[int] | None
    ) -> AsyncIterator[dict[str, Any]]:
        which = await self._which(sink, ids)
        while letters := await self._journal.dead.read(which, _LISTED_AT_ONCE):
            for letter in letters:
                yield _describe(letter)
            which = replace(which, after=letters[-1].id)

    async def dead_plan(self, sink: str | None, ids: list[int] | None) -> dict[str, int]:
        events, upto = await self._journal.dead.count(await self._which(sink, ids))
        return {"events": events, "upto": upto}

    async def dead_retry(self, sink: str | None, ids: list[int] | None) -> dict[str, Any]:
        """By sink: how many letters it will try again, and its report, or `None` if it is gone."""
        dead, retries = self._journal.dead, {}
        _, upto = await dead.count(await self._which(sink, ids))
        for name in [sink] if sink else list(dead.counts):
            runner = self._supervisor.sinks.get(name)
            if events := await dead.mark_for_retry(Which(name, ids, upto=upto)):
                retries[name] = {"events": events, "sink": runner and runner.report()}
                log.info("sink %s retries %d dead letters on request", name, events)
            if runner:
                runner.retry_dead_letters()
        return retries

    async def dead_drop(self, sink: str | None, ids: list[int] | None, upto: int) -> int:
        dropped = await self._journal.dead.drop(Which(sink, ids, upto=upto))
        log.warning("dropped %d dead letters on request", dropped)
        return dropped


def _describe(letter: DeadLetter) -> dict[str, Any]:
    return {
        "id": letter.id,
        "sink": letter.sink,
        "failed": from_milliseconds(letter.failed),
        "reason": letter.reason,
        "event": masked_json(letter.event),
    }
