"""The plant as a pure function of the step, and of the inputs that it has heard.

x[k+1] = A x[k] + B u[k] + w[k], and y_i[k] = C_i x[k] + D_i u[k] + offset_i + v_i[k].
"""

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import PlantSpec
from byzobs.data_sheet import DataSheet
from byzobs.inputs.ledger import Ledger
from byzobs.limits import MAX_AGE_STEPS
from plant_sim.probes import Probes
from plant_sim.simulator import Advance, open_simulator


class Plant:
    _step: int
    _x: Floats
    _probes: Probes | None
    _simulator: Advance | None

    def __init__(self, spec: PlantSpec) -> None:
        self._spec = spec
        self.ledger = Ledger(spec.owners)
        self._inputs = self.ledger if spec.owners else spec.inputs
        self.spans: dict[str, slice] = {}  # where each node's channels lie in `readings`
        rows: list[int] = []
        first_channels: list[int] = []
        for sensor in spec.sensors:
            self.spans[sensor.node] = slice(len(rows), len(rows) + sensor.channels)
            first_channels += [len(rows)] * sensor.channels
            rows += range(sensor.first_row, sensor.first_row + sensor.channels)
        self._rows = np.array(rows, dtype=int)
        if spec.R_root is not None:
            self._noise_mix = spec.R_root[self._rows]
            # Past a sensor's own channels the mix is zero, so any valid index serves.
            draws = np.array(first_channels, dtype=int)[:, None] + np.arange(spec.R_root.shape[1])
            self._noise_draws = np.minimum(draws, len(rows) - 1)
        self._rewind()

    def at(self, step: int) -> tuple[Floats | None, Floats]:
        """The true state, if there is one, and every node's reading side by side. NaN is a missing reading."""
        spec = self._spec
        if spec.recording is not None:
            return None, spec.recording.row(step) if step < spec.recording.rows else np.full(
                len(self._rows), np.nan
            )
        if step < self._step:
            self._rewind()
        if spec.owners and not self._step and step > MAX_AGE_STEPS:
            self._step = step  # it has joined a running network, and the earlier inputs are gone
        while self._step < step:
            self._advance()
        outputs = spec.C.dot(self._x)
        if spec.offset is not None:
            outputs += spec.offset
        if spec.D is not None and self._inputs is not None:
            outputs += spec.D @ self._applied(step)
        readings = outputs[self._rows]
        if spec.R_root is not None:
            readings += (self._noise_mix * self._sensor_noise[self._noise_draws]).sum(axis=1)
        return self._x, self._probes.report(step, readings) if self._probes else readings

    def _rewind(self) -> None:
        # Two streams, so that adding a sensor leaves the state's path as it was.
        self._process_rng, self._sensor_rng = np.random.default_rng(self._spec.seed).spawn(2)
        x0, self._simulator = open_simulator(self._spec) if self._spec.simulator else (self._spec.x0, None)
        self._step, self._x, sheet = 0, self._with_faults("disturbance", 0, x0), self._spec.sheet
        self._probes = None
        if sheet:
            self._probes = Probes(DataSheet.from_array(sheet.to_array()[:, self._rows]), self._spec.seed)
        self._draw_sensor_noise()

    def _advance(self) -> None:
        spec = self._spec
        if self._simulator:  # it is the whole truth, so no noise is added
            x = self._simulator(self._x, self._applied(self._step), self._step)
        else:
            x = spec.A.dot(self._x)
            if spec.B is not None and self._inputs is not None:
                x += spec.B @ self._applied(self._step)
            if spec.Q_root is not None:
                x += spec.Q_root @ self._process_rng.standard_normal(len(x))
        self._step += 1
        self._x = self._with_faults("disturbance", self._step, x)
        self._draw_sensor_noise()

    def _applied(self, step: int) -> Floats:
        return self._with_faults("actuator", step, self._inputs.held_row(step) if self._inputs else np.zeros(0))

    def _with_faults(self, kind: str, step: int, values: Floats) -> Floats:
        for fault in self._spec.faults:
            if fault.kind == kind and fault.active(step):
                values = values + fault.value_or_default()
        return values

    def _draw_sensor_noise(self) -> None:
        if self._spec.R_root is not None:
            self._sensor_noise = self._sensor_rng.standard_normal(len(self._rows))
