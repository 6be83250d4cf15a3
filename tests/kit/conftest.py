import os
import shlex
import subprocess
import sysconfig
import venv

import pytest

from tests.support import process


class Environment:
    """A new virtual environment that sees this one's libraries, and can reach no index."""

    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        self.bin = folder / "bin"
        [libraries] = folder.glob("lib/python*/site-packages")
        outer = sysconfig.get_path("purelib")
        (libraries / "outer.pth").write_text(f"import site; site.addsitedir({outer!r})\n")
        for command in ("relay", "pip", "pytest"):
            python = shlex.quote(str(self.bin / "python"))
            (self.bin / command).write_text(f'#!/bin/sh\nexec {python} -P -m {command} "$@"\n')
            (self.bin / command).chmod(0o755)
        self.variables = {
            **{name: text for name, text in os.environ.items() if not name.startswith("PIP_")},
            "PATH": f"{self.bin}{os.pathsep}{os.environ['PATH']}",
            "PIP_CONFIG_FILE": os.devnull,
            "PIP_DISABLE_PIP_VERSION_CHECK": "1",
            "PIP_NO_INDEX": "1",
            "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this backwards: 0 turns isolation off
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
            "no_proxy": "127.0.0.1",
        }

    def run(self, script, folder):
        """The output of shell commands, which must all succeed."""
        result = subprocess.run(
            ["sh", "-ec", script], cwd=folder, env=self.variables, capture_output=True, text=True
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout


@pytest.fixture
def environment(tmp_path, monkeypatch):
    """The `relay` fixture runs in it too."""
    made = Environment(tmp_path / "venv")
    monkeypatch.setattr(process, "COMMAND", str(made.bin / "relay"))
    return made
