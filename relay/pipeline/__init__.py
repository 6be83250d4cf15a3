"""Intake (source to journal) and delivery (journal to sink)."""
