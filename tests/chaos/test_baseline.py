import networkx as nx

from benchmarks.random_scenarios import FAMILIES, random_scenario
from byzobs import make_scenario
from byzobs.faults import Fault
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.judge import judge


def test_a_campaign_lasts_until_the_slow_observers_have_settled_without_the_quick_ones():
    """With no fault, sensors 2 and 3 start from their neighbours' estimate, and so seem quick too."""
    sensors = [{"nodes": [0, 1], "C": 1, "gain": 0.9}, {"nodes": [2, 3], "C": 1, "gain": 0.05}]
    baseline = survey(make_scenario([[1.0]], nx.complete_graph(6), sensors, f=1, steps=300))
    assert baseline.base.run.steps > 2 * 269  # 0.95 to that power is the tolerance
    assert judge(baseline.with_faults((Fault("silent", ("0",)),), 0)).violations == []


def test_a_state_that_happens_to_end_near_zero_is_not_taken_for_a_failure_to_converge():
    """A random walk. With seed 3 it strays far from 0, and with seed 147 it comes back."""
    sensors = [{"nodes": range(4), "C": 1, "R": 1}]
    baseline = survey(make_scenario([[1.0]], nx.complete_graph(5), sensors, f=1, Q=100, steps=100, seed=3))
    judgement = judge(baseline.with_faults((), 147))
    assert judgement.worst_error > baseline.base.tolerance
    assert judgement.violations == []
    lies = tuple(Fault("bias", (node,), value=(1e4,)) for node in "012")
    assert "convergence" in [violation.rule for violation in judge(baseline.with_faults(lies, 147)).violations]


def test_a_sensor_that_can_hardly_tell_two_modes_apart_does_not_stop_the_set_up(monkeypatch):
    """One channel sees two Jordan blocks with nearly the same eigenvalue, which takes a huge gain."""
    for family, share in zip(FAMILIES, (0.14, 0.85, 0.005, 0.005), strict=True):
        monkeypatch.setitem(FAMILIES, family, share)
    scenario = random_scenario(34, 13)
    assert max(abs(design.L).max() for design in scenario.designs) > 1e5
    assert [violation for violation in judge(scenario).violations if violation.rule != "convergence"] == []
