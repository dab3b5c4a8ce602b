"""What `fit --coupled` costs on a large log, and what it does on the real motes of the Intel lab.

The motes' log is not part of the project, and is looked for in a folder `shared` beside the checkout. To judge
a real house, give the path of `energydata_complete.csv`, from the UCI data set "Appliances energy prediction".
"""

import logging
import sys
import tempfile
from pathlib import Path
from time import process_time

import numpy as np
import pandas

from benchmarks.probes import DATA
from byzobs import fit, simulate
from byzobs.terminal import print_table

PLACES, MOTE, TOO_HIGH = 30, "33", slice(5000, 6000)
ROOMS, HOUSE_ROWS, FAULTY_DAYS = ["T1", "T2", "T3", "T4", "T7", "T8", "T9"], 2016, (1500, 1750)


def ring(rows: int, path: Path) -> None:
    rng, x, log = np.random.default_rng(0), np.full(PLACES, 20.0), []
    for step in range(rows):
        outside = 10 + 5 * np.sin(step / 23)
        log.append([*x, outside])
        x = (
            x
            + 0.05 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x)
            + 0.01 * (outside - x)
            + rng.normal(0, 0.04, PLACES)
        )
    heading = ",".join([*(f"room {n}" for n in range(PLACES)), "outside"])
    np.savetxt(path, log, "%.2f", ",", header=heading, comments="")


def house(path: str) -> None:
    """It learns from ten days. Then one sensor at a time is 3 °C too high for a day."""
    sound = pandas.read_csv(path)[[*ROOMS, "T_out"]][:HOUSE_ROWS].round(2)
    for first in FAULTY_DAYS:
        for state, room in enumerate(ROOMS):
            log, day = sound.copy(), slice(first, first + 144)
            log.iloc[day, state] += 3
            result = simulate(fit(log, ROOMS, coupled=True, boundaries=["T_out"], until=1440))
            errors, bounds = result.value[day, state] - sound[room][day], result.value_bounds[day, state]
            print(
                f"{room} from row {first}: {(errors**2).mean() ** 0.5:.2f} RMS, bound {np.nanmedian(bounds):.1f}, "
                f"{(errors.abs() > bounds).sum()} steps outside, and named:",
                *(each.node for each in result.summary.incidents),
                flush=True,
            )


def main() -> None:
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (2_000, 20_000, 200_000):
            ring(rows, path := Path(folder) / f"{rows}.csv")
            start_s = process_time()
            fit(path, coupled=True, boundaries=["outside"])
            seconds[rows] = process_time() - start_s
    print_table(
        ("rows", "CPU seconds", "over a tenth of the rows"),
        [(f"{n:,}", f"{s:.1f}", f"{s / seconds[n // 10]:.1f}" if n > 2_000 else "-") for n, s in seconds.items()],
    )
    if DATA.exists():
        sound = pandas.read_csv(DATA / "intel-lab" / "temperature.csv")[:6500]
        log = sound.copy()
        log.iloc[TOO_HIGH, log.columns.get_loc(MOTE)] += 3
        result = simulate(fit(log, coupled=True, until=4500))
        state = result.states.index(MOTE)
        errors, bounds = (
            result.value[TOO_HIGH, state] - sound[MOTE][TOO_HIGH],
            result.value_bounds[TOO_HIGH, state],
        )
        named = [(each.node, each.first, each.last) for each in result.summary.incidents if each.kind != "dead"]
        print(f"Mote {MOTE} is {(errors**2).mean() ** 0.5:.2f} RMS off. Its bound: {np.nanmedian(bounds):.1f}.")
        print(f"Steps outside that bound: {(errors.abs() > bounds).sum()}. Named: {named}.")


if __name__ == "__main__":
    logging.getLogger("byzobs").setLevel(logging.ERROR)
    house(sys.argv[1]) if sys.argv[1:] else main()
