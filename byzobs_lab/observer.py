"""`Observer`, for a program that has the readings and wants no processes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError, suggestion
from byzobs.roles import require_runnable, shared_model
from byzobs.runlog.batch import RowArrays
from byzobs.runlog.findings import FindingStore
from byzobs.runlog.header import run_info
from byzobs.runlog.incidents import merge_findings
from byzobs.runlog.result import PathLike
from byzobs.scenario.load import as_scenario
from byzobs.scenario.model import Scenario
from byzobs.series import LiveSeries
from byzobs.wire.messages import STATUS_NAMES, Status
from byzobs_lab.simulation import Nodes


@dataclass(frozen=True, eq=False)
class Observation:
    step: int
    value: Floats  # one entry per state, from the readings up to and including this step's
    bound: Floats  # likewise; NaN where nothing is promised
    status: str  # "tracking" if 2f+1 nodes stand behind the value, or else "degraded" or "waiting"
    suspects: list[str]  # the nodes with an incident that still goes on
    input: Floats  # with [[input]] tables: this step's u, to apply until the next. NaN where it is not known


class Observer:
    """All the nodes of a scenario in this process, fed by the caller. Its plant and recording are not used.

    >>> from byzobs import Observer, make_scenario
    >>> sensors = [{"nodes": ["door", "desk", "shelf"], "C": 1, "R": 0.01}]
    >>> observer = Observer(make_scenario([[1]], "complete", sensors, f=1, Q=1e-4))
    >>> for _ in range(5):
    ...     now = observer.step({"door": 20.1, "desk": 85, "shelf": 19.9})
    >>> now.value.round(1), now.status, now.suspects
    (array([20.1]), 'tracking', ['desk'])
    """

    def __init__(self, scenario: Scenario | PathLike) -> None:
        loaded = as_scenario(scenario)
        require_runnable(loaded)
        self.sensors: tuple[str, ...] = tuple(loaded.sensor_index)
        self._info, self._scenario = run_info(loaded), loaded
        self._inputs = LiveSeries(loaded.plant.inputs) if loaded.plant.inputs and not loaded.inputs else None
        # The readings are the caller's, so they need not come from the model.
        model = shared_model(loaded)
        owners = tuple(msgspec.structs.replace(owner, sampled=False) for owner in loaded.owners)
        settings = msgspec.structs.replace(model.settings, exact_readings=False, owners=owners)
        self._nodes = Nodes(loaded, replace(model, settings=settings, inputs=self._inputs))
        self._findings, self._revisions, self._step = FindingStore(self._info), [0] * len(loaded.network), 0

    def step(self, readings: Mapping[Any, Any] | Sequence[Any], input: Any = None) -> Observation:
        """Take one step's readings: by node, or in the order of `sensors`. None and NaN are missing readings.

        `input` is this step's u. By default it is the scenario's, or the last one that was given. With
        [[input]] tables it stands in for the owners, and a driver's input must be given this way.
        """
        step, per_node = self._step, self._per_node(readings)
        planned, given = self._scenario.plant.inputs, None
        if input is not None:
            if planned is None:
                raise InputError("input was given, but the plant has none. Give the scenario B and an input.")
            given = _numbers("input", input, planned.width, finite=True)
            if self._inputs:
                self._inputs.set(step, given)
        with np.errstate(all="ignore"):
            announced = self._nodes.begin(step, given=given)
            row = self._nodes.step(step, None, per_node)
        self._step += 1
        for number, actor in enumerate(self._nodes.actors):
            if actor.lfre.revision != self._revisions[number]:
                self._revisions[number] = actor.lfre.revision
                self._findings.hear(actor.spec.name, actor.node.detail().findings)
        self._findings.note_absences(row)
        self._findings.take_changes()
        info = self._info
        value, bound = RowArrays(len(info.nodes), len(info.states), 1, [row]).value(info.f)
        promised = row.status.count(Status.TRACKING) > 2 * info.f and not (row.bounds and np.isnan(bound).all())
        waiting = Status.WAITING in row.status and Status.TRACKING not in row.status
        status = Status.TRACKING if promised else Status.WAITING if waiting else Status.DEGRADED
        incidents = merge_findings(info, self._findings.as_of(row))
        suspects = list(dict.fromkeys(incident.node for incident in incidents if incident.open))
        return Observation(step, value[0], bound[0], STATUS_NAMES[status], suspects, announced)

    def _per_node(self, readings: Any) -> list[Floats | None]:
        scenario = self._scenario
        if hasattr(readings, "items"):
            given = {str(name): reading for name, reading in readings.items()}
        elif hasattr(readings, "__len__") and len(readings) == len(self.sensors) and not isinstance(readings, str):
            given = dict(zip(self.sensors, readings, strict=True))
        else:
            raise InputError(f"readings must be a dict by node, or {len(self.sensors)} in the order of `sensors`.")
        per_node: list[Floats | None] = [None] * len(scenario.network)
        for name, reading in given.items():
            if name not in scenario.sensor_index:
                raise InputError(f"readings: no sensor is at node {name!r}. {suggestion(name, self.sensors)}")
            if reading is not None:
                channels = len(scenario.sensors[scenario.sensor_index[name]].C)
                per_node[scenario.network.index[name]] = _numbers(f"the reading of {name}", reading, channels)
        return per_node


def _numbers(what: str, given: Any, count: int, finite: bool = False) -> Floats:
    try:
        numbers = np.array(given, dtype=float).ravel()
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if len(numbers) != count or (finite and not np.isfinite(numbers).all()):
        raise InputError(f"{what} is {given!r}. Give {'a number' if count == 1 else f'{count} numbers'}.")
    return numbers
