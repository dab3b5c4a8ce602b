"""What `check` says of live inputs: whom they make the network trust, and whether the closed loop is stable."""

from dataclasses import dataclass

import numpy as np

from byzobs.faults import LIES
from byzobs.numerics.feedback import spectral_radius
from byzobs.scenario.model import Scenario
from byzobs.wording import capitalised, nodes_text


@dataclass(frozen=True)
class ClosedLoop:
    owners: tuple[str, ...]
    radius: float | None  # of A − B K. None with no gain, or where a user's function has a part
    stable: bool | None

    @property
    def text(self) -> str:
        one = len(self.owners) == 1
        trust = (
            f"{capitalised(nodes_text(self.owners))} {'owns an input, and is' if one else 'own inputs, and are'} "
            "trusted: an owner that lies is outside the guarantee."
        )
        if self.radius is None:
            return trust + " Only with gains alone can the closed loop's stability be checked."
        if self.stable:
            return trust + (
                f" The closed loop is stable, with a spectral radius of {self.radius:.4g}, "
                "while no input is held at the end of its range."
            )
        return f"{trust} {capitalised(_unstable(self.radius))}"


def closed_loop(scenario: Scenario) -> ClosedLoop | None:
    """The estimate's error does not depend on the input, so the loop is stable if A − B K is."""
    plant, inputs = scenario.plant, scenario.inputs
    if not inputs or plant.B is None:
        return None
    owners = tuple(each.owner.node for each in inputs)
    gains = [plant.B[:, each.owner.columns] @ np.array(each.law.K) for each in inputs if each.law.K]
    if not gains or any(each.law.controller for each in inputs):
        return ClosedLoop(owners, None, None)
    radius = spectral_radius(plant.A - sum(gains))
    return ClosedLoop(owners, radius, radius < 1)


def loop_warnings(scenario: Scenario) -> list[str]:
    if (loop := closed_loop(scenario)) is None:
        return []
    liars = {node for fault in scenario.faults if fault.kind in LIES for node in fault.nodes}
    warnings = [
        f"node {node} owns an input and lies. That is outside the guarantee, since an owner is trusted."
        for node in loop.owners
        if node in liars
    ]
    return warnings + ([_unstable(loop.radius)] if loop.radius is not None and not loop.stable else [])


def _unstable(radius: float) -> str:
    return f"the closed loop is unstable: A − B K has a spectral radius of {radius:.4g}. Change K, or use lqr."
