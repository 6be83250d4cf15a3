import itertools
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from relay.cluster.placement import Move, Planner
from relay.cluster.records import Identity, Lease, Member, node_key, source_key
from relay.cluster.view import View

LEASE = 10


def identity(node, run="1"):
    return Identity(node, f"journal-{node}", run)


class World:
    """Nodes that see the same bucket, and renew on time unless they are `silent`."""

    def __init__(self):
        self.view, self.now, self.silent = View(), 0, set()
        self.view.caught_up(-LEASE)
        self._records, self._planners, self._revisions = {}, {}, itertools.count(1)

    def put(self, key, record):
        self._records[key] = record
        self.view.observe(key, record, next(self._revisions), self.now)

    def join(self, node, sources, condition="sound", run="1"):
        self.put(node_key(node), Member(identity(node, run), LEASE, frozenset(sources), condition))
        self._planners[node] = Planner(self.view, identity(node, run), LEASE)

    def hold(self, node, sources, **fields):
        for source in sources:
            self.put(source_key(source), Lease(identity(node), LEASE, **fields))

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            for key, record in self._records.items():
                if record.holder.node not in self.silent:
                    self.put(key, record)

    def plan(self, node):
        return self._planners[node].plan(self.now)


def pair(held, b_has="xyz", **fields):
    world = World()
    world.join("a", "xyz")
    world.join("b", b_has)
    world.hold("a", held, **fields)
    return world


def test_free_sources_are_dealt_out_evenly():
    world = pair(held="x")
    assert (world.plan("a").claims, world.plan("b").claims) == (["z"], ["y"])


def test_a_source_that_its_node_does_not_take_is_anyones_after_half_a_lease():
    world = pair(held="xz")
    assert world.plan("a").claims == []
    world.wait(LEASE // 2)
    assert world.plan("a").claims == ["y"]


def test_a_dead_nodes_sources_are_claimed_after_one_lease():
    world = pair(held="xyz")
    world.silent.add("a")
    world.wait(LEASE - 1)
    assert world.plan("b") == ([], None)
    world.wait(1)
    assert world.plan("b").claims == ["x", "y", "z"]


def test_a_restarted_node_claims_what_it_held_at_once():
    world = pair(held="xyz")
    world.join("a", "xyz", run="2")
    assert (world.plan("a").claims, world.plan("b").claims) == (["x", "y", "z"], [])


def test_a_source_moves_only_to_a_node_that_has_it_and_has_been_steady_for_a_lease():
    world = pair(held="xyz", b_has="y")
    world.wait(LEASE - 1)
    world.join("b", "y", run="2")
    world.wait(LEASE - 1)
    assert world.plan("a").move is None
    world.wait(1)
    assert world.plan("a").move == Move("y", "a", "b")
    world.silent.add("b")
    world.wait(7)
    assert world.plan("a").move is None


def test_a_pinned_source_stays():
    world = pair(held="xyz", pinned=True)
    world.wait(LEASE)
    assert world.plan("a").move is None


def test_a_broken_disk_gives_sources_away_and_a_full_journal_only_gets_none():
    for condition, move in (("broken", Move("x", "a", "b")), ("full", None)):
        world = pair(held="x")
        world.join("a", "xyz", condition)
        assert (world.plan("a").claims, world.plan("b").claims) == ([], ["y", "z"])
        world.hold("b", "yz")
        assert world.plan("a").move is None
        world.wait(LEASE)
        assert world.plan("a").move == move


@given(st.lists(st.sampled_from("abcd"), min_size=1, max_size=12))
def test_moves_end_in_an_even_spread_and_no_source_moves_twice(owners):
    world, holders = World(), {f"s{number}": node for number, node in enumerate(owners)}
    for node in "abcd":
        world.join(node, holders)
    for source, node in holders.items():
        world.hold(node, [source])
    world.wait(LEASE)
    moved = []
    while move := world.plan("a").move:
        assert move.source not in moved
        moved.append(move.source)
        world.hold(move.holder, [move.source], released=True, heir=move.heir)
        for node in "abcd":
            assert world.plan(node) == ([move.source] if node == move.heir else [], None)
        world.hold(move.heir, [move.source])
        holders[move.source] = move.heir
    loads = [Counter(holders.values())[node] for node in "abcd"]
    assert max(loads) - min(loads) <= 1
