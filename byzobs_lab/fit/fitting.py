"""The whole fit: find the noise, set the faulty readings aside, and repeat."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.errors import InputError, listed, located
from byzobs.scenario.model import Scenario
from byzobs_lab.fit.kalman import Noise
from byzobs_lab.fit.likelihood import first_guess, most_likely
from byzobs_lab.fit.offsets import significant
from byzobs_lab.fit.sample import MIN_READINGS, Sample, sample_of
from byzobs_lab.fit.screening import Screening, screen, worst_sound

_MOST_ROUNDS = 6
_SAME_SHARE = 0.005  # a round that changes the judgement of fewer of a channel's readings is the last
_DISTRUSTED_SHARE = 0.005  # fewer faulty readings than this are stray glitches
_LEAST_SOUND_SHARE = 0.05
_FAR = 5.0  # times what the (f+1)-th worst sensor shows
_MOST_RAISED_Q = 10.0


@dataclass(frozen=True)
class Doubt:
    """Why a sensor is distrusted."""

    kind: str  # "stuck", "biased", "noisy", "spiking"; or "offset" and "scatter", which last throughout
    share: float  # of its readings that were set aside
    first: int  # steps of the recording
    last: int
    size: float  # its usual error then, in its own units


@dataclass(frozen=True, eq=False)
class SensorFit:
    nodes: tuple[str, ...]  # more than one if they replay the same readings
    R: Floats  # one variance per channel
    offset: Floats
    readings: int
    wanders: bool  # slow disagreement with the others, and not white noise, decided R
    borrowed: bool  # it has too few sound readings, so R is that of the others
    doubt: Doubt | None


@dataclass(frozen=True, eq=False)
class Fit:
    Q: Floats
    Q_scale: float | None  # the factor on the scenario's Q; None if it gave none
    sensors: tuple[SensorFit, ...]
    rows_used: int


def fit_noise(scenario: Scenario, on_progress: Callable[[int], None] = lambda passes: None) -> Fit:
    """Find Q, and each sensor's R and offset, from the scenario's recording. Up to f sensors may be bad.

    A Q in the scenario keeps its shape and gets a new scale. Without one, each state gets its own variance.
    `on_progress` is called with the number of passes made over the readings.
    """
    with located(scenario.origin):
        sample = sample_of(scenario)
        _require_variation(sample)
        given = scenario.plant.Q if scenario.plant.Q is not None and scenario.plant.Q.any() else None
        passes = itertools.count(1)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return _fit(sample, given, scenario.f, lambda: on_progress(next(passes)))
        except (FloatingPointError, np.linalg.LinAlgError):
            raise InputError(
                "the model cannot follow this recording, so no noise fits it. Check A, C and the columns, and "
                "give each sensor a range that leaves out impossible readings."
            ) from None


def _require_variation(sample: Sample) -> None:
    columns = (column[np.isfinite(column)] for column in sample.series.T)
    if not any(len(values) >= MIN_READINGS and np.diff(values, 2).any() for values in columns):
        nodes = listed(node for probe in sample.probes for node in probe.nodes)
        raise InputError(
            f"none of the sensors ({nodes}) has {MIN_READINGS} readings that vary, so there is no noise to "
            "measure. Check the columns, or record for longer."
        )


def _fit(sample: Sample, given: Floats | None, f: int, on_pass: Callable[[], None]) -> Fit:
    present = np.isfinite(sample.y)
    noise = first_guess(sample, np.eye(len(sample.A)) if given is None else given)
    # Until the wander is known, no sensor may look so good that the estimate follows it alone.
    used, least_R, wander = present, noise.R / 4, np.zeros(len(noise.R))
    for number in range(_MOST_ROUNDS):
        each_state = given is None and number > 0
        noise, evidence = most_likely(sample, noise, used, least_R, wander, each_state=each_state, on_pass=on_pass)
        units = np.maximum(evidence.uncertainty, 1e-6 * np.sqrt(noise.R))
        screening = screen(sample, noise, used, units, f)
        sound = _sound_readings(sample, screening)
        changed = (sound != used).sum(axis=(0, 1)) > _SAME_SHARE * present.sum(axis=(0, 1))
        floors = np.maximum(screening.least_R, noise.R / 1.3), np.maximum(least_R, noise.R / 1.3)
        if number and not changed.any() and np.allclose(*floors, rtol=0.15, atol=0):
            break
        used, least_R, wander = sound, screening.least_R, screening.wander
    Q = noise.Q * _raised_for_wander(noise.R, screening)
    Q_scale = None if given is None else float(Q.trace() / given.trace())
    return Fit(Q, Q_scale, _sensor_fits(sample, noise, used, screening, units, f), sample.rows_used)


def _raised_for_wander(R: Floats, screening: Screening) -> float:
    """Averaging over time removes white noise, but not wander. So Q rises with R, or the observers would lag."""
    judged = screening.white > 0
    raised = np.where(screening.wander > 0, R / np.where(judged, screening.white, 1.0), 1.0)
    return float(np.clip(np.median(raised[judged]), 1.0, _MOST_RAISED_Q))


def _sound_readings(sample: Sample, screening: Screening) -> Bools:
    """A channel that is nearly always faulty is right only by chance, so all of it is set aside."""
    present = np.isfinite(sample.series)
    distrusted = screening.faulty.sum(axis=0) > _DISTRUSTED_SHARE * present.sum(axis=0)
    sound = present & ~screening.faulty & ~(screening.unchecked & distrusted)
    enough = sound.sum(axis=0) >= np.maximum(MIN_READINGS, _LEAST_SOUND_SHARE * present.sum(axis=0))
    if not enough.any():
        raise InputError("the sensors never agree with each other and the model. Check A, C and the columns.")
    return np.asarray(sound & enough).reshape(sample.y.shape)


def _sensor_fits(
    sample: Sample, noise: Noise, used: Bools, screening: Screening, units: Floats, f: int
) -> tuple[SensorFit, ...]:
    counts = used.sum(axis=(0, 1))
    known = counts > 0
    R = np.where(known, noise.R, np.median((noise.R / units**2)[known]) * units**2)
    offsets = significant(noise.offset, R, counts) * known
    deviations = np.sqrt(R)

    def normal(sizes: Floats) -> Floats:
        return worst_sound(sizes / units, sample.probe_of_channel, f) * units

    steady = {
        "scatter": deviations * (deviations > _FAR * normal(deviations)),
        "offset": offsets * (np.abs(offsets) > _FAR * (deviations + normal(np.abs(offsets)))),
    }
    fits = []
    for probe in sample.probes:
        own = probe.channels
        doubt = _doubt(sample, screening, own)
        for kind, sizes in steady.items():
            if doubt is None and sizes[own].any():
                doubt = Doubt(kind, 0.0, 0, int(sample.steps.max()), float(max(sizes[own], key=abs)))
        fits.append(
            SensorFit(
                nodes=probe.nodes,
                R=R[own],
                offset=probe.offset + offsets[own],
                readings=int(np.isfinite(sample.series[:, own]).any(axis=1).sum()),
                wanders=bool((known & (screening.wander > 0.5 * R))[own].any()),
                borrowed=not known[own].all(),
                doubt=doubt,
            )
        )
    return tuple(fits)


def _doubt(sample: Sample, screening: Screening, channels: slice) -> Doubt | None:
    """The commonest symptom of the sensor's worst channel."""
    readings = np.isfinite(sample.series[:, channels]).sum(axis=0)
    shares = screening.faulty[:, channels].sum(axis=0) / np.maximum(readings, 1 / _DISTRUSTED_SHARE)
    if shares.max() <= _DISTRUSTED_SHARE:
        return None
    channel = channels.start + int(shares.argmax())
    kind = max(screening.symptoms, key=lambda kind: int(screening.symptoms[kind][:, channel].sum()))
    marked = screening.symptoms[kind][:, channel]
    steps, errors = sample.steps.ravel()[marked], screening.errors[marked, channel]
    # A running median blurs the edges of a fault, so they are taken from the readings themselves.
    clear = np.abs(errors) > 4 * np.sqrt(screening.white[channel])
    steps = steps[clear] if kind != "stuck" and clear.mean() > 0.5 else steps
    size = np.median(np.abs(errors)) * (-1 if kind == "biased" and np.median(errors) < 0 else 1)
    share = screening.faulty[:, channel].sum() / readings[shares.argmax()]
    return Doubt(kind, float(share), int(steps[0]), int(steps[-1]), float(size))
