"""Is the model fit to estimate? Refusals for what cannot work, and warnings for what barely does."""

import numpy as np

from byzobs.arrays import Floats, norms
from byzobs.errors import InputError, listed
from byzobs.numerics.gain import error_covariance
from byzobs.numerics.observability import observability
from byzobs.scenario.model import Scenario, sensor_place

_ILL_CONDITIONED = 1e7
_LOOSE_SUBSPACE = 1e-5
_WEAK = 1e-4
_DISTINCT = 3e-4  # rounding scatters a defective eigenvalue less widely than this


def require_detectable(scenario: Scenario) -> None:
    """Refuse a plant that all the sensors together cannot estimate."""
    basis = scenario.basis
    unsourced = [j for j, mode in enumerate(basis.modes) if mode.unstable and not scenario.sources[j].any()]
    if not unsourced:
        return
    C = np.vstack([np.zeros((0, basis.states)), *(sensor.C for sensor in scenario.sensors)])
    together = observability(basis, C, scenario.rank_tolerance).source
    for mode in unsourced:
        if not together[mode]:
            moved = [scenario.plant.states[state] for state in basis.moved_states(mode)]
            raise InputError(
                f"the plant is undetectable: {basis.describe(mode)} does not die away, and all the sensors "
                f"together do not see all of it. Add a [[sensor]] that measures it; it moves {listed(moved, 6)}."
            )


def require_stable_gains(scenario: Scenario) -> None:
    for index, sensor in enumerate(scenario.sensors):
        if sensor.gain is not None:
            scenario.design_for(index)


def slowest_decay(scenario: Scenario) -> float:
    """The share of its error that the slowest observer, or a stable mode with no source, keeps per step."""
    modes = zip(scenario.basis.modes, scenario.sources, strict=True)
    unseen = [abs(complex(mode.real, mode.imag)) for mode, row in modes if not row.any() and not mode.unstable]
    return max([0.0, *unseen, *(design.radius for design in scenario.designs if len(design.F))])


def _source_deviations(scenario: Scenario, index: int) -> Floats:
    design, basis = scenario.designs[index], scenario.basis
    covariance = error_covariance(design, basis, scenario.plant.Q, scenario.sensors[index].R)
    deviations: Floats = (
        np.sqrt(np.abs(np.diag(covariance))) * design.observability.source[basis.mode_of_component]
    )
    return deviations


def numerical_warnings(scenario: Scenario) -> list[str]:
    """Sentences on where rounding or noise will limit the estimates."""
    basis = scenario.basis
    warnings = []
    condition = basis.condition()
    loosest = max((mode.subspace_error for mode in basis.modes if mode.unstable), default=0.0)
    if condition > _ILL_CONDITIONED or loosest > _LOOSE_SUBSPACE:
        floor = max(condition * 1e-15, loosest / 30)
        cause = (
            f"condition number {condition:.1e}" if condition > _ILL_CONDITIONED else "close, defective eigenvalues"
        )
        warnings.append(
            f"the modal basis is ill-conditioned ({cause}), so rounding alone may "
            f"leave relative errors near {floor:.0e}. Rescale the states, or raise tolerance under [run]."
        )
    if merged := [
        j for j, mode in enumerate(basis.modes) if mode.unstable and _is_merged(basis.M[mode.span, mode.span])
    ]:
        warnings.append(
            f"{listed(map(basis.describe, merged), 3)} joins different eigenvalues, because a basis that "
            "split them would be ill-conditioned. Only a sensor that sees all of them is a source for it."
        )
    for index, sensor in enumerate(scenario.sensors):
        if weak := _weak_modes(scenario, index):
            warnings.append(
                f"{sensor_place(index, sensor.nodes)} sees {listed(map(basis.describe, weak), 3)} so weakly "
                "that noise will swamp it. Measure it better, or raise rank_tolerance under [estimator] above "
                f"{scenario.observabilities[index].strength[weak].max():.1e} to take it from neighbours."
            )
    return warnings


def _is_merged(block: Floats) -> bool:
    eigenvalues = np.linalg.eigvals(block)
    return bool(np.ptp(eigenvalues.real) + np.ptp(np.abs(eigenvalues.imag)) > _DISTINCT)


def _weak_modes(scenario: Scenario, index: int) -> list[int]:
    basis, view = scenario.basis, scenario.observabilities[index]
    weak = view.strength < _WEAK
    sensor = scenario.sensors[index]
    if sensor.R is not None and scenario.has_truth:
        # Swamped: the noise on the estimate exceeds both the state and a hundred times the sensor's own noise.
        sensor_noise = np.sqrt(np.diag(sensor.R).max()) / max(np.abs(sensor.C).max(), 1e-300)
        bearable = max(float(norms(scenario.plant.x0)), 100 * sensor_noise)
        noise = _source_deviations(scenario, index) * np.linalg.norm(basis.T, axis=0)
        weak[basis.mode_of_component[noise > bearable]] = True
    return [j for j, mode in enumerate(basis.modes) if mode.unstable and view.source[j] and weak[j]]
