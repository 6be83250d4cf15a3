"""The newest batches, in memory, so that a reader that keeps up never waits for the disk."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from itertools import islice

from relay.journal.batch import Batch

_MOST_BYTES = 2 * 1024 * 1024
_MOST_BATCHES = 2048


class Tail:
    def __init__(self) -> None:
        self._batches: deque[Batch] = deque()
        self._size = 0

    def extend(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self._batches.append(batch)
            self._size += batch.size
        while self._size > _MOST_BYTES or len(self._batches) > _MOST_BATCHES:
            self._size -= self._batches.popleft().size

    def forget_through(self, seq: int) -> None:
        while self._batches and self._batches[0].last <= seq:
            self._size -= self._batches.popleft().size

    def read(self, after: int, size: int) -> list[Batch]:
        """About `size` of the batches that follow a seq. None, if the first is not here."""
        kept = self._batches
        if not kept or after + 1 < kept[0].first:
            return []
        if after + 1 >= kept[-1].first:
            return [kept[-1]]
        batches = []
        for batch in islice(kept, bisect_right(kept, after, key=lambda each: each.last), None):
            batches.append(batch)
            size -= batch.size
            if size <= 0:
                break
        return batches
