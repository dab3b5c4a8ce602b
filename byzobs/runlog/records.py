"""What a run log holds."""

import msgspec
import numpy as np

from byzobs.arrays import Floats
from byzobs.faults import Fault
from byzobs.numerics.modes import Mode

LOG_VERSION = 1
APPLICATION_ID = 0x62797A6F  # "byzo"


class RunInfo(msgspec.Struct, frozen=True):
    """All that is needed to judge and show a run, so that a log stands alone."""

    name: str
    f: int
    adversaries: str
    filter: str
    fusion: bool
    states: tuple[str, ...]
    nodes: tuple[str, ...]
    edges: list[tuple[str, str]]
    positions: dict[str, tuple[float, float]]
    modes: tuple[Mode, ...]
    sources: list[list[str]]  # for each mode
    faults: tuple[Fault, ...]
    steps: int | None
    period_s: float
    dt: float | None
    tolerance: float | None
    has_truth: bool
    state_limit: float  # the run ends once a state passes this
    keep_steps: int | None
    warnings: list[str]
    scenario: str  # TOML, in discrete time, without a recording or an input that varies
    slowest_decay: float = 0.0  # the share of its error that the slowest observer keeps each step


class Row(msgspec.Struct, frozen=True, gc=False):
    """One step. The nodes are in the order of RunInfo.nodes; one that is down has NaN for an estimate."""

    step: int
    time: float  # seconds since 1970; only ever shown, never used to pace
    truth: bytes  # float64 a state; empty when there is none
    status: bytes  # a Status a node
    estimates: bytes  # float64, a row a node
    latency_s: float = 0.0  # over sockets: from the tick to the last report
    bounds: bytes = b""  # float64, like `estimates`, and NaN where unknown; empty with no noise
    conditions: bytes = b""  # a Condition of three bytes per node; empty in a log of version 1

    def true_state(self) -> Floats | None:
        return np.frombuffer(self.truth, "<f8") if self.truth else None

    def estimate_rows(self) -> Floats:
        return np.frombuffer(self.estimates, "<f8").reshape(len(self.status), -1)


class Timing(msgspec.Struct, frozen=True):
    steps_per_second: float = 0.0
    startup_seconds: float = 0.0
    missed_ticks: dict[str, int] = {}  # by node: reports that were due, and late or absent
