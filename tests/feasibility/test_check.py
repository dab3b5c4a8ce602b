"""`byzobs check` on known cases, its budget, and the warnings before a run."""

import subprocess
import sys
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from byzobs.errors import InputError
from byzobs.faults import Fault
from byzobs.feasibility.check import check
from byzobs.feasibility.impossible import solver
from byzobs.feasibility.warnings import guarantee_warnings
from byzobs.report.pages.check_page import check_page
from byzobs.scenario.build import make_scenario
from byzobs.scenario.load import load_scenario
from tests.support import CASES, byzobs, byzobs_json, shared


def case(name, **changes):
    return replace(load_scenario(CASES / f"{name}.toml"), **changes)


def test_pair_cut():
    answer = byzobs_json("check", CASES / "pair-cut.toml", exit_code=1)
    assert (answer["verdict"], answer["robustness"]) == ("impossible", 2)
    assert answer["cut"] == {"halves": [["4", "5"], ["6", "7"]], "cut_off": ["8", "9", "10"]}
    assert [each["nodes"] for each in answer["critical_sets"]] == [["1", "2", "3"], ["8", "9", "10"]]
    assert answer == check(case("pair-cut")).to_json()


def test_pair_cut_with_liars_counted_in_total():
    result = check(case("pair-cut", adversaries="total"))
    assert (result.verdict, result.cut, result.safe) == ("unknown", None, False)
    assert (len(result.smallest_cut.nodes), result.largest_f.any_algorithm) == (3, 1)
    assert check(case("pair-cut", adversaries="total", f=2)).verdict == "impossible"


def test_seven_nodes():
    answer = check(case("seven-nodes")).to_json()
    assert (answer["verdict"], answer["robustness"], answer["cut"]) == ("honest-setup", 3, None)
    assert answer["modes"][0]["levels"] == [["1", "2", "3"], ["4", "5", "6"], ["7"]]
    assert answer["largest_f"] == {"guaranteed": 0, "honest_setup": 1, "any_algorithm": 1}


@pytest.mark.parametrize("name", ["mixed-spectrum", "planar-target"])
def test_guaranteed_cases(name):
    result = check(case(name))
    assert (result.verdict, result.robustness) == ("guaranteed", 4)


@pytest.mark.parametrize(("name", "verdict"), [("intel-lab", "honest-setup"), ("two-area-grid", "guaranteed")])
def test_cases_on_public_data(name, verdict):
    assert check(load_scenario(shared(f"cases/{name}.toml"))).verdict == verdict


def test_grenoble():
    scenario = load_scenario(shared("cases/grenoble.toml"))
    result = check(scenario)
    assert (result.robustness, result.modes[0].blocked) == (2, ("9", "39"))
    odd = replace(scenario.sensors[0], nodes=scenario.network.names[::2])
    assert check(replace(scenario, sensors=(odd,))).robustness == 4


def test_the_cost_of_fusion_is_told_only_where_it_is_on():
    sensors = [{"nodes": [0, 1, 2, 3], "C": [[1.0]], "R": 0.01}]
    scenario = make_scenario([[1.0]], nx.complete_graph(6), sensors, f=1, Q=1e-4)
    assert "fusion" not in check(scenario).to_json()
    fused = check(replace(scenario, fusion=True))
    assert fused.to_json()["fusion"]["sensors"] == ["0", "1", "2", "3"]
    assert fused.fusion["text"] in fused.sentences()


def test_the_expected_error_of_each_node_is_in_the_json_the_words_and_the_page():
    graph = nx.complete_graph(6, nx.DiGraph)
    graph.add_edge(0, 6)
    scenario = make_scenario([[1.0]], graph, [{"nodes": [0, 1, 2, 3], "C": [[1.0]], "R": 2.0}], f=1, Q=1.0)
    result = check(scenario)
    errors = result.to_json()["expected_error"]
    # The steady Riccati equation P = P R / (P + R) + Q has the root P = 2.
    assert errors["0"] == pytest.approx(2**0.5) and errors["5"] > errors["0"] and errors["6"] is None
    assert "from 1.41 at node 0" in " ".join(result.sentences()) and errors == result.expected_error
    rows = check_page(scenario, result, [], "noisy.toml").sections[-1].tables[0].rows
    assert (rows[0], rows[-1]) == (("6", "no bound"), ("3", "1.41"))
    assert check(case("seven-nodes")).to_json()["expected_error"] is None


def test_sources_that_share_a_broker_get_a_warning():
    def on_brokers(*hosts):
        drivers = ({"kind": "mqtt", "broker": f"{host}.example:1883", "topic": "t"} for host in hosts)
        sensors = {node: {"C": [[1.0]], "driver": driver} for node, driver in enumerate(drivers)}
        return make_scenario([[1.0]], nx.complete_graph(5), sensors, f=1, period=1)

    result = check(on_brokers(*"aabc"))
    assert result.verdict == "guaranteed" and "a.example" in result.to_json()["warnings"][0]
    assert guarantee_warnings(on_brokers(*"aabc")) == list(result.warnings)
    assert not check(on_brokers(*"abcd")).warnings


