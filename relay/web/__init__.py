"""The HTTP surface: health, status, metrics, the page and served sinks."""
