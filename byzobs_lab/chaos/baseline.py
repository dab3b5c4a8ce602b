"""What a scenario's fault-free run says about how to test it: for how long, and to what tolerance."""

from collections import deque
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from byzobs.arrays import relative_errors, state_size
from byzobs.errors import InputError
from byzobs.faults import Fault
from byzobs.feasibility.wear import Wear, survives
from byzobs.roles import plant_spec
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import Status
from byzobs_lab.chaos.judge import rows_to_the_end
from byzobs_lab.simulation import Simulation
from plant_sim.plant import Plant

_FAULT_WINDOW_STEPS = 60
_SLACK_STEPS = 40  # for losses and delays to pass through
_ENDLESS_STEPS = 500
_NOISE_MARGIN = 10.0


@dataclass(frozen=True)
class Baseline:
    base: Scenario  # in lock-step, with no faults, and with each campaign's length and tolerance
    first_fault_step: int  # past Algorithm 1, where the network is safe only if that goes undisturbed
    last_recovery_step: int  # by which every passing fault has ended
    noise_limit: float | None = None  # on the absolute error, where the tolerance was taken from the noise
    bound: float | None = None  # a typical one, by which disturbances are sized; None with no noise

    @property
    def guaranteed(self) -> bool:
        return self.first_fault_step == 0

    def with_faults(self, faults: tuple[Fault, ...], seed: int) -> Scenario:
        scenario = self.base.varied(faults=faults, run=replace(self.base.run, seed=seed))
        # A state's size is at least 1, so a limit within the tolerance cannot raise it.
        if self.noise_limit is None or self.noise_limit <= (scenario.tolerance or 0):
            return scenario
        # The tolerance is relative, and with this seed the state may end much nearer to 0 than in the survey.
        with np.errstate(all="ignore"):
            if scenario.inputs:  # they depend on the estimates, so the nodes must run too
                truth = deque(rows_to_the_end(scenario, Simulation(scenario), []), maxlen=1)[0].true_state()
            else:
                truth, _ = Plant(plant_spec(scenario)).at(scenario.run.steps or 0)
        assert truth is not None and scenario.tolerance is not None
        tolerance = float(np.fmax(scenario.tolerance, self.noise_limit / state_size(truth)))  # NaN on overflow
        return scenario.varied(run=replace(scenario.run, tolerance=tolerance))


def survey(scenario: Scenario) -> Baseline:
    steps = _ENDLESS_STEPS if scenario.run.steps is None else scenario.run.steps
    clean = scenario.varied(
        faults=(), run=replace(scenario.run, steps=steps, period_s=0.0, keep_steps=None, report_every=1)
    )
    # With healing, a slow observer starts from its quicker neighbours. Under a fault it may have to settle alone.
    errors, sizes, set_up_steps, last = _fault_free_run(replace(clean, healing=False), steps)
    tolerance, settling_steps = _tolerance(clean, errors)
    first = 0 if survives(scenario, Wear()) else set_up_steps + 1
    # A node that restarts must settle again, and under loss it takes longer.
    length = first + _FAULT_WINDOW_STEPS + 2 * settling_steps + set_up_steps + _SLACK_STEPS
    recording, inputs = clean.plant.recording, clean.plant.inputs
    if recording and recording.rows < length:
        raise InputError(
            f"{scenario.origin}: a campaign takes {length} steps, but the recording has only "
            f"{recording.rows} rows. Give a longer one, or remove it to test on the model."
        )
    if inputs and not clean.inputs and 1 < inputs.rows < length:
        clean = replace(clean, plant=replace(clean.plant, inputs=inputs.held_until(length)))
    base = clean.varied(run=replace(clean.run, steps=length, tolerance=tolerance))
    noise_limit = None
    if tolerance is not None and tolerance != clean.tolerance:
        noise_limit = tolerance * sizes[max(range(len(errors) // 2, len(errors)), key=errors.__getitem__)]
    return Baseline(base, first, first + _FAULT_WINDOW_STEPS, noise_limit, _typical_bound(last))


def _typical_bound(row: Row) -> float | None:
    bounds = np.frombuffer(row.bounds)
    known = bounds[np.isfinite(bounds) & (bounds > 0)]
    return float(np.median(known)) if len(known) else None


def _fault_free_run(clean: Scenario, steps: int) -> tuple[list[float], list[float], int, Row]:
    """Each step's worst error and state size, the step by which every node has its levels, and the last row."""
    simulation, limit = Simulation(clean), clean.plant.state_limit
    errors: list[float] = []
    sizes: list[float] = []
    set_up_steps, heard_levels = 0, b""
    for row in islice(simulation.rows(), min(steps, _ENDLESS_STEPS if not clean.has_truth else steps) + 1):
        latest = b"".join([actor.lfre.remembered_levels.tobytes() for actor in simulation.actors])
        if latest != heard_levels:
            set_up_steps, heard_levels = row.step, latest
        if (truth := row.true_state()) is not None:
            errors.append(float(relative_errors(row.estimate_rows(), truth).max()))
            sizes.append(float(state_size(truth)))
            if np.abs(truth).max() > limit:
                break
    if Status.WAITING in row.status:
        raise InputError(
            f"{clean.origin}: some nodes find no quorum even with no fault, so there is nothing to break. "
            "`byzobs check` says why."
        )
    return errors, sizes, set_up_steps, row


def _tolerance(clean: Scenario, errors: list[float]) -> tuple[float | None, int]:
    """The bound on a campaign's final error, and how many steps the fault-free run takes to stay within it."""
    if not errors:
        return None, 0
    tolerance = clean.tolerance
    if tolerance is None or (clean.plant.simulator and clean.run.tolerance is None):  # a mismatch is like noise
        tolerance = max(_NOISE_MARGIN * max(errors[len(errors) // 2 :]), tolerance or 0.0)
    if not errors[-1] <= tolerance:
        raise InputError(
            f"{clean.origin}: even with no fault the error is {errors[-1]:.2g} at the last step, if each "
            f"observer settles alone. That is above the tolerance of {tolerance:g}. "
            "Raise steps or tolerance under [run]."
        )
    return tolerance, max((step + 1 for step, error in enumerate(errors) if not error <= tolerance), default=0)
