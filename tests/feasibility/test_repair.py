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


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sensors"), [("grenoble", 3), ("pair-cut", 2), ("seven-nodes", 1)])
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
        found = repair(
            scenario, "honest-setup" if seed % 2 else "guaranteed", sensors_only=sensors_only, offer_fusion=False
        )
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
    found = repair(scenario, offer_fusion=False)
    write_scenario(found.scenario, tmp_path / "far" / "mended.toml")
    assert load_scenario(tmp_path / "far" / "mended.toml").has_truth == bool(found.notes) == (sources == 3)


def measured(tmp_path, ratios, sources=4, directed=True):
    np.savetxt(tmp_path / "delivery.csv", ratios, delimiter=",", fmt="%.3f")
    (tmp_path / "radio.toml").write_text(
        f'f = 1\n[plant]\nA = 1.1\n[network]\nedges = "delivery.csv"\nmin_delivery = 0.8\n'
        f"directed = {str(directed).lower()}\n[[sensor]]\nnodes = {list(range(1, sources + 1))}\nC = 1\n"
    )
    return load_scenario(tmp_path / "radio.toml")


def test_the_best_measured_links_are_taken_and_a_sensor_goes_where_none_will_do(tmp_path):
    ratios = np.zeros((9, 9))
    ratios[:7, :7] = 0.9 - 0.9 * np.eye(7)
    ratios[:7, 7] = 0.003, 0.95, 0.36, 0.003, 0.3, 0.57, 0.9
    ratios[:7, 8] = 0.003, 0.95, 0.9, 0.6, 0.05, 0.003, 0.003
    found = repair(measured(tmp_path, ratios))
    assert (found.links, found.delivery) == ((("3", "8"), ("6", "8")), (0.36, 0.57))
    assert [node for node, _ in found.sensors] == ["9"]
    said = byzobs("repair", tmp_path / "radio.toml").stdout
    assert "3 -> 8 (delivers 36%), 6 -> 8 (delivers 57%)" in said and "no measured link would do" in said


@pytest.mark.parametrize("directed", [True, False])
def test_a_measured_network_never_gets_a_link_that_seldom_delivers(directed, tmp_path, monkeypatch):
    monkeypatch.setattr(repair_module, "_ATTEMPTS", 2)
    links = 0
    for seed in range(8):
        ratios = (np.random.default_rng(seed).random((12, 12)) ** 2).round(3) * (1 - np.eye(12))
        found = repair(measured(tmp_path, ratios, 3 + seed % 2, directed), offer_fusion=False)
        ratios = ratios if directed else np.minimum(ratios, ratios.T)
        assert found.delivery == tuple(ratios[int(a) - 1, int(b) - 1] for a, b in found.links)
        assert min(found.delivery, default=1) >= 0.25 and robustness(found.scenario) >= 4
        links += len(found.links)
    assert links > 8


def test_a_node_that_gains_a_sensor_keeps_the_offset_and_range_of_its_own(tmp_path):
    sensors = [{"nodes": [0, 1, 2, 3], "C": [[1, 0]], "offset": [0.3], "range": [-40, 125]}]
    sensors += [{"nodes": [4], "C": [[0, 1]], "offset": [7.0]}]
    write_scenario(
        repair(make_scenario(np.diag([1, 1.1]), nx.complete_graph(5), sensors, f=1)).scenario, tmp_path / "m.toml"
    )
    joined = next(sensor for sensor in load_scenario(tmp_path / "m.toml").sensors if len(sensor.C) == 2)
    assert (
        joined.offset.tolist() == [0.3, 0]
        and joined.range[0].tolist() == [-40, 125]
        and joined.range[1, 1] > 1e200
    )
