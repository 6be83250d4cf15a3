"""The last 100,000 dedupe keys of a source."""

from array import array
from collections import defaultdict
from hashlib import blake2b

WINDOW = 100_000
DIGEST_SIZE = 16


def digest_of(source: str, key: str) -> bytes:
    """Also the event's id, so it must never change: hosts and releases have to agree on it."""
    text = f"{source}\0{key}".encode(errors="surrogatepass")
    return blake2b(text, digest_size=DIGEST_SIZE).digest()


class DedupeWindow:
    """Digests lie end to end in 1,024 buckets: 2 MB when full, where a set would take 10."""

    def __init__(self, stored: bytes = b"", total: int = 0) -> None:
        self._buckets: defaultdict[int, bytearray] = defaultdict(bytearray)
        self._ring = array("H")  # each digest's bucket, by age
        self._oldest = 0
        self.total = 0
        for start in range(0, len(stored), DIGEST_SIZE):
            self._remember(stored[start : start + DIGEST_SIZE])
        self.total = total

    def add(self, digest: bytes) -> bool:
        """Whether the digest is new."""
        if digest in self._buckets[digest[0] << 2 | digest[1] & 3]:
            return False
        self._remember(digest)
        return True

    def _remember(self, digest: bytes) -> None:
        bucket = digest[0] << 2 | digest[1] & 3
        self._buckets[bucket] += digest
        self.total += 1
        if len(self._ring) < WINDOW:
            self._ring.append(bucket)
        else:
            del self._buckets[self._ring[self._oldest]][:DIGEST_SIZE]
            self._ring[self._oldest] = bucket
            self._oldest = (self._oldest + 1) % WINDOW
