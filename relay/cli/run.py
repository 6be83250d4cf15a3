"""`relay run`."""

import signal
import sys
from pathlib import Path

import click

from relay.cli.config_option import config_option
from relay.config.locate import find_config

_EPILOG = """\b
SIGTERM or Ctrl-C lets the sinks drain and then exits; a second one cuts that short.
SIGHUP reloads the config, and so does saving it.

\b
Exit codes:
  0   stopped on request
  65  the journal is damaged, or from a newer relay
  74  the state directory is locked or cannot be written
  78  the config has errors, or a live node of the cluster has this name

\b
Example:
  relay run -c relay.yaml
"""


@click.command(epilog=_EPILOG)
@config_option
@click.pass_context
def run(context: click.Context, config_file: Path | None) -> None:
    """Run the daemon in the foreground."""
    # An early SIGHUP would kill the process: hold it until the daemon listens.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    from relay.daemon.process import run_daemon

    context.exit(run_daemon(find_config(config_file)))
