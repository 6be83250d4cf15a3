"""Leases and checkpoints in JetStream's key-value store. Imported only with `cluster:`.

Invariants
----------
1. Every write is a compare-and-set. Reads may be stale, so they only say what is worth trying.
2. A source's checkpoint is in its lease's key, so whoever lost the lease cannot move it.
3. A holder counts its lease from before it sent the last write that was acknowledged. The others
   count from when they saw that write. Each uses its own clock, and the holder stops early.
4. A write with no answer may have been applied. It never extends a lease, and a release ends the
   lease before it is sent.
5. A checkpoint's cursor is the one inherited, or that of a settled event read since then.

`records`, `view` and `placement` do no I/O. `bucket` talks to NATS, `membership` keeps the node's
name, `tenure` keeps one source's lease, `progress` its checkpoint, and `node` joins them.
"""
