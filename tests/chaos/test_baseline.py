import networkx as nx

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
