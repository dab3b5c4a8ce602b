"""Generated networks, and the sweep over random ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.errors import InputError
from byzobs.feasibility.design.generate import generate_scenario
from byzobs.feasibility.design.graphs import GROWN, RANDOM, Family, critical_sources
from byzobs.feasibility.design.sweep import sources_needed, sweep
from byzobs.feasibility.robustness import robustness
from byzobs.scenario.load import load_scenario
from byzobs.scenario.percolation import largest_r
from coordinator import simulate
from tests.support import byzobs, byzobs_json


@settings(max_examples=40)
@given(st.sampled_from(GROWN), st.integers(0, 3), st.integers(1, 80), st.integers(0, 99))
def test_grown_networks_are_always_guaranteed(model, f, extra, seed):
    scenario = generate_scenario(3 * f + 1 + extra, f=f, model=model, seed=seed)
    assert robustness(scenario) >= 3 * f + 1
    assert len(scenario.faulty) == f and scenario.tolerates(scenario.faulty)


@pytest.mark.slow
def test_the_command_writes_a_scenario_that_outlasts_its_liar(tmp_path):
    assert byzobs("generate", "--nodes", 30, "--out", tmp_path / "new.toml").returncode == 0
    scenario = load_scenario(tmp_path / "new.toml")
    assert scenario.network.edges() == generate_scenario(30).network.edges()
    assert byzobs_json("check", tmp_path / "new.toml")["verdict"] == "guaranteed"
    assert simulate(scenario).verdict == "tracking"
    assert simulate(replace(scenario, filter="mean")).verdict == "failed"


def test_attachment_grows_hubs():
    most = [np.diff(generate_scenario(2000, model=model).network.out_starts).max() for model in GROWN]
    assert most[1] > 3 * most[0]


@pytest.mark.parametrize("model", RANDOM)
def test_random_networks_have_the_mean_degree_asked_for(model):
    network = generate_scenario(2000, model=model, degree=60).network
    assert len(network.senders) / 2000 == pytest.approx(60, rel=0.03)
    assert len(network.positions) == (2000 if model == "geometric" else 0)
    assert len(generate_scenario(9, model=model, degree=8).network.senders) == 72


@pytest.mark.parametrize(
    "settings",
    [{"nodes": 4}, {"nodes": 10**7}, {"sources": 3}, {"degree": 3}, {"degree": float("nan")}, {"liars": 30}],
)
def test_senseless_settings_are_refused_by_name(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        generate_scenario(**{"nodes": 30} | settings)


@pytest.mark.parametrize("model", RANDOM)
def test_the_sweep_finds_the_least_number_of_sources(model):
    for seed in range(10):
        network, _ = Family(model, 60, 12).draw(0, np.random.default_rng(seed))
        needed = sources_needed(network, 3)
        assert largest_r(network, np.arange(60) < needed - 1) < 3
        assert needed == 60 or largest_r(network, np.arange(60) < needed) >= 3


def test_feasibility_sets_in_near_the_threshold():
    assert critical_sources(1000, 0.01, 2) == pytest.approx(5)
    result = sweep(Family("erdos-renyi", 4000, 24), 3, 9, 0, lambda done: None)
    assert 0.9 < result.sources_for(0.5) / result.threshold < 1.4


def test_the_command_plots(tmp_path):
    answer = byzobs_json("sweep", "--nodes", 60, "--trials", 20, "--out", tmp_path / "share.svg")
    assert answer["shares"][:4] == [0] * 4 and answer["shares"][-1] == 1
    assert "threshold" in (tmp_path / "share.svg").read_text()
