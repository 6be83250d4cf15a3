"""Relays that share one config, with their NATS servers and their feed."""

import json
from collections import Counter, defaultdict
from contextlib import ExitStack

import nats.errors

from tests.cluster.feed import Feed
from tests.cluster.gate import Gate
from tests.support.brokers import NatsServer
from tests.support.nats import NatsReceiver
from tests.support.process import Relay
from tests.support.waiting import free_port, wait_for

STREAM = "EVENTS"


class Fleet(ExitStack):
    """Each node reaches NATS through two gates: `cluster_gate` for leases, and `sink_gate`."""

    def __init__(self, folder, sources, *, servers=1, lease=2):
        super().__init__()
        self.folder, self.sources, self.lease = folder, list(sources), lease
        self.nodes = {}
        self._size = servers

    def __enter__(self):
        try:
            self.feed = self._started(Feed())
            self.servers = [self._started(NatsServer(self.folder, c)) for c in self._configs()]
            self.ask(lambda js: js.add_stream(STREAM, num_replicas=self._size))
        except BaseException:
            self.close()
            raise
        return self

    def _configs(self):
        if self._size == 1:
            return [""]
        ports = [free_port() for _ in range(self._size)]
        routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports)
        return [f'cluster {{name: c, listen: "127.0.0.1:{p}", routes: [{routes}]}}' for p in ports]

    def _started(self, part):
        self.callback(lambda: part.kill())
        return part.start()

    def add(self, name, folder=None, sources=None):
        """A node that is not yet started."""
        ports = [server.port for server in self.servers]
        gates = self._started(Gate(ports)), self._started(Gate(ports))
        node = Relay(self.folder / (folder or name), {})
        node.name, (node.cluster_gate, node.sink_gate) = name, gates
        self.callback(node.kill)
        self.configure(node, sources or self.sources)
        self.nodes[folder or name] = node
        return node

    def configure(self, node, sources, **source_options):
        quickly = {"initial": "100ms", "max": "300ms"}
        source = {"type": "sse", "dedupe": "{n}", "headers": {"Node": node.name}, **source_options}
        cluster = {"node": node.name, "lease": self.lease, "replicas": self._size}
        sink = {"type": "nats", "jetstream": True, "retry": quickly}
        node.configure(
            {
                "cluster": {"url": node.cluster_gate.urls, **cluster},
                "sources": {
                    name: {"url": self.feed.url(name), "reconnect": quickly, **source}
                    for name in sources
                },
                "sinks": {"bus": {"url": node.sink_gate.urls, **sink}},
            }
        )

    def ask(self, question):
        """Put a question to a `NatsReceiver`, again and again while NATS elects a leader."""

        def answered():
            server = next(server for server in self.servers if server.process.poll() is None)
            receiver = NatsReceiver(server.url, None)
            jetstream = receiver.jetstream
            receiver.jetstream = lambda *args, **kwargs: jetstream(*args, timeout=1, **kwargs)
            try:
                return [question(receiver.start())]
            except (nats.errors.Error, OSError):
                return None
            finally:
                receiver.kill()

        return wait_for(answered)[0]

    def checkpoint(self, source):
        subject = f"$KV.relay.source.{source}"
        message = self.ask(lambda js: js.jetstream("get_last_msg", "KV_relay", subject))
        return json.loads(message.data)["checkpoint"]

    def leader(self):
        """The server that leads the bucket."""
        name = self.ask(lambda js: js.jetstream("stream_info", "KV_relay")).cluster.leader
        return next((server for server in self.servers if f"n{server.port}" == name), None)

    def events(self):
        return [json.loads(message.data) for message in self.ask(lambda js: js.stored(STREAM))]

    def holder(self, source):
        return self.nodes[wait_for(lambda: self.feed.readers(source), self.logs)[0]]

    def wait_spread(self, *names):
        """Until the sources are read by these nodes alone, evenly, and the nodes all say so."""

        def spread():
            readers = {source: self.feed.readers(source) for source in self.sources}
            if any(len(each) != 1 or each[0] not in names for each in readers.values()):
                return False
            holders = {source: node for source, (node,) in readers.items()}
            loads = [Counter(holders.values())[name] for name in names]
            if max(loads) - min(loads) > 1:
                return False
            reports = [self.nodes[name].wait_status(bool)["cluster"] for name in names]
            return all((r["state"], r["holders"]) == ("live", holders) for r in reports)

        wait_for(spread, self.logs)

    def wait_checkpoints(self):
        """Until each source has a shared cursor."""
        for source in self.sources:
            wait_for(lambda source=source: self.checkpoint(source)["cursor"], self.logs)

    def assert_each_event_once(self):
        """From each source's first event to one that was made after this call."""
        goal, numbers = self.feed.newest, defaultdict(list)

        def complete():
            numbers.clear()
            for event in self.events():
                if event["type"] == "message":
                    numbers[event["source"]].append(event["data"]["n"])
            return all(
                max(numbers[source], default=0) > goal
                and set(numbers[source]) >= set(range(min(numbers[source]), goal))
                for source in self.sources
            )

        wait_for(complete, lambda: f"every event up to {goal}: {dict(numbers)}\n{self.logs()}")
        for source in self.sources:
            assert len(set(numbers[source])) == len(numbers[source])

    def logs(self):
        return "\n".join(f"--- {name}\n{n.log}" for name, n in self.nodes.items() if n.process)