def test_a_stable_plant_needs_no_sharing():
    result = check(make_scenario([[0.5]], [(1, 2)], {1: [[1.0]]}, f=5))
    assert (result.verdict, result.robustness, result.largest_f) == ("guaranteed", None, None)


def test_the_words_name_the_trouble_and_the_next_step():
    done = byzobs("check", CASES / "pair-cut.toml")
    assert done.returncode == 1
    for words in ("no algorithm", "nodes 8, 9, 10", "nodes 4, 5 and nodes 6, 7", "only 3 sources"):
        assert words in done.stdout
    assert f"byzobs repair {CASES / 'pair-cut.toml'} --out" in done.stdout


def test_a_search_that_is_cut_short_says_so_and_claims_nothing():
    rows = np.random.default_rng(0).normal(size=(30, 1, 6))
    scenario = make_scenario(np.eye(6), nx.complete_graph(30), dict(enumerate(rows)), f=1)
    result = check(scenario, budget_s=0.2)
    assert (result.verdict, result.cut) == ("unknown", None)
    assert result.cut_short == ("critical_sets", "smallest_cut", "pair_cut")
    assert "cut short" in " ".join(result.sentences())


def test_a_starved_node_is_found_even_when_critical_sets_are_too_many():
    rows = np.random.default_rng(0).normal(size=(30, 1, 6))
    graph = nx.complete_graph(29)
    graph.add_edges_from([(3, 29), (4, 29)])
    result = check(make_scenario(np.eye(6), graph, dict(enumerate(rows)), f=1), budget_s=0.2)
    assert (result.verdict, result.cut.cut_off) == ("impossible", ("29",))


def test_many_decoupled_axes_are_searched_one_by_one():
    sensors = {node: np.eye(24)[[node % 24]] for node in range(72)}
    result = check(make_scenario(np.eye(24), nx.complete_graph(72), sensors, f=1))
    assert (result.verdict, len(result.critical_sets), result.cut_short) == ("honest-setup", 24, ())


def test_a_bottleneck_deep_in_a_large_network_is_found():
    halves = [nx.random_regular_graph(8, 1000, seed=seed) for seed in (1, 2)]
    graph = nx.disjoint_union(*halves).to_directed()
    graph.add_edges_from((gate, node) for gate in (500, 600) for node in range(1000, 1010))
    result = check(make_scenario([[1.1]], graph, {node: [[1.0]] for node in range(10)}, f=1))
    assert result.cut.halves == (("500",), ("600",)) and len(result.cut.cut_off) == 1000


def test_a_local_cut_is_found_in_front_of_a_long_corridor():
    corridor = [(node - back, node) for node in range(11, 4000) for back in (1, 2, 3)]
    links = [*case("pair-cut").network.edges(), *corridor]
    result = check(make_scenario([[1.2]], links, {node: [[1.0]] for node in (1, 2, 3)}, f=1), budget_s=200)
    assert result.cut.halves == (("4", "5"), ("6", "7")) and len(result.cut.cut_off) == 3992


def test_the_solver_answers_from_a_child_process_or_says_that_it_could_not(monkeypatch):
    monkeypatch.setattr(solver, "_QUICK_VARIABLES", 0)
    assert check(case("pair-cut"), budget_s=200).cut.halves == (("4", "5"), ("6", "7"))
    monkeypatch.setattr(solver, "_CHILD", "import signal; signal.pause()")
    result = check(case("pair-cut"), budget_s=0.3)
    assert (result.verdict, result.cut_short) == ("unknown", ("pair_cut",))


@pytest.mark.parametrize("budget_s", [0, -1, float("nan"), float("inf")])
def test_a_senseless_budget_is_refused(budget_s):
    with pytest.raises(InputError, match="budget"):
        check(case("seven-nodes"), budget_s=budget_s)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("seven-nodes", {}, None),
        ("planar-target", {"faults": (Fault("silent", ("1",)),)}, None),
        ("seven-nodes", {"faults": (Fault("silent", ("1",), start=20),)}, None),
        ("seven-nodes", {"faults": (Fault("kill", ("1",), stop=5),)}, None),
        ("seven-nodes", {"faults": (Fault("silent", ("1",)),)}, "set-up"),
        ("seven-nodes", {"faults": (Fault("early", ("4",), start=20),)}, "set-up"),
        ("seven-nodes", {"faults": (Fault("bias", ("1", "2")),)}, "exceed f = 1"),
        ("seven-nodes", {"faults": (Fault("bias", ("1", "7")),), "adversaries": "total"}, "number 2"),
        ("seven-nodes", {"filter": "mean"}, "trims nothing"),
        ("pair-cut", {}, "no guarantee"),
    ],
)
def test_warnings(name, changes, words):
    assert [words in warning for warning in guarantee_warnings(case(name, **changes))] == [True] * bool(words)


def test_warnings_import_no_solver():
    code = "import sys, byzobs.feasibility.warnings; print({'networkx', 'scipy.optimize'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
