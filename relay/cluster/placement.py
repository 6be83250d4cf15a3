"""Which node should run which source. Nodes with the same view come to the same answer."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from relay.cluster.records import Identity, Lease, Member, source_key
from relay.cluster.view import QUIET_AFTER, View

_FIRST_REFUSAL = 0.5
"""For this fraction of a lease, a free source is left to the node that should have it."""
_PREFERENCE = {"sound": 0, "full": 1, "broken": 2}


class Move(NamedTuple):
    source: str
    holder: str
    heir: str


class Plan(NamedTuple):
    claims: list[str]
    """The sources that this node should try to take."""
    move: Move | None
    """The one source, in the whole cluster, that should change hands."""


class Planner:
    def __init__(self, view: View, me: Identity, lease: float) -> None:
        self._view = view
        self._me = me
        self._lease = lease
        self._free_since: dict[str, float] = {}

    def plan(self, now: float) -> Plan:
        view, me = self._view, self._me
        if view.current_since is None:
            self._free_since.clear()
            return Plan([], None)
        live = [(m, e) for m, e in view.members() if not e.is_silent(now, QUIET_AFTER)]
        members = [member for member, _ in live]
        held = {name: lease for name, lease, e in view.leases() if not view.has_expired(e, now)}
        free = sorted({name for member in members for name in member.sources} - held.keys())
        self._free_since = {name: self._free_since.get(name, now) for name in free}
        load = Counter(lease.holder.node for lease in held.values())

        claims = [
            name
            for name, lease in held.items()
            if lease.holder.journal == me.journal and lease.holder != me  # before a restart
        ]
        for name in free:
            chosen = _choose(name, view[source_key(name)].lease, members, load)
            load[chosen] += 1
            if chosen == me.node or now >= self._free_since[name] + self._lease * _FIRST_REFUSAL:
                claims.append(name)
        # A node that keeps crashing, or a disk that fails for a moment, must not cause moves.
        steady = [m for m, e in live if now >= e.steady_since + self._lease]
        return Plan(claims, None if free else _best_move(held, steady, load))


def _choose(source: str, last: Lease | None, members: Iterable[Member], load: Counter[str]) -> str:
    def rank(member: Member) -> tuple[int, bool, int, bool, str]:
        node = member.holder.node
        is_heir = last is not None and last.heir == node
        had_it = last is not None and last.holder.node == node
        return _PREFERENCE[member.condition], not is_heir, load[node], not had_it, node

    return min((member for member in members if source in member.sources), key=rank).holder.node


def _best_move(held: dict[str, Lease], steady: list[Member], load: Counter[str]) -> Move | None:
    """Each move empties a broken node or narrows a difference of two, so moves come to an end."""
    conditions = {member.holder: member.condition for member in steady}
    heirs = sorted(
        (member for member in steady if member.condition == "sound"),
        key=lambda member: (load[member.holder.node], member.holder.node),
    )
    moves = []
    for source, lease in held.items():
        if lease.pinned or lease.holder not in conditions:
            continue
        heir = next((member.holder.node for member in heirs if source in member.sources), None)
        holder, broken = lease.holder.node, conditions[lease.holder] == "broken"
        if heir and (broken or load[holder] - load[heir] >= 2):
            moves.append((not broken, load[heir] - load[holder], Move(source, holder, heir)))
    return min(moves)[2] if moves else None
