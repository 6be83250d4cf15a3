import pytest
from msgspec.structs import replace

from relay.cluster.records import (
    Checkpoint,
    Identity,
    Lease,
    Member,
    bequest,
    decode,
    encode,
    name_of,
    source_key,
)
from relay.cluster.view import View

ME, OTHER = Identity("a", "mine", "1"), Identity("b", "theirs", "2")
HELD = Lease(OTHER, 10)


@pytest.fixture
def view():
    view = View()
    view.caught_up(0)
    return view


def expired(view, now):
    return view.has_expired(view["source.x"], now)


@pytest.mark.parametrize("their_wall_clock", [0, 10**15])
def test_a_lease_ends_its_own_length_after_it_was_seen(view, their_wall_clock):
    view.observe("source.x", Lease(OTHER, 30, taken=their_wall_clock), 5, now=100)
    assert (expired(view, 129.9), expired(view, 130)) == (False, True)


def test_only_a_newer_revision_restarts_the_count(view):
    view.observe("source.x", HELD, 5, now=100)
    view.observe("source.x", HELD, 6, now=102)
    view.observe("source.x", HELD, 6, now=104)
    view.observe("source.x", replace(HELD, released=True), 4, now=105)
    assert (expired(view, 111.9), expired(view, 112)) == (False, True)


def test_after_an_outage_the_holder_gets_time_to_renew(view):
    view.observe("source.x", HELD, 5, now=100)
    view.disconnected()
    assert not expired(view, 500)
    view.observe("source.x", HELD, 5, now=500)
    view.caught_up(500)
    assert (expired(view, 504.9), expired(view, 505)) == (False, True)


def test_a_bucket_that_was_made_anew_frees_no_lease_early(view):
    view.observe("source.x", HELD, 500, now=100)
    view.observe("source.y", HELD, 501, now=100)
    view.disconnected()
    view.observe("source.y", HELD, 1, now=101)
    view.caught_up(101)
    assert (view["source.x"].revision, view["source.y"].revision) == (0, 1)
    assert (expired(view, 109), expired(view, 110)) == (False, True)


def test_a_name_is_taken_at_once_only_from_an_earlier_run_on_the_same_journal(view):
    assert view.judge_name(ME, 100, had_it=False) == "write"
    view.observe("node.a", Member(Identity("a", "mine", "0"), 10), 1, now=100)
    assert view.judge_name(ME, 100, had_it=False) == "write"
    assert view.judge_name(ME, 100, had_it=True) == "wait", "a copy of the state directory"


def test_a_namesake_is_refused_once_it_is_seen_to_renew(view):
    rival = Member(Identity("a", "theirs", "2"), 10)
    view.observe("node.a", rival, 1, now=100)
    view.observe("node.a", rival, 2, now=100.1)
    assert view.judge_name(ME, 110, had_it=False) == "wait"
    assert view.judge_name(ME, 110.2, had_it=False) == "write"
    view.observe("node.a", rival, 3, now=102.5)
    assert view.judge_name(ME, 102.5, had_it=False) == "refuse"


def test_a_holder_that_died_before_its_first_checkpoint_leaves_the_start_of_a_gap():
    lease = Lease(OTHER, 10, taken=77)
    assert bequest(lease, ME).seen == 77
    assert bequest(replace(lease, checkpoint=Checkpoint(seen=99)), ME).seen == 99
    assert bequest(replace(lease, released=True), ME).seen is None


@pytest.mark.parametrize("value", [None, b"", b"[]", b"\xff", b'{"holder": 1}'])
def test_a_foreign_value_counts_as_none(value):
    assert decode("source.x", value) is None


def test_records_and_dotted_names_survive_the_bucket():
    assert decode("source.x", encode(HELD)) == HELD
    assert source_key("a..b.") == "source.a==b="
    assert name_of(source_key("a..b.")) == "a..b."
