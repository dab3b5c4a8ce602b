"""Public plants and recordings. Skipped where the reference folder is absent."""

import csv

import networkx as nx
import numpy as np
import pytest

from byzobs import load_scenario, make_scenario
from coordinator import run, simulate
from tests.support import shared

PLANT_COUNT = 20


def plant_row(wanted):
    with shared("data/plants/index.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == PLANT_COUNT
    return next(row for number, row in enumerate(rows) if wanted in (number, row["name"]))


def under_attack(row):
    folder = shared("data/plants")
    return make_scenario(
        str(folder / row["A"]),
        nx.complete_graph(range(1, 9)),
        [{"nodes": [1, 2, 3, 4], "C": str(folder / row["C"])}],
        f=1,
        faults=[{"nodes": [1], "kind": "constant", "value": 1000}],
        continuous=row["continuous"] == "true",
        dt=float(row["dt"]),
        steps=int(row["steps"]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", range(PLANT_COUNT))
def test_each_public_plant_is_tracked_under_attack(number):
    assert simulate(under_attack(plant_row(number)), history=False).summary.worst_error < 1e-6


@pytest.mark.slow
def test_the_b767_is_tracked_over_sockets_and_averaging_is_not():
    scenario = under_attack(plant_row("b767"))
    assert run(scenario, history=False).summary.worst_error < 1e-6
    assert simulate(scenario.varied(filter="mean"), history=False).summary.worst_error > 1e-6


@pytest.mark.slow
def test_displays_ride_out_the_dying_batteries_of_the_intel_lab():
    scenario = load_scenario(shared("cases/intel-lab.toml"))
    result = simulate(scenario)
    displays = result.estimates[201:, -3:]
    assert result.verdict == "unjudged"
    assert 15 < displays.min() < displays.max() < 31
    assert simulate(scenario.varied(filter="mean")).estimates[201:, -3:].max() > 50


@pytest.mark.slow
def test_the_two_area_grid_has_the_expected_rms_error():
    result = simulate(shared("cases/two-area-grid.toml"))
    errors = result.estimates[501:, result.regular] - result.truth[501:, None]
    assert np.sqrt((errors**2).sum(axis=2).mean()) == pytest.approx(0.048, rel=0.3)
