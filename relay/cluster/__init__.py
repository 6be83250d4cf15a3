"""Leases and checkpoints in JetStream's key-value store."""
