"""The scenario of docker-compose.yml, simulated: what its tutorial promises."""

from dataclasses import replace

import pytest

from byzobs import load_scenario, simulate
from byzobs.faults import Fault
from tests.support import EXAMPLES

TANKS = load_scenario(EXAMPLES / "tanks.toml")


def run(*faults, filter=None):
    """Long enough for the tap to open and shut."""
    return simulate(TANKS.varied(faults=faults, run=replace(TANKS.run, steps=200), filter=filter))


def lie(*nodes):
    return Fault("bias", nodes, 50, value=-400)


@pytest.mark.parametrize(
    "faults", [(), (lie("1"),), (Fault("kill", ("1", "2"), 50, 150),), (Fault("kill", ("controller",), 20, 170),)]
)
def test_the_tanks_stay_safe_every_bound_holds_and_no_sound_node_is_named(faults):
    result, struck = run(*faults), {node for fault in faults for node in fault.nodes}
    assert (result.verdict, result.summary.safety.steps_outside) == ("tracking", 0)
    assert {incident.node for incident in result.summary.incidents} == struck
    sound = [node not in struck for node in TANKS.network.names]
    assert (abs(result.estimates - result.truth[:, None]) <= result.bounds)[5:, sound].all()


def test_plain_averaging_is_safe_while_nobody_lies():
    assert run(filter="mean").verdict == "tracking"


@pytest.mark.parametrize(("fault", "filter"), [(lie("1"), "mean"), (lie("1", "2"), "lfre")])
def test_a_lie_that_gets_through_makes_the_upper_tank_spill(fault, filter):
    result = run(fault, filter=filter)
    safety = result.summary.safety
    assert (result.verdict, safety.state, result.truth.max()) == ("failed", "upper level", 80)
    assert fault.start < safety.first <= fault.start + 30
