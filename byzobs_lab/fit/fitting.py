"""The whole fit: find the noise, set the faulty readings aside, and repeat."""

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.errors import InputError, listed, located
from byzobs.scenario.model import Scenario
from byzobs_lab.fit.calibration import Calibration, calibrate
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


@dataclass(frozen=True)
class Doubt:
    """Why a sensor is distrusted."""

    kind: str  # "stuck", "biased", "noisy", "spiking"; or "offset" and "scatter", which last throughout
    share: float  # of its readings that were set aside
    first: int  # steps of the recording
    last: int
    size: float  # its usual error then, in its own units
    units: tuple[str, str] | None = None  # its own and the others', if it seems to read in another unit


@dataclass(frozen=True, eq=False)
class SensorFit:
    nodes: tuple[str, ...]  # more than one if they replay the same readings
    R: Floats  # one variance per channel
    offset: Floats
    sensitivity: Floats  # on top of the scenario's own
    accuracy: Floats
    relative_accuracy: Floats
    readings: int
    borrowed: bool  # it has too few sound readings, so R is that of the others
    doubt: Doubt | None


@dataclass(frozen=True, eq=False)
class Fit:
    Q: Floats
    Q_scale: float | None  # the factor on the scenario's Q; None if it gave none
    sensors: tuple[SensorFit, ...]
    rows_used: int
    told: Collection[str] = ()  # the keys that the user has set, and that stay as they are


def fit_noise(
    scenario: Scenario, on_progress: Callable[[int], None] = lambda passes: None, told: Collection[str] = ()
) -> Fit:
    """Find Q, and each sensor's R, calibration and accuracy, from the recording. Up to f sensors may be bad.

    A Q in the scenario keeps its shape and gets a new scale. Without one, each state gets its own variance.
    `on_progress` is called with the number of passes made over the readings. `told` names the keys from --set.
    """
    with located(scenario.origin):
        sample = sample_of(scenario)
        _require_variation(sample)
        calibration = calibrate(sample.series, sample.C)
        if "sensitivity" in told:
            calibration.sensitivity[:] = 1.0
        sample = replace(sample, y=calibration.applied(sample.y))
        given = scenario.plant.Q if scenario.plant.Q is not None and scenario.plant.Q.any() else None
        passes = itertools.count(1)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return replace(
                    _fit(sample, calibration, given, scenario, lambda: on_progress(next(passes))), told=told
                )
        except (FloatingPointError, np.linalg.LinAlgError):
            raise InputError(
                "the model cannot follow this recording, so no noise fits it. Check A, C and the columns, and "
                "give each sensor a range that leaves out impossible readings."
            ) from None


def _require_variation(sample: Sample) -> None:
    columns = (column[np.isfinite(column)] for column in sample.series.T)
    steps = sample.sheet.resolution
    if not any(
        len(values) >= MIN_READINGS and (np.diff(values, 2).any() or step)
        for values, step in zip(columns, steps, strict=True)
    ):
        nodes = listed(node for probe in sample.probes for node in probe.nodes)
        raise InputError(
            f"none of the sensors ({nodes}) has {MIN_READINGS} readings that vary, so there is no noise to "
            "measure. Check the columns, or record for longer."
        )


