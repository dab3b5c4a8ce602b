"""A disturbance is an input that only the plant knows: one more column of its B, switched on and off."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import PlantSpec
from byzobs.faults import PLANT_FAULTS, Fault
from byzobs.series import Series

_BLOCK_ROWS = 4096


def disturbed(spec: PlantSpec, faults: Iterable[Fault]) -> PlantSpec:
    """The plant with each disturbance's value added to x[k], at the steps k at which it is active."""
    disturbances = [fault for fault in faults if fault.kind in PLANT_FAULTS]
    if not disturbances:
        return spec
    B = np.column_stack([np.broadcast_to(fault.value_or_default(), len(spec.A)) for fault in disturbances])
    x0 = spec.x0 + B @ [fault.active(0) for fault in disturbances]
    known = None
    if spec.B is not None and spec.inputs is not None:
        B, known = np.hstack([spec.B, B]), spec.inputs
    D = None if spec.D is None else np.pad(spec.D, ((0, 0), (0, len(disturbances))))
    return replace(spec, x0=x0, B=B, D=D, inputs=Series.from_blocks(_inputs(known, disturbances), B.shape[1]))


def _inputs(known: Series | None, disturbances: list[Fault]) -> Iterator[Floats]:
    """The known inputs beside the switches, until the last change. From there a series holds its last row."""
    rows = max(known.rows if known else 1, *(fault.stop or fault.start for fault in disturbances))
    for first in range(0, rows, _BLOCK_ROWS):
        steps = range(first, min(first + _BLOCK_ROWS, rows))
        # u[k] moves x[k+1].
        switches = np.array([[fault.active(step + 1) for fault in disturbances] for step in steps], dtype=float)
        yield np.hstack([[known.held_row(step) for step in steps], switches]) if known else switches
