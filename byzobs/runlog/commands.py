"""The commands that read a run log."""

import logging
import sys
from pathlib import Path

import click

from byzobs.options import PATH
from byzobs.runlog.export import write_csv
from byzobs.runlog.reader import RunLog


@click.command()
@click.argument("run", type=PATH)
def export(run: Path) -> None:
    """Print the run log RUN as CSV: a row for each node at each step. The true state is node `plant`."""
    with RunLog(run) as log:
        for first, last in log.gaps():
            logging.getLogger("byzobs").warning(
                "steps %d to %d are a gap in the log, and have no rows.", first, last
            )
        write_csv(log, sys.stdout)
