"""The network clients that sources, providers and sinks build on."""
