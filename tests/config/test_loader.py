import pytest

from relay.config.errors import ConfigError
from relay.config.loader import load_config
from relay.config.model import HttpSettings
from tests.config.configs import config_text


def test_a_whole_config(folder):
    config = folder.load(
        source="transforms: [Scale, {type: SCALE, by: 3}]",
        sink="from: in\nformat: RAW\nfile: out.txt",
        top="state_dir: ./state\nshutdown_timeout: 1m\njournal: {max_size: 10MB}\nx-any: ${UNSET}",
    )
    assert config.state_dir == folder.path / "state"
    assert (config.shutdown_timeout, config.journal.max_size, config.http) == (60, 10**7, None)
    assert [transform.options.by for transform in config.sources["in"].transforms] == [1, 3]
    sink = config.sinks["out"]
    assert (sink.plugin.name, sink.format.name, sink.options.from_) == ("room", "raw", ["in"])
    assert sink.options.file == folder.path / "out.txt"
    assert config.files == {folder.file}


def test_all_problems_come_together_in_the_order_of_the_file(folder):
    report = folder.report(
        source="api_key: ${RELAY_TEST_ABSENT}",
        sink="""
            rom: a
            from: [inn]
            port: many
            port: 2
            format: dta
            retry: {initial: soon}
        """,
        top="jornal: {}",
    )
    assert report.splitlines() == [
        "5: sources.in.api_key: the environment variable RELAY_TEST_ABSENT is not set; "
        "set it, or write ${RELAY_TEST_ABSENT:-default}",
        "9: sinks.out.rom: unknown key; did you mean 'room'?",
        "10: sinks.out.from[0]: there is no source named 'inn'; did you mean 'in'?",
        "11: sinks.out.port: expected a whole number",
        "12: sinks.out.port: duplicate key, first set on line 11; keep one",
        "13: sinks.out.format: there is no format named 'dta'; did you mean 'data'?",
        "14: sinks.out.retry.initial: expected a duration like 250ms, 30s, 5m, 24h or 7d",
        "15: jornal: unknown key; did you mean 'journal'?",
    ]


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("type: room", "type: rooom", "8: sinks.out.type: there is no sink named 'rooom'; did"),
        ("type: room", "type: feed", "(it is a source)"),
        ("type: room", "room: a", "7: sinks.out.type: a sink needs a type; choose from"),
        ("type: room", "Type: room", "8: sinks.out.Type: unknown key; did you mean 'type'?"),
        ("type: room", "type: door", "7: sinks.out.number: this key is required. The number on"),
        ("type: room", "type: room\n    format: ''", "there is no format named ''"),
        ("out:", "a/b:", "a name is up to 100"),
        ("out:\n    type", "type", "indented under a name"),
        ("out:\n    type", "- type", "6: sinks: expected a mapping of key: value, not a list"),
        ("type: feed", "type: feed\n    transforms: scal", "transforms: there is no transform"),
        ("type: feed", "type: feed\n    transforms: {type: scale, by: x}", "transforms.by: exp"),
        ("plugin_dirs: plugins", "plugin_dirs: [plugins, relay.yaml]", "Not a directory"),
        ("sources:", "state_dir: relay.yaml\nsources:", "is a file; name a folder"),
        ("sources:", "state_dir: ~no-such-user/x\nsources:", "no home folder"),
    ],
)
def test_one_mistake_gives_one_problem(folder, old, new, problem):
    (line,) = folder.report(config_text().replace(old, new)).splitlines()
    assert problem in line


@pytest.mark.parametrize("text", ["", "# soon\n", "---\n", "[]", "text", "sources:\nsinks: {}"])
def test_a_file_with_nothing_to_run_is_an_error(folder, text):
    assert "source" in folder.report(text)


def test_a_file_that_is_cut_off_before_its_first_sink_is_an_error(folder):
    text = config_text()
    for end in range(0, text.index("type: room") + len("type: roo"), 7):
        assert folder.error(text[:end]).problems


def test_a_missing_file_is_watched(tmp_path):
    with pytest.raises(ConfigError, match="No such file") as caught:
        load_config(tmp_path / "gone.yaml")
    assert caught.value.files == {tmp_path / "gone.yaml"}


def test_a_source_and_a_sink_may_share_a_name_that_looks_like_a_number(folder):
    text = config_text(sink="from: 700").replace(" in:", " 700:").replace(" out:", " 700:")
    assert folder.load(text).sinks["700"].options.from_ == ["700"]


def test_a_source_that_no_sink_takes_is_a_warning(folder):
    text = config_text(sink="from: in").replace("sources:", "sources:\n  idle: {type: feed}")
    assert "no sink takes from the source idle" in folder.load(text).warnings


def test_a_served_sink_turns_the_server_on(folder):
    assert folder.load(top="  page: {type: window}").http == HttpSettings()


@pytest.mark.parametrize("path", ["/", "/status", "/metrics", "/healthz", "/readyz", "/_relay/x"])
def test_a_served_sink_cannot_take_a_route_of_relay(folder, path):
    assert "relay itself serves" in folder.report(top=f"  page: {{type: window, path: {path}}}")


def test_two_served_sinks_cannot_share_a_path(folder):
    report = folder.report(top="  a: {type: window}\n  b: {type: window}")
    assert "sinks.b.path: the sink a serves /window" in report


def test_a_plugin_folder_that_is_not_there_yet_is_only_a_warning(folder):
    text = config_text().replace("plugin_dirs: plugins", "plugin_dirs: [plugins, gone]")
    assert "there is no folder" in folder.load(text).warnings[0]
