"""What the bucket holds, as JSON: one key per node and one per source."""

from typing import Literal

import msgspec

Condition = Literal["sound", "full", "broken"]
"""Of a node's journal. A `full` one keeps its sources, and a `broken` one gives them away."""


class Identity(msgspec.Struct, frozen=True):
    node: str
    instance: str
    """The journal's, so it outlives a restart."""
    run: str
    """Random for each start."""

    @property
    def journal(self) -> str:
        return f"{self.node}/{self.instance}"


class Member(msgspec.Struct, frozen=True):
    """A node's claim to its name, and its sign of life."""

    holder: Identity
    lease: float
    sources: frozenset[str] = frozenset()
    """Those that it can run."""
    condition: Condition = "sound"


class Checkpoint(msgspec.Struct, frozen=True):
    upstream: str = ""
    """The digest of the upstream that the cursor belongs to."""
    cursor: str | None = None
    seen: int | None = None
    """Where a gap starts if there is no cursor, in epoch ms."""
    journal: str = ""
    """The journal that holds what was read after the cursor."""
    through: int = 0
    """In that journal, the seq up to which no event has a later cursor to offer."""


class Lease(msgspec.Struct, frozen=True):
    holder: Identity
    """The last one, if `released`."""
    lease: float
    taken: int = 0
    """When the holder took it, in epoch ms. For a gap's start, never for expiry."""
    checkpoint: Checkpoint = Checkpoint()
    pinned: bool = False
    """Whether a move would do harm."""
    released: bool = False
    heir: str | None = None
    """The node that it was released for."""


Record = Member | Lease


def node_key(name: str) -> str:
    return f"node.{name.replace('.', '=')}"  # a key cannot end in a dot, or have two in a row


def source_key(name: str) -> str:
    return f"source.{name.replace('.', '=')}"


def name_of(key: str) -> str:
    return key.partition(".")[2].replace("=", ".")


def encode(record: Record | None) -> bytes:
    return b"" if record is None else msgspec.json.encode(record)


def decode(key: str, value: bytes | None) -> Record | None:
    """`None` for an empty value, and for one that relay did not write."""
    try:
        if key.startswith("node."):
            return msgspec.json.decode(value or b"", type=Member)
        if key.startswith("source."):
            return msgspec.json.decode(value or b"", type=Lease)
    except (msgspec.DecodeError, UnicodeError):
        pass
    return None


def bequest(lease: Lease | None, heir: Identity) -> Checkpoint:
    """The checkpoint that the next holder starts from."""
    if lease is None:
        return Checkpoint()
    if lease.checkpoint.seen is None and not lease.released and lease.holder != heir:
        # The holder may have read events and died before it could say so.
        return msgspec.structs.replace(lease.checkpoint, seen=lease.taken)
    return lease.checkpoint
