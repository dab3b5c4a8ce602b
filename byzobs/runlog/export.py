"""A run as CSV."""

import csv
import math
import re
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import TextIO

import numpy as np

from byzobs.arrays import relative_errors
from byzobs.errors import InputError
from byzobs.health import REASON_TEXTS, SENSOR_STATE_NAMES
from byzobs.runlog.batch import Batch
from byzobs.runlog.incidents import Incident
from byzobs.runlog.reader import RunLog
from byzobs.runlog.records import Row, RunInfo
from byzobs.runlog.summary import Summary
from byzobs.terminal import warn
from byzobs.wire.messages import STATUS_NAMES, Status

_FIRST_COLUMNS = ("step", "node", "status", "error")
_HEALTH_COLUMNS = ("reason", "sensor", "margin")
_FOLLOW_EVERY_S = 0.25


@dataclass(frozen=True)
class Extras:
    """The optional columns. They come after the states."""

    bounds: bool = False
    health: bool = False
    value: bool = False  # in place of all the rest: one row per step, with the network's value


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""
    formula = name.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"-\d+", name)
    return f"'{name}" if formula else name


def column_names(info: RunInfo | Summary, extras: Extras) -> list[str]:
    """All different. The fixed columns keep their names, and a state that has one of them gives way."""
    timed, health = ["time"] * (info.clock.step_s is not None), [*_HEALTH_COLUMNS] * extras.health
    fixed = {"step", *timed, "suspects"} if extras.value else {*_FIRST_COLUMNS, *timed, *health}
    taken = fixed | set(info.states)

    def unused(name: str) -> str:
        free = next(each for n in count(1) if (each := name if n == 1 else f"{name}_{n}") not in taken)
        taken.add(free)
        return free

    def cell(name: str) -> str:
        return name if as_text(name) == name else unused(as_text(name))

    states = [unused(f"state_{state}") if state in fixed else cell(state) for state in info.states]
    bounds = [unused(f"{state}_bound") for state in states] if extras.bounds or extras.value else []
    if extras.value:
        return ["step", *timed, *chain(*zip(states, bounds, strict=True)), "suspects"]
    return [*_FIRST_COLUMNS, *states, *timed, *bounds, *health]


def write_csv(
    path: Path, stream: TextIO, extras: Extras, last_steps: int | None = None, follow: bool = False
) -> None:
    """With `follow`, go on until the run ends. What is unknown is an empty cell."""
    writer = csv.writer(stream, lineterminator="\n")
    with RunLog(path) as log:
        info, run_id, span = log.info, log.run_id, log.span()
    start = span[1] - last_steps + 1 if span and last_steps is not None else 0
    if info.report_every > 1:
        warn(
            [f"the log is thinned: a running node has a row once per {info.report_every:,} steps, or on a change."]
        )
    writer.writerow(column_names(info, extras))
    previous = None
    while True:
        # Opened anew each time, since a writer that ends wants the log to itself.
        with RunLog(path) as log:
            if log.run_id != run_id:
                raise InputError(f"{path}: now holds another run. Start the export again.")
            running = log.state == "running"
            incidents = log.incidents(every=True) if extras.value else []
            for rows in log.batches(start):
                for row in rows:
                    if previous is not None and row.step - previous > info.report_every:
                        warn([f"steps {previous + 1} to {row.step - 1} are a gap in the log, and have no rows."])
                    previous = row.step
                batch = Batch(info, rows)
                writer.writerows(_value_lines(batch, incidents) if extras.value else _lines(batch, extras))
                start = rows[-1].step + 1
        stream.flush()
        if not (follow and running):
            return
        time.sleep(_FOLLOW_EVERY_S)


def _lines(batch: Batch, extras: Extras) -> Iterator[list[object]]:
    """Floats are written with the digits that read back exactly."""
    info, clock = batch.info, batch.info.clock
    names, blank = [as_text(node) for node in info.nodes], [""] * len(info.states)
    no_extras = blank * extras.bounds + [""] * len(_HEALTH_COLUMNS) * extras.health
    all_errors = relative_errors(batch.estimates, batch.truth[:, None])
    for number, row in enumerate(batch.rows):
        when = [] if clock.step_s is None else [clock.iso(row.step) or clock.elapsed_s(row.step)]
        if row.truth:
            yield [row.step, "plant", "", 0.0, *batch.truth[number].tolist(), *when, *no_extras]
        errors = all_errors[number].tolist() if row.truth else [""] * len(names)
        estimates, reported = batch.estimates[number].tolist(), batch.reported[number].tolist()
        for node, status in enumerate(row.status):
            start = row.step, names[node], STATUS_NAMES[status]
            if status == Status.DOWN:
                yield [*start, "", *blank, *when, *no_extras]
            elif reported[node]:
                bounds = _known(batch.bounds[number, node].tolist()) if extras.bounds else ()
                health = _health(row, node) if extras.health else ()
                yield [*start, errors[node], *estimates[node], *when, *bounds, *health]


def _value_lines(batch: Batch, incidents: Sequence[Incident]) -> Iterator[list[object]]:
    clock, steps = batch.info.clock, batch.steps.tolist()
    pairs = np.stack(batch.value(batch.info.f), axis=-1).reshape(len(steps), -1).tolist()
    for step, numbers, suspects in zip(steps, pairs, suspects_at(steps, incidents), strict=True):
        when = [] if clock.step_s is None else [clock.iso(step) or clock.elapsed_s(step)]
        yield [step, *when, *_known(numbers), as_text(suspects)]


def suspects_at(steps: Sequence[int], incidents: Sequence[Incident]) -> Iterator[str]:
    """For each of these rising steps, the nodes that have an incident then."""
    near = [each for each in incidents if each.first <= steps[-1] and (each.open or each.last >= steps[0])]
    for step in steps:
        during = (each.node for each in near if each.first <= step and (each.open or step <= each.last))
        yield ";".join(dict.fromkeys(during))


def _known(values: Sequence[float]) -> list[object]:
    return ["" if math.isnan(value) else value for value in values]


def _health(row: Row, node: int) -> Sequence[object]:
    if condition := row.condition(node):
        return REASON_TEXTS[condition.reason], SENSOR_STATE_NAMES[condition.sensor], condition.margin
    return [""] * len(_HEALTH_COLUMNS)
