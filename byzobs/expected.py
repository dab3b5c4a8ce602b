"""The errors that noise leaves in a healthy network, worked out from the scenario alone."""

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.numerics.error_growth import SCATTER, ErrorGrowth
from byzobs.numerics.gain import bias_gain, error_covariance
from byzobs.scenario.model import Scenario
from byzobs.scenario.percolation import medag_levels

_TYPICAL_SCATTER = 0.015  # a bound must allow for the worst that trimming does; this is the usual
_AVERAGED = 0.8  # of a source's variance. Averaging removes the sensors' noise, but not the plant's


def worst_source_covariance(scenario: Scenario) -> Floats | None:
    """Each component's variance at its noisiest source, with the sources' mean correlations."""
    if not scenario.noisy:
        return None
    covariances = _source_covariances(scenario)
    return _with_variances(
        covariances, np.max([np.zeros(scenario.basis.states), *map(np.diag, covariances)], axis=0)
    )


def worst_source_bias(scenario: Scenario) -> Floats | None:
    """[1, |x|] times this is the most by which the sound probes' slow errors move each component of z."""
    if not any(sensor.sheet for sensor in scenario.sensors):
        return None
    worst = np.zeros((1 + scenario.basis.states, scenario.basis.states))
    for sensor, design in zip(scenario.sensors, scenario.designs, strict=True):
        if sensor.sheet and len(design.F):
            tolerances = np.vstack(
                [sensor.sheet.least_tolerance, np.abs(sensor.C.T) * sensor.sheet.relative_accuracy]
            )
            own = design.observability.source[scenario.basis.mode_of_component]
            worst = np.maximum(worst, tolerances @ np.abs(bias_gain(design).T) * own)
    return worst


def expected_errors(scenario: Scenario) -> dict[str, float]:
    """The RMS of ‖x̂ − x‖ at each node under LFRE, once it has settled. Infinite where a node finds no quorum.

    It is exact for a node's own observer, and an estimate for the modes that come through trimming.
    """
    network, basis = scenario.network, scenario.basis
    growth = ErrorGrowth(basis, scenario.plant.Q, _typical_source_covariance(scenario), exact=False)
    patterns = {row.tobytes(): row for row in scenario.sources}
    pattern_of_mode = np.array([list(patterns).index(row.tobytes()) for row in scenario.sources])
    levels = np.array([medag_levels(network, row, 2 * scenario.f + 1) for row in patterns.values()]).T
    sensors = np.full(len(network), -1)
    sensors[[network.index[node] for node in scenario.sensor_index]] = list(scenario.sensor_index.values())
    # Nodes with one sensor and about the same levels have the same error.
    unit = 2 ** np.maximum(np.frexp(np.maximum(levels, 1))[1] - 4, 0)
    kinds, kind_of_node = np.unique(np.c_[sensors, -(-levels // unit) * unit], axis=0, return_inverse=True)
    errors = np.array([_error(scenario, growth, int(kind[0]), kind[1:][pattern_of_mode]) for kind in kinds])
    return dict(zip(network.names, errors[kind_of_node.ravel()].tolist(), strict=True))


def _error(scenario: Scenario, growth: ErrorGrowth, sensor: int, levels: Ints) -> float:
    basis = scenario.basis
    listened = levels > 0
    local = ~listened & (scenario.observabilities[sensor].covered if sensor >= 0 else False)
    unaided = ~listened & ~local
    if any(mode.unstable for mode, alone in zip(basis.modes, unaided, strict=True) if alone):
        return np.inf
    with np.errstate(all="ignore"):
        covariance = growth.covariance(np.maximum(levels, 0), np.zeros_like(levels), listened)
        covariance *= _AVERAGED
        covariance[np.diag_indices_from(covariance)] *= (1 + _TYPICAL_SCATTER) / (1 + SCATTER)
        if local.any():
            own = local[basis.mode_of_component]
            covariance += _observer_covariance(scenario, sensor) * np.outer(own, own)
        if unaided.any():
            covariance += growth.unaided_covariance(unaided)
        return float(np.sqrt(abs(np.sum(basis.T @ covariance * basis.T))))


def _observer_covariance(scenario: Scenario, sensor: int) -> Floats:
    return error_covariance(
        scenario.designs[sensor], scenario.basis, scenario.plant.Q, scenario.sensors[sensor].noise
    )


def _source_covariances(scenario: Scenario) -> list[Floats]:
    """For each sensor, on the modes for which it is a source."""
    sources = (view.source[scenario.basis.mode_of_component] for view in scenario.observabilities)
    return [_observer_covariance(scenario, sensor) * np.outer(own, own) for sensor, own in enumerate(sources)]


def _typical_source_covariance(scenario: Scenario) -> Floats:
    """Trimming drops the sources that are far off, so the median source sets a listener's error."""
    covariances = _source_covariances(scenario)
    if not covariances:
        return np.zeros_like(scenario.basis.M)
    variances = np.array([np.diag(covariance) for covariance in covariances])
    order = np.argsort(variances, axis=0)
    ranked = np.take_along_axis(variances, order, axis=0)
    counted = np.cumsum(np.array([len(sensor.nodes) for sensor in scenario.sensors])[order] * (ranked > 0), axis=0)
    middle = (2 * counted >= counted[-1]).argmax(axis=0)
    return _with_variances(covariances, ranked[middle, np.arange(len(middle))])


def _with_variances(covariances: list[Floats], variances: Floats) -> Floats:
    """The mean correlations of these covariances, scaled to the given variances."""
    total = np.zeros((len(variances),) * 2)
    for covariance in covariances:
        scale = np.sqrt(variances / np.maximum(np.diag(covariance), 1e-30 * variances + 1e-300))
        total += covariance * scale * scale[:, None]
    scale = np.sqrt(variances / np.maximum(np.diag(total), 1e-300))
    scaled: Floats = total * scale * scale[:, None]
    return scaled
