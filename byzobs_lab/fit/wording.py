"""What a fit found, in words: for the terminal, and for the comments of the new scenario."""

from collections.abc import Iterable

import numpy as np

from byzobs.errors import listed
from byzobs.runlog.missing_keys import missing_key_warnings
from byzobs.scenario.model import Scenario
from byzobs.wording import counted, nodes_text
from byzobs_lab.fit.fitting import Doubt, Fit, SensorFit
from byzobs_lab.fit.reference import Calibrated

CALIBRATION_TEXT = (
    "The errors are RMS distances from the reference, and the second is on rows that the line has not seen. "
    "`accuracy` is three times that, so the bound covers the distance from the reference. Probes that later "
    "drift together show nothing, so calibrate again when the season changes."
)
WANDER_TEXT = (
    "The sensors drift apart and together again, by more than their noise. `accuracy` gives its usual size, "
    "so that the bound covers it and nodes do not take it for a fault."
)


def numbers(values: Iterable[float]) -> str:
    return listed((f"{value:.3g}" for value in values), 6)


def process_noise_text(fit: Fit) -> str:
    diagonal = numbers(np.diag(fit.Q))
    found = f"Q is {diagonal}" if len(fit.Q) == 1 else f"The diagonal of Q is {diagonal}"
    return f"{found} per step" + ("." if fit.Q_scale is None else f", which is {fit.Q_scale:.3g} times the old Q.")


def doubt_text(doubt: Doubt) -> str:
    size = f"{abs(doubt.size):.3g}"
    direction = "high" if doubt.size > 0 else "low"
    if doubt.kind == "offset":
        cure = "Check the sensor. If that is its true offset, set offset in the new scenario."
        if doubt.units:
            cure = f"It seems to read in {doubt.units[0]}, and the others in {doubt.units[1]}. Convert it first."
        return f"It read about {size} too {direction} throughout, and was not corrected. {cure}"
    if doubt.kind == "scatter":
        return f"It scattered by {size} throughout, far more than the others. R allows for that, but check it."
    symptom = {
        "stuck": f"It was stuck, and about {size} off",
        "biased": f"It read about {size} too {direction}",
        "noisy": f"It scattered by about {size}",
        "spiking": f"It had spikes of about {size}",
    }[doubt.kind]
    return (
        f"{symptom}, between steps {doubt.first:,} and {doubt.last:,}. "
        f"The fit left out {doubt.share:.0%} of its readings."
    )


def sensor_notes(sensor: SensorFit) -> list[str]:
    notes = [f"Distrusted. {doubt_text(sensor.doubt)}"] if sensor.doubt else []
    if sensor.borrowed:
        notes.append("It has too few sound readings, so R is that of the other sensors.")
    return notes


def sensor_rows(fit: Fit) -> list[tuple[str, ...]]:
    """Node, readings, R, its square root, offset, sensitivity, accuracy and trust."""
    return [
        (
            listed(sensor.nodes, 4),
            f"{sensor.readings:,}",
            numbers(sensor.R),
            numbers(np.sqrt(sensor.R)),
            numbers(sensor.offset),
            numbers(sensor.sensitivity),
            numbers(sensor.accuracy)
            + f" + {sensor.relative_accuracy.max():.0%}" * bool(sensor.relative_accuracy.any()),
            f"no: {sensor.doubt.kind}" if sensor.doubt else "too few readings" if sensor.borrowed else "yes",
        )
        for sensor in fit.sensors
    ]


def distrust_texts(fit: Fit) -> list[str]:
    doubted = ((sensor.nodes, sensor.doubt) for sensor in fit.sensors if sensor.doubt)
    return [f"Distrusted: {nodes_text(nodes)}. {doubt_text(doubt)}" for nodes, doubt in doubted]


def line_rows(calibration: Calibrated) -> list[tuple[str, ...]]:
    """Node, sensitivity, offset, and the error before and after."""
    return [
        (node, *(f"{value:.4g}" for value in line)) if line else (node, *"----")
        for node, line in calibration.lines.items()
    ]


def findings(fit: Fit, calibration: Calibrated | None) -> list[str]:
    paragraphs = distrust_texts(fit) or ["No sensor was distrusted."]
    if calibration:
        return [*paragraphs, CALIBRATION_TEXT]
    if any(sensor.accuracy.any() for sensor in fit.sensors):
        paragraphs.append(WANDER_TEXT)
    if any(sensor.offset.any() for sensor in fit.sensors):
        paragraphs.append("Offsets are relative to the other sensors. No recording shows an error that all share.")
    return paragraphs


def fit_warnings(scenario: Scenario, fit: Fit, calibration: Calibrated | None = None) -> list[str]:
    warnings = [
        f"{text} Or give it to `fit` with --set." for text in missing_key_warnings(scenario, only_angles=True)
    ]
    warnings += calibration.warnings if calibration else []
    faulty = [sensor for sensor in fit.sensors if sensor.doubt and sensor.doubt.share]
    if len(faulty) > scenario.f:
        warnings.append(
            f"{counted(len(faulty), 'sensor')} looked faulty, and f is {scenario.f}. Where many fail at once, "
            "the fit may blame the wrong ones. Raise f, or fit a part of the recording in which they work."
        )
    if borrowed := [node for sensor in fit.sensors if sensor.borrowed for node in sensor.nodes]:
        warnings.append(
            f"too few sound readings come from {nodes_text(borrowed)}, so R there is that of the others."
        )
    if with_gain := [node for sensor in scenario.sensors if sensor.gain is not None for node in sensor.nodes]:
        warnings.append(
            f"the gain of {nodes_text(with_gain)} is kept. Remove it to use the best gain for this noise."
        )
    return warnings
