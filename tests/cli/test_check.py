from pathlib import Path

from click.testing import CliRunner

from relay.cli import main
from tests.config.configs import Folder


def check(file):
    return CliRunner().invoke(main, ["check", "-c", str(file)])


def test_a_valid_config_is_summed_up_and_nothing_is_created(tmp_path):
    file = Folder(tmp_path).write(
        source="transforms: scale", top="state_dir: state\nhttp: {listen: 9000, token: t0ps3cret}"
    )
    result = check(file)
    assert result.exit_code == 0
    assert result.stdout.splitlines() == [
        f"{file} is valid",
        "  source in  feed, then scale",
        "  sink out   room, from every source",
        f"  state      {tmp_path}/state",
        "  http       http://127.0.0.1:9000, with a token",
    ]
    assert not (tmp_path / "state").exists()


def test_a_bad_config_gives_file_line_and_cause_and_exit_78(tmp_path):
    file = Folder(tmp_path).write(sink="rom: a")
    result = check(file)
    assert (result.exit_code, result.stdout) == (78, "")
    assert result.stderr == f"{file}:9: sinks.out.rom: unknown key; did you mean 'room'?\n"


def test_a_warning_does_not_fail_the_check(tmp_path):
    folder = Folder(tmp_path)
    broken = folder.plugin("broken", "1 / 0")
    result = check(folder.write())
    assert result.exit_code == 0
    assert f"warning: plugin {broken} failed to load: ZeroDivisionError" in result.stderr


def test_a_permission_error_names_the_fix(tmp_path, monkeypatch):
    def refuse(*_):  # file modes do not stop root, who may be running the tests
        raise PermissionError(13, "Permission denied")

    file = Folder(tmp_path).write()
    monkeypatch.setattr(Path, "open", refuse)
    result = check(file)
    assert result.exit_code == 78
    assert "chmod 644" in result.stderr
    assert "LoadCredential=" in result.stderr
