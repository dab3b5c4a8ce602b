"""The commands that run on a sensor."""

import os
import re
import sys
from itertools import islice
from pathlib import Path

import click

from byzobs.options import PATH, json_option
from byzobs.signals import until_terminated
from byzobs.terminal import plain, print_json
from sensor_node.board import find_node
from sensor_node.outputs.client import estimates

_SECONDS = click.FloatRange(min=0, min_open=True, max=1e6)
_node_argument = click.argument("node", required=False)
_state_option = click.option("--state", type=PATH, help="The folder that the node was given as --state.")


def listen_address(_: click.Context, __: click.Parameter, text: str | None) -> tuple[str, int] | None:
    """[ADDRESS:]PORT, where a port alone stays on loopback."""
    if text is None:
        return None
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]:|([A-Za-z0-9][A-Za-z0-9.-]{0,62}):)?([0-9]{1,5})", text)
    if not match or not 0 < int(match[3]) < 65536:
        raise click.BadParameter("give a port, or an address and a port, as in 9464 or 0.0.0.0:9464.")
    return match[1] or match[2] or "127.0.0.1", int(match[3])


metrics_option = click.option(
    "--metrics",
    metavar="[ADDRESS:]PORT",
    callback=listen_address,
    help="Serve Prometheus metrics. A port alone listens on loopback.",
)


@click.command()
@click.argument("bundle", type=PATH)
@click.option(
    "--state",
    type=PATH,
    envvar="STATE_DIRECTORY",
    help="Folder for what the node saves, and for its local sockets. [default: BUNDLE/state]",
)
@metrics_option
def node(bundle: Path, state: Path | None, metrics: tuple[str, int] | None) -> None:
    """Run one node from its bundle, until the run ends."""
    with until_terminated():
        from byzobs.bundle.format import read_bundle, starting_line
        from sensor_node.runtime.start import serve_node

        own = read_bundle(bundle, "node")
        click.echo(plain(starting_line(own)), err=True)
        serve_node(own, state, metrics)


@click.command()
@_node_argument
@_state_option
@click.option("--count", type=click.IntRange(1, sys.maxsize), help="Stop after this many lines.")
@click.option("--timeout", "timeout_s", type=_SECONDS, help="Fail after this many seconds with no estimate.")
def watch(node: str | None, state: Path | None, count: int | None, timeout_s: float | None) -> None:
    """Print the estimates of a node on this machine, as one JSON line per step.

    NODE is the folder of its bundle, or its id on a board. A board with one node needs neither.
    """
    try:
        with until_terminated():
            for estimate in islice(estimates(node, state=state, timeout_s=timeout_s), count):
                print_json(estimate)
    except BrokenPipeError:  # the reader has had enough, and Python must not flush to it at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.command()
@_node_argument
@_state_option
@click.option(
    "--wait", "wait_s", type=_SECONDS, default=5.0, show_default=True, help="Seconds to listen to links."
)
@json_option
def doctor(node: str | None, state: Path | None, wait_s: float, as_json: bool) -> None:
    """Say what is wrong with a node on this machine, whether it runs or not. Exit code 1 if anything is.

    NODE is the folder of its bundle, or its id on a board. A board with one node needs neither.
    """
    from sensor_node.doctor import examine

    findings = examine(find_node(node, state), wait_s)
    for finding in findings:
        line = f"{'ok     ' if finding.ok else 'PROBLEM'} {finding.subject}: {finding.text}. {finding.cure}"
        click.echo(plain(line.replace("\n", " ").rstrip()), err=as_json)
    healthy = all(finding.ok for finding in findings)
    if as_json:
        print_json({"healthy": healthy, "findings": findings})
    sys.exit(0 if healthy else 1)
