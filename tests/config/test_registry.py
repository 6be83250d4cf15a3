from concurrent.futures import ThreadPoolExecutor

import pytest

from relay.config.registry import Registry

MINE = """\
from relay import Sink, hookimpl

class Mine(Sink):
    name = "mine"
    class Options(Sink.Options):
        size: int = 1
    async def send(self, messages): ...

@hookimpl
def relay_sinks():
    return [Mine]
"""
USES_IT = "  second: {type: mine}"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("from relay", "import absent\nfrom relay", "No module named 'absent' (FILE:1)"),
        ("class Mine(Sink):", "class Mine(Sink)", "SyntaxError: expected ':' (FILE:3)"),
        ("@hookimpl", "raise SystemExit(3)\n@hookimpl", "SystemExit: 3 (FILE:9)"),
        ("return [Mine]", "return [Mien]", "NameError: name 'Mien' is not defined (FILE:11)"),
        ("relay_sinks", "relay_sink", "unknown hook relay_sink; did you mean 'relay_sinks'?"),
        ("@hookimpl\n", "", "defines relay_sinks without @hookimpl"),
        ("@hookimpl\ndef relay_sinks", "def other", "no `@hookimpl def relay_sinks()`"),
        ("def relay_sinks", "async def relay_sinks", "with a plain `def`"),
        ("relay_sinks", "relay_sources", "must return subclasses of relay.Source"),
        ("return [Mine]", "[Mine]", "must return subclasses of relay.Sink"),
        ('name = "mine"', "", "must give Mine a name"),
        ("def send", "def sned", "Mine must define send"),
        ("async def send", "def send", "Mine.send must be `async def`"),
        ("Options(Sink.Options)", "Options", "Mine.Options must extend Sink.Options"),
        ("size: int", "size: 'Absent'", "Mine.Options is not a valid model"),
        ("size: int", "type: int", "cannot have an option `type`"),
        ("    async", "    def __init__(self): ...\n    async", "take (self, options, context)"),
    ],
)
def test_a_broken_plugin_is_explained_and_stops_only_its_users(folder, old, new, cause):
    file = folder.plugin("mine", MINE.replace(old, new))
    cause = cause.replace("FILE", str(file))
    assert any(cause in line and str(file) in line for line in folder.load().warnings)
    assert cause in folder.report(top=USES_IT)


def test_a_name_clash_names_both_files(folder):
    first, second = folder.plugin("a", MINE), folder.plugin("b", MINE.replace('"mine"', '"MINE"'))
    assert any("each define" in line for line in folder.load().warnings)
    assert f"{first} and {second} each define a sink named 'mine'" in folder.report(top=USES_IT)


def test_a_reload_keeps_unchanged_classes_and_imports_changed_ones(folder):
    folder.plugin("mine", MINE)
    before = folder.load(top=USES_IT)
    with ThreadPoolExecutor() as pool:
        assert pool.submit(folder.load, top=USES_IT).result() == before
    folder.plugin("mine", MINE.replace("= 1", "= 2"))
    after = folder.load(top=USES_IT)
    assert after.sinks["second"].options.size == 2
    assert (after.sinks["out"], after.sources) == (before.sinks["out"], before.sources)


def test_a_plugin_may_share_code_and_take_a_standard_modules_name(folder):
    folder.plugin("_shared", "SIZE = 5")
    folder.plugin("test_mine", "raise RuntimeError")
    code = "import json\nfrom ._shared import SIZE\n" + MINE.replace("1", "json.loads(str(SIZE))")
    folder.plugin("json", code)
    config = folder.load(top=USES_IT)
    assert config.sinks["second"].options.size == 5
    assert not any("test_mine" in line for line in config.warnings)


def test_a_package_is_found_by_its_entry_point_even_after_a_broken_one(tmp_path, monkeypatch):
    (tmp_path / "packaged_sink.py").write_text(MINE)
    info = tmp_path / "packaged-1.2.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: packaged\nVersion: 1.2\n")
    (info / "entry_points.txt").write_text("[relay]\nbad = absent_module\ngood = packaged_sink\n")
    monkeypatch.syspath_prepend(tmp_path)
    registry = Registry()
    assert registry.find("sink", "Mine").origin == "packaged 1.2 (packaged_sink)"
    assert any("No module named 'absent_module'" in fault for fault in registry.survey()[1])