def _fit(
    sample: Sample, calibration: Calibration, given: Floats | None, scenario: Scenario, on_pass: Callable[[], None]
) -> Fit:
    present, f = np.isfinite(sample.y), scenario.f
    noise = first_guess(sample, np.eye(len(sample.A)) if given is None else given)
    # Until the wander is known, no sensor may look so good that the estimate follows it alone.
    used, least_R, wander = present, noise.R / 4, np.zeros(len(noise.R))
    for number in range(_MOST_ROUNDS):
        each_state = given is None and number > 0
        noise, evidence = most_likely(sample, noise, used, least_R, wander, each_state=each_state, on_pass=on_pass)
        units = np.maximum(evidence.uncertainty, 1e-6 * np.sqrt(noise.R))
        screening = screen(sample, noise, used, units, calibration.relative_accuracy, f)
        sound = _sound_readings(sample, screening)
        changed = (sound != used).sum(axis=(0, 1)) > _SAME_SHARE * present.sum(axis=(0, 1))
        floors = np.maximum(screening.least_R, noise.R / 1.3), np.maximum(least_R, noise.R / 1.3)
        if number and not changed.any() and np.allclose(*floors, rtol=0.15, atol=0):
            break
        used, least_R, wander = sound, screening.least_R, screening.wander
    # Fusion weighs the sensors by R alone, so there R must go on covering their slow errors.
    if screening.wander.any() and not scenario.fusion:
        # Slow errors were taken for noise so far. `accuracy` covers them, and R is only what averaging removes.
        fixed = np.where(
            screening.wander > 0, np.minimum(np.maximum(screening.white, screening.rounding), noise.R), noise.R
        )
        quick = most_likely(
            sample, noise, used, fixed, wander, each_state=given is None, most_R=fixed, on_pass=on_pass
        )[0]
        noise = replace(quick, offset=noise.offset)
    Q_scale = None if given is None else float(noise.Q.trace() / given.trace())
    return Fit(
        noise.Q, Q_scale, _sensor_fits(sample, calibration, noise, used, screening, units, f), sample.rows_used
    )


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
    sample: Sample,
    calibration: Calibration,
    noise: Noise,
    used: Bools,
    screening: Screening,
    units: Floats,
    f: int,
) -> tuple[SensorFit, ...]:
    counts = used.sum(axis=(0, 1))
    known = counts > 0
    R = np.where(known, noise.R, np.median((noise.R / units**2)[known]) * units**2)
    offsets = significant(noise.offset, R, counts) * known
    deviations = np.sqrt(R)

    def normal(sizes: Floats) -> Floats:
        return worst_sound(sizes / units, sample.probe_of_channel, f) * units

    centres = screening.centres
    usual = deviations + screening.accuracy + np.sqrt(12 * screening.rounding) + normal(np.abs(centres))
    # To correct so large an offset would calibrate a broken probe into trust.
    broken = np.abs(centres) > _FAR * usual
    scatter = deviations * (deviations > _FAR * normal(deviations))
    R = (
        np.where(broken, np.median((R / units**2)[known & ~broken]) * units**2, R)
        if (known & ~broken).any()
        else R
    )
    sensitivity = np.where(broken | ~known, 1.0, calibration.sensitivity)
    offsets = ~broken * (sensitivity * offsets + (1 - sensitivity) * calibration.centre)
    fits, last_step = [], int(sample.steps.max())
    for probe in sample.probes:
        own = probe.channels
        doubt = _doubt(sample, screening, own)
        if broken[own].any() and not (doubt and doubt.kind == "stuck"):
            worst = own.start + int(np.abs(centres * broken)[own].argmax())
            size = float(np.nanmedian(screening.errors[:, worst]) + centres[worst])
            doubt = Doubt("offset", 0.0, 0, last_step, size, calibration.units[worst])
        elif doubt is None and scatter[own].any():
            doubt = Doubt("scatter", 0.0, 0, last_step, float(scatter[own].max()))
        fits.append(
            SensorFit(
                nodes=probe.nodes,
                R=(R * sensitivity**2)[own],
                offset=probe.offset + offsets[own],
                sensitivity=sensitivity[own],
                accuracy=(
                    np.where(broken, np.median(screening.accuracy / units) * units, screening.accuracy)
                    * sensitivity
                )[own],
                relative_accuracy=calibration.relative_accuracy[own],
                readings=int(np.isfinite(sample.series[:, own]).any(axis=1).sum()),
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
    if kind == "stuck" and marked.sum() > readings[shares.argmax()] / 2:  # then it has no steady offset
        errors = errors + screening.centres[channel]
    # A running median blurs the edges of a fault, so they are taken from the readings themselves.
    clear = np.abs(errors) > 4 * np.sqrt(screening.white[channel])
    steps = steps[clear] if kind != "stuck" and clear.mean() > 0.5 else steps
    size = np.median(np.abs(errors)) * (-1 if kind == "biased" and np.median(errors) < 0 else 1)
    share = screening.faulty[:, channel].sum() / readings[shares.argmax()]
    return Doubt(kind, float(share), int(steps[0]), int(steps[-1]), float(size))
