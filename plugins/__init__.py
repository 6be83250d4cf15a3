"""The built-in sources, providers, sinks and formats."""
