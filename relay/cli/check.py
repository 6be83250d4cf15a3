"""`relay check`."""

from pathlib import Path

import click

from relay.api.explain import excerpt
from relay.cli.config_option import config_option
from relay.config.loader import load_config
from relay.config.locate import find_config
from relay.config.model import Config


@click.command()
@config_option
def check(config_file: Path | None) -> None:
    """Check the config, without connecting to anything.

    Reports every problem with its line, and exits with 78 if there is one.

    \b
    Examples:
      relay check
      GOLD_KEY=x relay check -c /etc/relay/config.yaml
    """
    config = load_config(find_config(config_file))
    for warning in config.warnings:
        click.echo(f"warning: {excerpt(warning, 2000)}", err=True)
    click.echo(excerpt(f"{config.path} is valid"))
    rows = _summary(config)
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        click.echo(excerpt(f"  {label:{width}}  {text}"))


def _summary(config: Config) -> list[tuple[str, str]]:
    rows = []
    for name, source in config.sources.items():
        steps = (source.plugin.name, *(transform.plugin.name for transform in source.transforms))
        rows.append((f"source {name}", ", then ".join(steps)))
    for name, sink in config.sinks.items():
        origins = ", ".join(sink.options.from_ or ["every source"])
        rows.append((f"sink {name}", f"{sink.plugin.name}, from {origins}"))
    rows.append(("state", str(config.state_dir)))
    if http := config.http:
        host, port = http.address
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        access = "with a token" if http.token else "no token"
        rows.append(("http", f"{'https' if http.tls else 'http'}://{address}, {access}"))
    if cluster := config.cluster:
        rows.append(("cluster", f"node {cluster.node} in bucket {cluster.bucket}"))
    return rows
