"""Prometheus metrics, worked out from status at each scrape. Labels come from the config alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from relay.pipeline.health import LATENCY_BUCKETS, Histogram, State

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _Figure(NamedTuple):
    name: str
    """A counter's ends in `_total`."""
    field: str
    help: str


_SOURCE = (
    _Figure("events_total", "events", "Events accepted."),
    _Figure("duplicates_total", "duplicates", "Repeats dropped."),
    _Figure("malformed_total", "malformed", "Frames that could not be read."),
    _Figure("reconnects_total", "reconnects", "Connections after the first."),
    _Figure("gaps_total", "gap_count", "Spans in which upstream events may have been missed."),
    _Figure("last_event_age_seconds", "last_event_age", "Time since the last event."),
)
_SINK = (
    _Figure("delivered_total", "delivered", "Events acknowledged, or sent to a client."),
    _Figure("skipped_total", "skipped", "Events passed over, as configured."),
    _Figure("retries_total", "retries", "Failed attempts."),
    _Figure("lag_events", "lag", "Events waiting."),
    _Figure("lag_seconds", "lag_seconds", "Age of the oldest waiting event."),
    _Figure("dead_letters", "dead", "Dead letters stored."),
    _Figure("clients", "clients", "Clients of a served sink."),
)
_JOURNAL = (
    _Figure("bytes", "bytes", "Size on disk."),
    _Figure("max_bytes", "max_size", "The setting journal.max_size."),
    _Figure("events", "events", "Events stored."),
    _Figure("dropped_total", "dropped", "Undelivered events deleted."),
)


def exposition(status: dict[str, Any], latencies: Mapping[str, Histogram]) -> tuple[bytes, str]:
    """The body and its content type."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status, latencies))
    ProcessCollector(namespace="relay", registry=registry)
    return generate_latest(registry), _CONTENT_TYPE


@dataclass(eq=False)
class _StatusCollector(Collector):
    status: dict[str, Any]
    latencies: Mapping[str, Histogram]

    def collect(self) -> Iterator[Metric]:
        yield from _daemon(self.status)
        yield from _journal(self.status["journal"])
        yield from _parts("source", _SOURCE, self.status["sources"])
        yield from _parts("sink", _SINK, self.status["sinks"])
        yield _latency(self.latencies)
        if cluster := self.status.get("cluster"):
            yield from _cluster(cluster)


def _family(name: str, help: str, *labels: str) -> CounterMetricFamily | GaugeMetricFamily:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"relay_{name}", help, labels=labels)


def _single(name: str, help: str, value: float, **labels: str) -> Metric:
    family = _family(name, help, *labels)
    family.add_metric(list(labels.values()), value)
    return family


def _daemon(status: dict[str, Any]) -> Iterator[Metric]:
    yield _single("build_info", "The running version.", 1, version=status["version"])
    yield _single("uptime_seconds", "Time since the start.", status["uptime"])
    yield _single("ready", "1 while /readyz answers 200.", not status["unready"])
    refused = bool(status["config"]["error"])
    yield _single("config_error", "1 while the config file is refused.", refused)


def _journal(journal: dict[str, Any]) -> Iterator[Metric]:
    for figure in _JOURNAL:
        yield _single(f"journal_{figure.name}", figure.help, journal[figure.field])
    yield _single("journal_paused", "1 while intake is paused.", journal["state"] == "paused")
    filling = bool(journal["warning"])
    yield _single("journal_filling", "1 while undelivered events nearly fill it.", filling)


def _parts(kind: str, figures: tuple[_Figure, ...], parts: dict[str, Any]) -> Iterator[Metric]:
    states = _family(f"{kind}_state", "1 for the current state, 0 for the others.", kind, "state")
    for name, part in parts.items():
        for state in get_args(State):
            states.add_metric([name, state], part["state"] == state)
    yield states
    for figure in figures:
        family = _family(f"{kind}_{figure.name}", figure.help, kind)
        for name, part in parts.items():
            if (value := part.get(figure.field)) is not None:
                family.add_metric([name], value)
        yield family


def _latency(latencies: Mapping[str, Histogram]) -> Metric:
    family = HistogramMetricFamily(
        "relay_sink_latency_seconds", "From receipt to acknowledgement.", labels=["sink"]
    )
    bounds = [*(str(float(bound)) for bound in LATENCY_BUCKETS), "+Inf"]
    for name, histogram in latencies.items():
        buckets = zip(bounds, accumulate(histogram.counts), strict=True)
        family.add_metric([name], list(buckets), histogram.sum)
    return family


def _cluster(cluster: dict[str, Any]) -> Iterator[Metric]:
    node, live = cluster["node"], cluster["state"] == "live"
    yield _single("cluster_connected", "1 while this node reaches the cluster.", live, node=node)
    yield _single("cluster_nodes", "Nodes that are alive.", len(cluster["nodes"]))
    yield _single("cluster_takeovers_total", "Sources taken over.", cluster["takeovers"])
    held = _family("cluster_source_held", "1 while any node holds the source.", "source")
    here = _family("cluster_source_held_here", "1 while this node holds the source.", "source")
    for source, holder in cluster["holders"].items():
        held.add_metric([source], holder is not None)
        here.add_metric([source], holder == node)
    yield from (held, here)
