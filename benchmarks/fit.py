"""How near `fit` comes to the true noise, on simulated recordings of 5,000 rows in which one sensor is bad.

Run as `python -m benchmarks.fit`. Exits with 1 if a figure misses its target.
"""

import sys
from time import process_time

import numpy as np

from byzobs.arrays import Floats
from byzobs.scenario.model import Scenario
from byzobs.terminal import print_table, progress
from byzobs_lab.api import simulate
from byzobs_lab.fit.fitting import fit_noise
from byzobs_lab.fit.saving import fitted
from tests.fit.recordings import OSCILLATOR, TARGET, WALK, replaying, simulated, spoilt

R = np.array([0.04, 0.25, 0.1, 0.5, 0.05, 0.1])
BAD_SENSOR, SETTLED_STEP = 2, 200
MOST_OFF, MOST_ERROR = 1.5, 1.1
CASES = (
    ("random walk", WALK, "bias"),
    ("random walk", WALK, "noise"),
    ("position and speed", TARGET, "stuck"),
    ("position and speed", TARGET, "spikes"),
    ("oscillator", OSCILLATOR, "drift"),
)


def errors(scenario: Scenario, states: Floats) -> Floats:
    """The RMS of ‖x̂ − x‖ at each node."""
    estimates = simulate(scenario).estimates[SETTLED_STEP : len(states)]
    rms: Floats = np.sqrt(np.square(estimates - states[SETTLED_STEP:, None]).sum(axis=2).mean(axis=0))
    return rms


def main() -> int:
    rows, missed = [], False
    with progress("Recordings", len(CASES)) as advance:
        for seed, (name, model, fault) in enumerate(CASES):
            rng = np.random.default_rng(seed)
            states, readings = simulated(model, R, rng)
            readings[:, BAD_SENSOR] = spoilt(readings[:, BAD_SENSOR], fault, rng)
            guessed = replaying(model, readings, Q=100 * np.array(model["Q"]))
            start_s = process_time()
            fit = fit_noise(guessed)
            time_s = process_time() - start_s
            ratios = np.concatenate([sensor.R for sensor in fit.sensors]) / R, 100 * np.array([fit.Q_scale])
            R_off, Q_off = (float(np.maximum(ratio, 1 / ratio).max()) for ratio in ratios)
            best = errors(replaying(model, readings, R=R, Q=model["Q"]), states)
            error = float((errors(fitted(guessed, fit), states) / best).max())
            missed |= max(R_off, Q_off) > MOST_OFF or error > MOST_ERROR
            rows.append([name, fault, f"{R_off:.2f}", f"{Q_off:.2f}", f"{error:.3f}", f"{time_s:.1f}"])
            advance(seed + 1)
    targets = f"Worst R (≤ {MOST_OFF})", f"Q (≤ {MOST_OFF})", f"Worst node's error (≤ {MOST_ERROR})"
    print_table(("Plant", "Fault", *targets, "CPU seconds"), rows)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
