"""The readings that a fit works on: stretches of the recording, with all that is known taken out."""

from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.data_sheet import DataSheet
from byzobs.errors import InputError
from byzobs.runlog.baselines import recorded_channels
from byzobs.scenario.model import Scenario, Sensor
from byzobs.series import Series

MAX_SIZE = 250  # states plus channels
MIN_READINGS = 30
_STRETCH_ROWS = 500
_MOST_ROWS = 20_000
_WORK = 3e9  # rows × (states + channels)³
_LARGEST_READING = 1e100  # its square must not overflow


@dataclass(frozen=True, eq=False)
class Probe:
    """One physical sensor. Nodes that replay the same readings share it."""

    nodes: tuple[str, ...]
    channels: slice  # of the sample
    offset: Floats  # as the scenario gives it
    sheet: DataSheet


@dataclass(frozen=True, eq=False)
class Sample:
    """y[stretch, step, channel] = C x + v, where x[k+1] = A x[k] + drive[k] + w. NaN is a missing reading."""

    A: Floats
    C: Floats
    y: Floats
    drive: Floats  # B u, for each stretch and step
    steps: Ints  # the step of the recording, for each stretch and step
    probes: tuple[Probe, ...]
    rows_used: int

    @property
    def probe_of_channel(self) -> Ints:
        return np.repeat(np.arange(len(self.probes)), [len(probe.offset) for probe in self.probes])

    @property
    def sheet(self) -> DataSheet:
        return DataSheet.from_array(np.hstack([probe.sheet.to_array() for probe in self.probes]))

    @property
    def series(self) -> Floats:
        """The stretches end to end: one row per step."""
        return self.y.reshape(-1, len(self.C))


def sample_of(scenario: Scenario) -> Sample:
    """The whole recording or, if it is long, stretches spread evenly over it."""
    plant = scenario.plant
    if plant.recording is None:
        raise InputError("there is no recording to fit. Add a [recording] table, or recording under [plant].")
    size = len(plant.A) + plant.recording.width
    if size > MAX_SIZE:
        raise InputError(
            f"the states and the recorded channels number {size:,} together, and fit takes at most "
            f"{MAX_SIZE}. Fit a part of the sensors at a time, or reduce the model."
        )
    rows = min(plant.recording.rows, scenario.run.steps or plant.recording.rows)
    steps = _stretches(plant.recording, rows, int(np.clip(_WORK / size**3, _STRETCH_ROWS, _MOST_ROWS)))
    recorded = np.where((steps < rows)[..., None], _rows(plant.recording, steps), np.nan)
    u = None if plant.inputs is None else _rows(plant.inputs, steps)
    drive = np.zeros((*steps.shape, len(plant.A))) if u is None or plant.B is None else u @ plant.B.T
    # A probe that several nodes replay is one witness. Counted twice, it would seem free of noise.
    distinct: dict[tuple[bytes, bytes], tuple[Sensor, Floats, list[str]]] = {}
    column = 0
    for sensor in scenario.sensors:
        for node in () if sensor.drivers else sensor.nodes:
            y = _explained_by_the_state(sensor, recorded[..., column : column + len(sensor.C)], u)
            y = _held(y, sheet.heartbeat) if (sheet := scenario.data_sheet(sensor)) else y
            distinct.setdefault((sensor.C.tobytes(), y.tobytes()), (sensor, y, []))[2].append(node)
            column += len(sensor.C)
    probes, first = [], 0
    for sensor, _, nodes in distinct.values():
        offset = np.zeros(len(sensor.C)) if sensor.offset is None else sensor.offset
        probes.append(
            Probe(
                tuple(nodes),
                slice(first, first := first + len(offset)),
                offset,
                sensor.sheet or DataSheet.blank(len(offset)),
            )
        )
    C = np.vstack([sensor.C for sensor, _, _ in distinct.values()])
    y = np.concatenate([y for _, y, _ in distinct.values()], axis=-1)
    y = np.where((steps < rows)[..., None], y, np.nan)
    sample = Sample(plant.A, C, y, drive, steps, tuple(probes), int((steps < rows).sum()))
    _unwrap(sample)
    return sample


def believed_rows(scenario: Scenario, rows: int) -> Floats:
    """The first rows of the recording, with NaN for what lies outside a sensor's range."""
    assert scenario.plant.recording is not None
    readings = scenario.plant.recording.first_rows(rows)
    for _, sensor, columns in recorded_channels(scenario):
        readings[:, columns] = _believed(sensor, readings[:, columns])
    return readings


def _held(y: Floats, heartbeat_steps: Floats) -> Floats:
    """With each silence filled, up to the heartbeat, as a node fills it."""
    steps = np.arange(y.shape[1])[:, None]
    latest = np.maximum.accumulate(np.isfinite(y) * steps, axis=1)
    return np.where(steps - latest <= heartbeat_steps, np.take_along_axis(y, latest, axis=1), np.nan)


def _unwrap(sample: Sample) -> None:
    """In place. Each angle is taken on the same turn as the mean direction of the probes that read it."""
    wraps = sample.sheet.wraps
    for channel in np.flatnonzero(wraps):
        alike, size = (sample.C[channel] == sample.C).all(axis=1) & (wraps == wraps[channel]), wraps[channel]
        if channel == alike.argmax():
            directions = np.exp(2j * np.pi * np.nan_to_num(sample.y[..., alike]) / size) * np.isfinite(
                sample.y[..., alike]
            )
            path = np.unwrap(np.angle(directions.sum(axis=-1)), axis=1)[..., None] * size / (2 * np.pi)
            sample.y[..., alike] += size * np.round((path - sample.y[..., alike]) / size)


def _stretches(recording: Series, rows: int, most_rows: int) -> Ints:
    """Steps, one row per stretch. Sparse readings get longer stretches, since each starts from no knowledge."""
    filled = np.concatenate([np.isfinite(block).any(axis=1) for block in recording.blocks()])[:rows]
    if filled.sum() < MIN_READINGS:
        raise InputError(
            f"only {filled.sum()} rows of the recording hold a reading, and a fit needs at least "
            f"{MIN_READINGS}. Record for longer; some thousands of rows are best."
        )
    longest = min(_STRETCH_ROWS / filled.mean(), 10 * _STRETCH_ROWS, most_rows)
    length = int(np.ceil(rows / np.ceil(rows / longest)))
    starts = np.arange(0, rows, length)
    starts = starts[np.logical_or.reduceat(filled, starts)]
    count = min(len(starts), -(-most_rows // length))
    steps: Ints = starts[np.linspace(0, len(starts) - 1, count).round().astype(int), None] + np.arange(length)
    return steps


def _rows(series: Series, steps: Ints) -> Floats:
    rows = [series.held_row(step).copy() for step in steps.ravel().tolist()]
    return np.reshape(rows, (*steps.shape, series.width))


def _believed(sensor: Sensor, y: Floats) -> Floats:
    believed = np.abs(y) < _LARGEST_READING
    if sensor.range is not None:
        believed &= (y >= sensor.range[:, 0]) & (y <= sensor.range[:, 1])
    return np.where(believed, y, np.nan)


def _explained_by_the_state(sensor: Sensor, y: Floats, u: Floats | None) -> Floats:
    y = _believed(sensor, y)
    if sensor.D is not None and u is not None:
        y = y - u @ sensor.D.T
    return y - (0.0 if sensor.offset is None else sensor.offset)
