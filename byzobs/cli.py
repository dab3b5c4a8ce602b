"""The `byzobs` command. It imports only the subcommand that is called, which keeps a node small."""

import codecs
import importlib
import io
import logging
import os
import sys
from typing import Any

import click

from byzobs.errors import InputError, RunError
from byzobs.terminal import plain, print_json

# name: (where the click command lives, its line in --help)
_COMMANDS = {
    "init": ("byzobs.scenario.commands:init", "Write a commented scenario to start from."),
    "fit": ("byzobs_lab.fit.commands:fit", "Find the noise and the offsets from a recording."),
    "check": ("byzobs.feasibility.commands:check", "Tell whether the network tolerates f liars."),
    "repair": ("byzobs.feasibility.design.commands:repair", "Add the links or sensors that a guarantee needs."),
    "prove": ("byzobs_lab.impossibility:prove", "Run the impossibility proof on a pair cut."),
    "generate": ("byzobs.feasibility.design.commands:generate", "Write a scenario with a generated network."),
    "sweep": ("byzobs.feasibility.design.commands:sweep", "Plot how many random networks are feasible."),
    "run": ("coordinator.commands:run", "Run the network over real sockets."),
    "simulate": ("byzobs_lab.commands:simulate", "Run the same nodes in one process."),
    "demo": ("byzobs_lab.demo:demo", "Show one attack against averaging and against LFRE."),
    "chaos": ("byzobs_lab.chaos.commands:chaos", "Run campaigns of random faults, and judge them."),
    "export": ("byzobs.runlog.commands:export", "Print a run as CSV."),
    "report": ("byzobs.report.commands:report", "Write a run as one offline page."),
    "live": ("byzobs.report.commands:live", "Serve a page that follows a run."),
    "provision": ("deploy.commands:provision", "Write a bundle for each process."),
    "compose": ("deploy.containers.commands:compose", "Write a Compose file or a Swarm stack."),
    "fleet": ("deploy.fleet.commands:fleet", "Install and manage boards over SSH."),
    "node": ("sensor_node.commands:node", "Run one node from its bundle."),
    "plant": ("plant_sim.commands:plant", "Run the plant from its bundle."),
    "coordinate": ("coordinator.commands:coordinate", "Tick and log from the coordinator's bundle."),
    "inject": ("coordinator.control.commands:inject", "Start or end a fault in a running network."),
    "status": ("coordinator.control.commands:status", "Show every node and link of a running network."),
    "watch": ("sensor_node.commands:watch", "Print a node's estimates as JSON lines."),
    "doctor": ("sensor_node.commands:doctor", "Say what is wrong with a node."),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, _, attribute = _COMMANDS[cmd_name][0].partition(":")
        command: click.Command = getattr(importlib.import_module(module), attribute)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        wants_json = "--json" in ctx.args
        try:
            return super().invoke(ctx)
        except (InputError, RunError) as error:
            click.echo(plain(str(error)), err=True)
            if wants_json:
                print_json({"error": str(error)})
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = ("Warning: " if record.levelno >= logging.WARNING else "") + (self.name or "")
        # sys.stderr is looked up each time, because a progress bar swaps it.
        print(prefix + plain(record.getMessage()), file=sys.stderr, flush=True)


def log_to_standard_error(speaker: str = "") -> None:
    """`speaker` starts each line, for processes that share one terminal."""
    logger = logging.getLogger("byzobs")
    logger.handlers = [_StandardError()]
    logger.handlers[0].name = speaker
    logger.setLevel(logging.INFO)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="byzobs")
def main() -> None:
    """Every honest sensor learns the whole state of a linear plant, while some neighbours lie."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # In a bare C locale a name such as "café" would otherwise end the command.
        ascii_only = codecs.lookup(sys.stdout.encoding).name == "ascii"
        sys.stdout.reconfigure(encoding="utf-8" if ascii_only else None, errors="backslashreplace")
    log_to_standard_error()


# Set before numpy loads. The matrices are small and the processes many, so BLAS threads only cost.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
