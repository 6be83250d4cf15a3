from relay.journal.dedupe import WINDOW, DedupeWindow, digest_of
from tests.support.journals import append, running_journal


def digest(number):
    return digest_of("feed", str(number))


def test_an_id_is_the_same_on_every_host_and_in_every_release():
    assert digest_of("gold", "42").hex() == "5346e1c15f040ce092c902f195ec0d06"
    assert digest_of("gold", "42") != digest_of("gold4", "2")


def test_the_window_holds_exactly_the_last_keys():
    window = DedupeWindow()
    assert all(window.add(digest(number)) for number in range(WINDOW + 5000))
    assert not any(window.add(digest(number)) for number in range(5000, WINDOW + 5000))
    assert window.add(digest(4999))


async def test_the_window_survives_a_restart_and_stays_bounded_on_disk(tmp_path):
    async with running_journal(tmp_path, retention=0, max_size="1MiB") as journal:
        state = await journal.source("feed", "up")
        for start in range(0, 2 * WINDOW, 10_000):
            append(journal, state, [b"%d" % n for n in range(start, start + 10_000)], dedupe=True)
            await journal.sync()
            assert not journal.paused
    assert (tmp_path / "journal.db").stat().st_size < 3_000_000
    async with running_journal(tmp_path) as journal:
        window = (await journal.source("feed", "up")).dedupe
        assert not window.add(digest(WINDOW))
        assert not window.add(digest(2 * WINDOW - 1))
        assert window.add(digest(WINDOW - 1))


async def test_another_upstream_gets_neither_the_cursor_nor_the_keys(tmp_path):
    async with running_journal(tmp_path) as journal:
        append(journal, await journal.source("feed", "one"), [b"1"], cursor="c", dedupe=True)
    async with running_journal(tmp_path) as journal:
        assert (await journal.source("feed", "one")).record.cursor == "c"
        assert (await journal.source("feed", "two")).record.cursor is None
    async with running_journal(tmp_path) as journal:
        state = await journal.source("feed", "two")
        assert state.record.cursor is None
        assert state.dedupe.add(digest(1))
