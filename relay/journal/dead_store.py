"""Reading, retrying and dropping dead letters. They are written with a sink's checkpoint."""

from dataclasses import replace

from relay.api.blocking import Worker
from relay.journal import dead_letters
from relay.journal.database import Database
from relay.journal.dead_letters import Which
from relay.journal.records import DeadLetter

_STEP = 200


class DeadStore:
    def __init__(self, database: Database, worker: Worker) -> None:
        self._database = database
        self._worker = worker

    @property
    def counts(self) -> dict[str, int]:
        return self._database.dead

    async def count(self, which: Which) -> tuple[int, int]:
        """How many there are, and the last one's id."""

        def count() -> tuple[int, int]:
            with self._database.session() as sql:
                return dead_letters.count(sql, which)

        return await self._worker.submit(count)

    async def read(self, which: Which, limit: int, *, newest: bool = False) -> list[DeadLetter]:
        def read() -> list[DeadLetter]:
            with self._database.session() as sql:
                return dead_letters.read(sql, which, limit, newest)

        return await self._worker.submit(read)

    async def drop(self, which: Which) -> int:
        return await self._change(which, drop=True)

    async def mark_for_retry(self, which: Which) -> int:
        return await self._change(which, drop=False)

    async def _change(self, which: Which, drop: bool) -> int:
        """In steps, so that neither the WAL nor the wait of a commit grows with the count."""

        def step() -> list[int]:
            with self._database.transaction() as sql:
                ids = [letter.id for letter in dead_letters.read(sql, which, _STEP, newest=False)]
                counts = self.counts
                if drop:
                    counts = dead_letters.delete(sql, ids, counts)
                else:
                    dead_letters.mark_for_retry(sql, ids)
            self._database.dead = counts
            return ids

        changed = 0
        while ids := await self._worker.submit(step):
            changed += len(ids)
            which = replace(which, after=ids[-1])
        return changed
