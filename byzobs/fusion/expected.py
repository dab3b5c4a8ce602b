"""The error that noise leaves in a fused estimate, from the model alone."""

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.fusion.model import FilterModel
from byzobs.fusion.plan import fusion_spec, make_plan
from byzobs.fusion.reach import NEVER
from byzobs.numerics.gain import kalman_gain
from byzobs.scenario.model import Scenario


def expected_errors(scenario: Scenario) -> dict[str, float]:
    """The RMS of ‖x̂ − x‖ at each node once it has settled, with fusion and with no loss.

    It is that of a Kalman filter that gets each reading after the hops that the relay takes, and that does
    without f sensors. A node is absent if the fused sensors that reach it do not detect the plant. With no noise,
    all are absent.

    >>> import networkx as nx
    >>> from byzobs.scenario.build import make_scenario
    >>> sensors = {node: {"C": [[1.0]], "R": 1.0} for node in range(5)}
    >>> round(expected_errors(make_scenario([[1.0]], nx.complete_graph(6), sensors, f=1, Q=0.01))["5"], 2)
    0.26
    """
    plan, fusion = make_plan(scenario), fusion_spec(scenario)
    if plan is None or fusion is None or (model := FilterModel(scenario.basis, scenario.plant.Q, fusion)).exact:
        return {}
    faulty = np.isin(plan.layout.origins, list(scenario.faulty))
    patterns, pattern_of_node = np.unique(np.where(faulty, NEVER, plan.arrivals), axis=0, return_inverse=True)
    left_out = max(scenario.f - int(faulty.sum()), 0)
    steady: dict[bytes, Floats | None] = {}
    errors = {}
    for index, hops in enumerate(patterns):
        if (sensors := np.count_nonzero(hops != NEVER)) > left_out:
            # Which sound sensors the bank leaves out is a matter of chance, so all get a little noisier.
            R, delays = model.R * sensors / (sensors - left_out), hops[fusion.sensor_of_channel]
            heard = delays != NEVER
            if heard.tobytes() not in steady:
                steady[heard.tobytes()] = _steady(model, R, heard)
            if (P := steady[heard.tobytes()]) is not None:
                errors[index] = float(np.sqrt(abs(np.vdot(_caught_up(model, R, P, delays), model.metric))))
    nodes = zip(scenario.network.names, pattern_of_node.ravel().tolist(), strict=True)
    return {name: errors[index] for name, index in nodes if index in errors}


def _steady(model: FilterModel, R: Floats, heard: Bools) -> Floats | None:
    solved = kalman_gain(model.M, model.H[heard], model.Q, R[np.ix_(heard, heard)])
    return None if solved is None else solved[1]


def _caught_up(model: FilterModel, R: Floats, P: Floats, delays: Ints) -> Floats:
    """The Riccati recursion over the last steps, of which only the near sensors' readings have arrived."""
    for age in reversed(range(delays[delays != NEVER].max())):
        there = delays <= age
        spread = P @ model.H[there].T
        P = P - spread @ np.linalg.solve(model.H[there] @ spread + R[np.ix_(there, there)], spread.T)
        P = model.M @ P @ model.M.T + model.Q
    return P
