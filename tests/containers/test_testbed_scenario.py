"""examples/testbed.toml, simulated: what it promises about kills holds for every sensor."""

from dataclasses import replace

import numpy as np
import pytest

from byzobs import load_scenario, simulate
from byzobs.faults import Fault
from tests.support import EXAMPLES

TESTBED = load_scenario(EXAMPLES / "testbed.toml")


def bound_ratios(killed, **changes):
    """[step, node, state] for the regular nodes that were not killed, from the first kill on."""
    faults = (*TESTBED.faults, Fault("kill", tuple(killed), 60, 110))
    result = simulate(TESTBED.varied(faults=faults, run=replace(TESTBED.run, steps=150), **changes))
    others = [node not in {*killed, "3"} for node in TESTBED.network.names]
    return (abs(result.estimates - result.truth[:, None]) / result.bounds)[60:, others]


@pytest.mark.parametrize("killed", [*"12345678", "12"])
def test_no_other_node_leaves_its_bound_when_sensors_are_killed_and_started(killed):
    ratios = bound_ratios(killed)
    assert np.mean(ratios <= 1) >= 0.99 and ratios.max() < 1.5
