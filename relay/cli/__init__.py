"""The command line. The command NAME is the attribute NAME of the module NAME in this package."""

import os
import pkgutil
import signal
import sys
from importlib import import_module
from typing import Any

import click

from relay.api.explain import excerpt
from relay.config.errors import EXIT_CONFIG, ConfigError, suggest
from relay.daemon.control_client import ControlError

EXIT_UNAVAILABLE = 69

_EPILOG = """\b
Examples:
  relay demo                      watch a simulated feed go through relay
  relay init                      write a starter relay.yaml
  relay check && relay run        check the config, then run it
  relay status --watch            see whether data flows

\b
The config is -c FILE after the command, else $RELAY_CONFIG, ./relay.yaml
or /etc/relay/config.yaml.

\b
Shell completion:
  bash   eval "$(_RELAY_COMPLETE=bash_source relay)"
  zsh    eval "$(_RELAY_COMPLETE=zsh_source relay)"
  fish   _RELAY_COMPLETE=fish_source relay | source
"""


class _Commands(click.Group):
    """Imports a command when it is wanted, and turns expected failures into exit codes."""

    def _modules(self) -> list[str]:
        return sorted(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for name in self._modules() if self.get_command(ctx, name)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._modules():
            return None
        attribute = cmd_name.replace("-", "_")
        command = getattr(import_module(f"{__name__}.{attribute}"), attribute, None)
        return command if isinstance(command, click.Command) else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if not ctx.resilient_parsing and self.get_command(ctx, args[0]) is None:
            ctx.fail(f"there is no command {args[0]!r}{suggest(args[0], self.list_commands(ctx))}")
        return super().resolve_command(ctx, args)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing and args and args[0].startswith(("-c", "--config")):
            ctx.fail("-c goes after the command, as in: relay run -c FILE")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()
        except ConfigError as error:
            click.echo(str(error), err=True)
            ctx.exit(EXIT_CONFIG)
        except ControlError as error:
            click.echo(excerpt(str(error), 4000), err=True)
            ctx.exit(EXIT_UNAVAILABLE)
        except KeyboardInterrupt:
            ctx.exit(128 + signal.SIGINT)
        except BrokenPipeError:
            # Python flushes once more as it exits, and would complain there.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(128 + signal.SIGPIPE)


@click.group(
    "relay",
    cls=_Commands,
    epilog=_EPILOG,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(
    None, "-V", "--version", package_name="feed-relay", message="relay %(version)s"
)
def main() -> None:
    """A durable bridge from SSE and WebSocket feeds to MQTT, NATS, webhooks and SSE."""
