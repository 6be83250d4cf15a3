import pytest


@pytest.mark.parametrize("typed", ["ON", "NO", "0123", "2026-06-21", "1.10", "1e3", "700", "True"])
def test_text_stays_as_typed_where_text_is_expected(folder, typed):
    config = folder.load(
        source=f"symbols: {typed}\napi_key: {typed}", sink=f"room: {typed}\nlabels: {{a: {typed}}}"
    )
    source, sink = config.sources["in"].options, config.sinks["out"].options
    assert (source.symbols, source.api_key.get_secret_value()) == ([typed], typed)
    assert (sink.room, sink.labels) == (typed, {"a": typed})


def test_other_readings_serve_where_they_are_expected(folder, monkeypatch):
    monkeypatch.setenv("N", "2")
    options = folder.sink("loud: yes\nqos: ${N}\nport: ${N}\nversion: 5\nstart: Oldest")
    assert (options.loud, options.qos, options.port) == (True, 2, 2)
    assert (options.version, options.start) == ("5", "oldest")


def test_a_section_with_nothing_in_it_has_its_defaults(folder):
    config = folder.load(sink="labels:\nretry:", top="journal:\n  # max_size: 1GiB")
    assert (config.journal.max_size, config.sinks["out"].options.labels) == (2**30, {})


@pytest.mark.parametrize(
    ("typed", "problem"),
    [
        ("port: 70000", "port: must be less than or equal to 65535"),
        ("qos: 3", "qos: expected 0, 1 or 2"),
        ("loud: maybe", "loud: expected true or false"),
        ("room:", "room: expected text, but there is no value"),
        ("room: null", "room: expected text, but there is no value"),
        ("room: [a]", "room: expected text, not a list; if it is text, put it in quotes"),
        ("room: " + "1" * 41, "room: must have at most 40 characters"),
        ("from: []", "from: must not be empty"),
        ("batch: {sise: 2}", "batch.sise: unknown key; did you mean 'size'?"),
        ("sizes: {m: [1]}", "sizes.m: unknown key; expected 's' or 'l'"),
        ("batch: often", "batch: expected true or false or a mapping of key: value"),
        ("on_change: {paht: data.a}", "on_change.paht: unknown key; did you mean 'path'?"),
        ("retry: {token:hunter2}", "retry.token:…: unknown key; put a space after the colon"),
    ],
)
def test_a_wrong_value_gets_one_plain_message(folder, typed, problem):
    assert folder.report(sink=typed) == f"9: sinks.out.{problem}"


def test_a_validator_that_crashes_is_a_problem_and_not_a_traceback(folder):
    folder.plugin(
        "crash",
        """
        from pydantic import model_validator
        from relay import Sink, hookimpl

        class Crash(Sink):
            name = "crash"
            class Options(Sink.Options):
                @model_validator(mode="after")
                def check(self):
                    return {}["oops"]
            async def send(self, messages): ...

        @hookimpl
        def relay_sinks():
            return [Crash]
        """,
    )
    assert "Crash.Options raised KeyError: 'oops'" in folder.report(top="  b: {type: crash}")
