"""`fit` for Python programs."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from byzobs.errors import InputError
from byzobs.scenario.model import Scenario
from byzobs.scenario.tables.recording import columns_of_numbers
from byzobs.terminal import warn
from byzobs_lab.fit.coupled import CoupledFit, coupled_warnings
from byzobs_lab.fit.job import Request, carry_out
from byzobs_lab.fit.saving import fitted
from byzobs_lab.fit.settings import settings_of
from byzobs_lab.fit.wording import distrust_texts, fit_warnings


def fit(
    table: Any,
    columns: Iterable[str | int] | None = None,
    *,
    f: int = 1,
    reference: str | int | None = None,
    until: object = None,
    coupled: bool = False,
    boundaries: Iterable[str | int] = (),
    inputs: Iterable[str | int] = (),
    **keys: Any,
) -> Scenario:
    """Find a model from a log, as `byzobs fit` does. What it distrusts or warns of goes to the logger `byzobs`.

    table: the path of a log, a DataFrame, or an array with one row per step. An array's columns count from 1.
    columns: the probes, or with `coupled` the places. By default, every column of numbers with no other role.
    f: how many sensors may be bad.
    reference: the column of a trusted instrument to calibrate against, or "file:column".
    until: learn only from the rows before this step or time.
    coupled: each column is another place, and the model of how they are coupled is found too.
    boundaries: columns that the places move towards, such as the outside air.
    inputs: columns that make places rise, such as heaters.
    keys: any key of [recording] or [[sensor]], such as wraps=360.

    Returns a Scenario that replays the whole log.
    Raises InputError for bad input. The message names the place and the cure.

    >>> from byzobs import fit, simulate
    >>> result = simulate(fit("examples/room-log.csv"))
    >>> [incident.node for incident in result.summary.incidents if incident.kind == "offset"]
    ['window']
    """
    if not isinstance(f, int | np.integer) or f < 0:
        raise InputError(f"f is {f!r}. Give the number of sensors that may be bad.")
    source = Path(table) if isinstance(table, str | os.PathLike) else table
    if not isinstance(source, Path) and not hasattr(source, "shape"):
        try:
            source = np.array(table, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError("table is no path, DataFrame or array of numbers. Give one of those.") from None
    settings, others, trusted = settings_of(keys), (_names(boundaries), _names(inputs)), _names(reference)
    request = Request(source, None, int(f), settings, next(iter(trusted), None), until, coupled, *others)
    if columns is not None:
        request = replace(request, columns=_names(columns))
    elif not request.is_scenario:
        taken = {*others[0], *others[1], *trusted}
        found = [name for name in columns_of_numbers(source, settings.recording) if name not in taken]
        request = replace(request, columns=found)
    outcome = carry_out(request)
    if isinstance(outcome, CoupledFit):
        warn(coupled_warnings(outcome))
        return outcome.scenario
    warn([*distrust_texts(outcome.found), *fit_warnings(outcome.given, outcome.found, outcome.calibration)])
    return fitted(outcome.given, outcome.found)


def _names(given: Any) -> list[str]:
    if given is None:
        return []
    return [str(each) for each in ([given] if isinstance(given, str | int | np.integer) else given)]
