"""Repair reaches the guarantee with few additions, and what it writes runs."""

import json
from dataclasses import replace
from itertools import islice

import networkx as nx
import numpy as np
import pytest

from benchmarks.repair_gap import gaps
from byzobs.faults import Fault
from byzobs.feasibility.check import check
from byzobs.feasibility.design import repair as repair_module
from byzobs.feasibility.design.repair import repair
from byzobs.feasibility.robustness import robustness
from byzobs.scenario.build import make_scenario
from byzobs.scenario.load import load_scenario
from byzobs.scenario.write import write_scenario
from coordinator import simulate
from tests.feasibility.definitions import repeated_case, simple_case
from tests.support import CASES, byzobs, shared

FOUR_SOURCES = {node: [[1.0]] for node in range(4)}


@pytest.mark.parametrize(("name", "sensors"), [("grenoble", 0), ("pair-cut", 2), ("seven-nodes", 1)])
def test_a_mended_case_is_guaranteed_and_tracks_under_attack(name, sensors, tmp_path):
    original = load_scenario(shared("cases/grenoble.toml") if name == "grenoble" else CASES / f"{name}.toml")
    found = repair(original)
    write_scenario(found.scenario, tmp_path / "mended.toml")
    mended = load_scenario(tmp_path / "mended.toml")
    assert check(mended).verdict == "guaranteed" and len(found.sensors) == sensors
    assert set(mended.network.edges()) == {*original.network.edges(), *found.links}

    def verdict(scenario, kind, **changes):
        fault = Fault(kind, ("1",), value=(1e9,) if kind != "silent" else None)
        run = replace(scenario.run, steps=100)
        return simulate(replace(scenario, faults=(fault,), run=run, **changes), history=False).verdict

    assert [verdict(mended, kind) for kind in ("constant", "early", "silent")] == ["tracking"] * 3
    assert verdict(mended, "constant", filter="mean") == verdict(original, "silent") == "failed"


@pytest.mark.parametrize("make_case", [simple_case, repeated_case])
@pytest.mark.parametrize("sensors_only", [False, True])
def test_any_small_network_can_be_mended(make_case, sensors_only, monkeypatch):
    monkeypatch.setattr(repair_module, "_ATTEMPTS", 2)
    for seed in range(18):
        scenario = make_case(seed).scenario()
        found = repair(scenario, "honest-setup" if seed % 2 else "guaranteed", sensors_only=sensors_only)
        r = robustness(found.scenario)
        assert r is None or r >= (2 if seed % 2 else 3) * scenario.f + 1
        assert not (sensors_only and found.links)
        assert len(set(found.scenario.network.edges())) == len(found.scenario.network.senders)


@pytest.mark.parametrize("sensors_only", [False, True])
def test_proposals_are_within_one_of_the_fewest(sensors_only):
    assert all(0 <= proposed - fewest <= 1 for proposed, fewest in islice(gaps(10, 0.4, 1, sensors_only), 6))


def test_the_nearest_senders_are_chosen():
    graph = nx.complete_graph(10, nx.DiGraph)
    graph.add_edge(0, 10)
    nx.set_node_attributes(graph, {node: (node, 0) for node in graph}, "pos")
    found = repair(make_scenario([[1.1]], graph, FOUR_SOURCES, f=1))
    assert (found.links, found.length) == ((("7", "10"), ("8", "10"), ("9", "10")), 6)


def test_a_two_way_network_stays_two_way():
    found = repair(make_scenario([[1.1]], nx.cycle_graph(12), FOUR_SOURCES, f=1))
    edges = set(found.scenario.network.edges())
    assert found.two_way and edges == {(b, a) for a, b in edges} and robustness(found.scenario) == 4


def test_new_links_keep_the_scheduled_liars_within_f():
    graph = nx.complete_graph(6, nx.DiGraph)
    graph.remove_edges_from([(5, node) for node in range(5)])
    graph.add_edge(0, 6)
    faults = [{"kind": "bias", "nodes": [0, 5]}]
    mended = repair(make_scenario([[1.1]], graph, FOUR_SOURCES, f=1, faults=faults)).scenario
    assert mended.tolerates(mended.faulty)


def test_the_command_mends_an_undetectable_plant_and_never_overwrites(tmp_path):
    (tmp_path / "links.txt").write_text("".join(f"{a} {b}\n" for a, b in nx.complete_graph(6).edges))
    (tmp_path / "blind.toml").write_text(
        'f = 1\n[plant]\nA = [[1.1, 0], [0, 1.2]]\nstates = ["level", "heat"]\n'
        '[network]\nedges = "links.txt"\n[[sensor]]\nnodes = [0, 1, 2, 3]\nmeasures = ["level"]\nR = 0.01\n'
    )
    out = tmp_path / "elsewhere" / "mended.toml"
    done = byzobs("repair", "blind.toml", "--out", out, "--json", cwd=tmp_path)
    assert [each["sensor"] for each in json.loads(done.stdout)["sensors"]] == ["a sensor that measures heat"] * 4
    assert check(load_scenario(out)).verdict == "guaranteed"
    written = out.read_bytes()
    again = byzobs("repair", CASES / "pair-cut.toml", "--out", out)
    assert again.returncode == 2 and "already exists" in again.stderr and out.read_bytes() == written


@pytest.mark.parametrize("sources", [3, 4])
def test_a_recording_is_kept_unless_a_new_sensor_lacks_its_column(sources, tmp_path):
    (tmp_path / "log.csv").write_text("a\n1\n2\n3\n")
    sensors = [{"nodes": list(range(sources)), "C": [[1.0]], "columns": ["a"]}]
    scenario = make_scenario(np.eye(1), nx.path_graph(6), sensors, f=1, recording=str(tmp_path / "log.csv"))
    found = repair(scenario)
    write_scenario(found.scenario, tmp_path / "far" / "mended.toml")
    assert load_scenario(tmp_path / "far" / "mended.toml").has_truth == bool(found.notes) == (sources == 3)
