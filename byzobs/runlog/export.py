"""A run as CSV."""

import csv
import re
from typing import TextIO

from byzobs.arrays import relative_errors
from byzobs.runlog.reader import RunLog
from byzobs.wire.messages import STATUS_NAMES, Status


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""
    formula = name.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"-\d+", name)
    return f"'{name}" if formula else name


def write_csv(log: RunLog, stream: TextIO) -> None:
    """Floats are written with the digits that read back exactly. What is unknown is an empty cell."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["step", "node", "status", "error", *map(as_text, log.info.states)])
    names = [as_text(node) for node in log.info.nodes]
    blank = [""] * (1 + len(log.info.states))
    for row in log.rows():
        truth, estimates = row.true_state(), row.estimate_rows()
        errors = [""] * len(names) if truth is None else relative_errors(estimates, truth).tolist()
        if truth is not None:
            writer.writerow([row.step, "plant", "", 0.0, *truth.tolist()])
        writer.writerows(
            [row.step, name, STATUS_NAMES[status], *(blank if status == Status.DOWN else (error, *estimate))]
            for name, status, error, estimate in zip(names, row.status, errors, estimates.tolist(), strict=True)
        )
