"""Paths, matches and templates: one small language, compiled at load, over exact JSON."""
