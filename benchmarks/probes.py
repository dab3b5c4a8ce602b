"""The network's one value on real logs of several probes, beside what a user might do in its place.

Each log goes through `fit` and `simulate` with no tuning. The logs are not part of the project, and are
looked for in a folder `shared` beside the checkout. Errors are the RMS distance from the log's reference.
"""

import csv
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from byzobs import simulate
from byzobs.terminal import print_table
from byzobs_lab.fit.fitting import fit_noise
from byzobs_lab.fit.habits import with_habits
from byzobs_lab.fit.probes import probes_scenario
from byzobs_lab.fit.saving import fitted
from byzobs_lab.fit.settings import read_settings

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
TARGETED = ("street", "intel")  # the logs whose reference is the mean of sound probes


class Figures(NamedTuple):
    value: float | None
    median: float | None
    calibrated_median: float | None
    gated_kalman: float | None
    worst_node: float | None  # the error of its `filtered`
    promised: float  # the share of steps with a bound
    within: float | None
    bound: float  # its median
    width: float | None  # that over the 99th percentile of the error
    named: list[str]


def logs(folder: Path, data: Path = DATA) -> Iterator[tuple[str, Path, list[str]]]:
    for path in sorted((data / "probes").glob("*.csv")):
        heading = path.read_text().partition("\n")[0].split(",")
        yield path.stem, path, [name for name in heading if name not in ("time", "reference")]
    with (data / "intel-lab" / "faults.csv").open() as file:
        heading, *rows = csv.reader(file)
    table = np.array([[cell or "nan" for cell in row] for row in rows], dtype=float)
    for faulty in (7, 9, 11):
        mote, fault = heading[faulty].split()
        readings = table[:, :7].copy()
        readings[:, heading.index(mote)] = table[:, faulty]
        reference = np.nanmean(np.delete(readings, heading.index(mote), axis=1), axis=1)
        names, path = [f"m{name}" for name in heading[:7]], folder / f"intel-{fault}.csv"
        np.savetxt(
            path, np.c_[readings, reference], "%.4f", ",", header=",".join([*names, "reference"]), comments=""
        )
        yield path.stem, path, names


def measure(path: Path, columns: list[str]) -> Figures:
    has_reference = "reference" in path.read_text().partition("\n")[0]
    scenario = probes_scenario(path, columns, 1, read_settings(["reference.value=reference"] * has_reference))
    scenario = with_habits(scenario)
    result = simulate(fitted(scenario, fit_noise(scenario)))
    scores, rows = result.summary.scores, slice(100, scenario.plant.recording.rows)
    bounds, named = result.value_bounds[rows, 0], sorted({each.node for each in result.summary.incidents})
    promised, bound = float(np.isfinite(bounds).mean()), float(np.nanmedian(bounds))
    if scores is None:
        return Figures(None, None, None, None, None, promised, None, bound, None, named)
    reference = np.vstack(list(scenario.plant.reference.blocks()))[rows]
    worst = np.sqrt(np.nanmean((result.filtered[rows, :, 0] - reference) ** 2, axis=0)).max()
    width = bound / np.nanpercentile(np.abs(result.value[rows] - reference), 99)
    errors = scores.value, scores.median, scores.calibrated_median, scores.gated_kalman, worst
    return Figures(*errors, promised, scores.within_bound, bound, width, named)


def main() -> None:
    logging.getLogger("byzobs").setLevel(logging.ERROR)
    if not DATA.exists():
        print("The logs are not beside the checkout, so there is nothing to measure.")
        return
    with tempfile.TemporaryDirectory() as folder:
        found = {name: measure(path, columns) for name, path, columns in logs(Path(folder))}
    forms = (*[".3g"] * 5, ".1%", ".1%", ".3g", ".2f")
    print_table(
        (
            "log",
            "ours",
            "median",
            "calibrated",
            "gated",
            "worst node",
            "promised",
            "within",
            "bound",
            "width",
            "named",
        ),
        [
            (
                name,
                *("-" if x is None else format(x, form) for x, form in zip(each, forms, strict=False)),
                " ".join(each.named),
            )
            for name, each in found.items()
        ],
    )
    ratios = [each.value / each.calibrated_median for name, each in found.items() if name.startswith(TARGETED)]
    print(
        f"On the street and Intel logs, ours has {min(ratios):.2f} to {max(ratios):.2f} times the calibrated "
        f"median's error, and {np.exp(np.log(ratios).mean()):.2f} as a geometric mean."
    )


if __name__ == "__main__":
    main()
