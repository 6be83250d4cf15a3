"""The installed `relay` command, as a user runs it."""

import json
import os
import signal
import subprocess
import sysconfig
from pathlib import Path

import yaml

from relay.daemon.control_client import ControlError, ask
from tests.support.waiting import PATIENCE, wait_for

COMMAND = str(Path(sysconfig.get_path("scripts")) / "relay")


class Relay:
    """One config file, its state directory, and the daemon that runs on them."""

    def __init__(self, folder, config, env=None):
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self.state_dir = folder / "state"
        self.config_file = folder / "relay.yaml"
        self.env = {**os.environ, **(env or {})}
        self.process = None
        self.configure(config)

    def configure(self, config):
        """Replace the config, given as a mapping or YAML text, in one step as editors do."""
        if not isinstance(config, str):
            config = yaml.safe_dump(json.loads(json.dumps(config, default=str)), sort_keys=False)
        draft = self.folder / "relay.yaml.new"
        draft.write_text(f"state_dir: ./state\n{config}")
        draft.replace(self.config_file)

    def spawn(self, **popen):
        with (self.folder / "out").open("ab") as out, (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [COMMAND, "run", "-c", self.config_file],
                **{"stdout": out, "stderr": log, "env": self.env, **popen},
            )
        return self

    def start(self, **popen):
        self.spawn(**popen).wait_status(lambda status: True)
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0, self.log

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def output(self):
        return (self.folder / "out").read_text()

    def status(self):
        return ask(self.state_dir, "status")

    def wait_status(self, condition, timeout=PATIENCE):
        """The first status for which `condition` holds."""
        last = None

        def holds():
            nonlocal last
            assert self.process.poll() is None, self.log
            try:
                last = self.status()
            except ControlError:
                return False
            return condition(last)

        wait_for(holds, lambda: f"a status, last {last}\n{self.log}", timeout)
        return last

    def wait_live(self):
        return self.wait_status(
            lambda status: all(
                part["state"] == "live"
                for part in (*status["sources"].values(), *status["sinks"].values())
            )
        )

    def command(self, *words, input=""):
        """Run `relay WORDS -c FILE` to its end."""
        return subprocess.run(
            [COMMAND, *map(str, words), "-c", self.config_file],
            input=input,
            capture_output=True,
            text=True,
            env=self.env,
            timeout=PATIENCE,
        )
