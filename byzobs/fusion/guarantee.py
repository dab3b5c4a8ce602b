"""Whether fusion guarantees the modes that LFRE cannot carry.

A filter of the bank leaves out f sensors, and f of those that it keeps may lie. So a filter that fits all
its readings is right if the sensors that remain, with any 2f left out, detect the plant.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from byzobs.arrays import Bools
from byzobs.errors import InputError, listed
from byzobs.fusion.plan import FusionPlan, make_plan, needs_of_nodes
from byzobs.fusion.reach import NEVER, Reach
from byzobs.fusion.redundancy import Redundancy, Weakness
from byzobs.scenario.model import Scenario
from byzobs.wording import nodes_text

Obstacle = Literal["", "limits", "too-few-sensors", "out-of-reach", "too-many-liars"]
_nodes = partial(nodes_text, most=12)


@dataclass(frozen=True)
class FusionGuarantee:
    """What fusion can promise on a network, whether or not the scenario turns it on."""

    obstacle: Obstacle  # empty if the guarantee holds
    text: str  # the reason, in sentences
    modes: tuple[int, ...]  # those that fusion must carry to some node, counted from 0
    sensors: tuple[str, ...] = ()  # those that are fused
    spare: int | None = None  # at least this many of them may die, with f liars among the rest; negative if short
    too_few: tuple[str, ...] = ()  # at most 2f sensors, without which the rest do not detect the plant
    unreached: tuple[str, ...] = ()  # nodes that liars can keep from enough readings
    liars: tuple[str, ...] = ()  # an example of the liars behind the obstacle

    @property
    def holds(self) -> bool:
        return not self.obstacle

    def to_json(self) -> dict[str, Any]:
        """Modes count from 1 here, as in the sentences."""
        names = {key: list(getattr(self, key)) for key in ("sensors", "too_few", "unreached", "liars")}
        facts = {"holds": self.holds, "obstacle": self.obstacle, "spare": self.spare, "text": self.text}
        return facts | names | {"modes": [mode + 1 for mode in self.modes]}


def fusion_guarantee(scenario: Scenario, stable_modes: Collection[int] = ()) -> FusionGuarantee:
    """Decide whether, with `fusion = true`, every regular node learns the modes that LFRE does not guarantee.

    scenario: its own `fusion` setting is ignored, so this also tells whether fusion would help.
    stable_modes: stable modes to require as well as the unstable ones, counted from 0.

    Returns a FusionGuarantee. It holds trivially, with no `modes`, if LFRE guarantees everything.

    >>> import networkx as nx
    >>> from byzobs.scenario.build import make_scenario
    >>> sensors = {node: [[1.0, node]] for node in range(4)}
    >>> fusion_guarantee(make_scenario(np.eye(2), nx.complete_graph(4), sensors, f=1)).holds
    True
    """
    needs = needs_of_nodes(scenario, stable_modes)
    modes, f = tuple(np.flatnonzero(needs.any(axis=0)).tolist()), scenario.f
    if not modes:
        return FusionGuarantee("", "LFRE guarantees every mode, so none depends on fusion.", modes)
    try:
        plan = make_plan(scenario)
    except InputError as error:
        return FusionGuarantee("limits", f"Fusion cannot run here: {error}", modes)
    origins = plan.layout.origins if plan else tuple(scenario.sensor_index)
    matrices = [scenario.sensors[scenario.sensor_index[origin]].C for origin in origins]
    redundancy = Redundancy(scenario.basis, matrices, scenario.rank_tolerance)
    weakness = redundancy.weakness(range(len(origins)), modes, 2 * f)
    spare = weakness.size - 1 - 2 * f
    if plan is None or spare < 0:
        too_few = tuple(origins[sensor] for sensor in weakness.sensors or ())
        text = _too_few_text(scenario, weakness, too_few, len(origins))
        return FusionGuarantee("too-few-sensors", text, modes, origins, spare, too_few)

    reach, names = Reach(scenario.network, origins, f, plan.layout.lag), scenario.network.names
    starved, blockers = _starved(scenario, plan, reach, redundancy, needs)
    if starved.any():
        unreached = tuple(names[node] for node in np.flatnonzero(starved))
        liars = tuple(names[node] for node in blockers)
        text = (
            f"Fusion gives no guarantee, because too few readings are sure to reach {_nodes(unreached)}"
            + (f" (for example, if {_nodes(liars)} passed nothing on). " if liars else ". ")
            + f"A node takes a reading from its sensor, or from {f + 1} neighbours that agree, "
            f"over at most {plan.layout.lag} hops. Add links."
        )
        return FusionGuarantee("out-of-reach", text, modes, origins, spare, unreached=unreached, liars=liars)
    if scenario.adversaries == "local" and (apart := reach.more_than_f_liars(reach.origins)):
        liars = tuple(names[node] for node in apart)
        text = (
            f"Fusion tolerates {f} lying {'sensor' if f == 1 else 'sensors'} in the whole network, but "
            f'adversaries = "local" lets {_nodes(liars)} lie together. It would guarantee the state with '
            'adversaries = "total".'
        )
        return FusionGuarantee("too-many-liars", text, modes, origins, spare, liars=liars)
    text = (
        f"Fusion guarantees {_modes(modes)}: with any {2 * f} of the {len(origins)} fused sensors left out, the "
        f"rest detect the plant, and enough readings reach every node despite the liars. At most {f} of these "
        f"sensors may lie, and {spare or 'no'} more may die."
    )
    return FusionGuarantee("", text, modes, origins, spare)


def _starved(
    scenario: Scenario, plan: FusionPlan, reach: Reach, redundancy: Redundancy, needs: Bools
) -> tuple[Bools, tuple[int, ...]]:
    """The nodes that may lack readings, and the first set of liars found to cause that."""
    f, sensors = scenario.f, len(plan.layout.origins)
    verdicts: dict[tuple[bytes, int], bool] = {}

    def short(arrives: Bools, left_out: int, nodes: Bools) -> Iterator[int]:
        """Those of `nodes` whose readings do not detect what they need with `left_out` sensors fewer."""
        for node in np.flatnonzero(nodes).tolist():
            key = arrives[node].tobytes() + needs[node].tobytes(), left_out
            if key not in verdicts:
                heard, modes = np.flatnonzero(arrives[node]).tolist(), np.flatnonzero(needs[node]).tolist()
                verdicts[key] = redundancy.weakness(heard, modes, left_out).size <= left_out
            if verdicts[key]:
                yield node

    doubtful, assured = np.zeros(len(needs), dtype=bool), reach.assured() != NEVER
    doubtful[list(short(assured, 2 * f, needs.any(axis=1) & (assured.sum(axis=1) < sensors)))] = True
    # That test is sufficient, but not necessary. On a small network, try every set of liars.
    sets = reach.liar_sets(scenario.adversaries) if doubtful.any() else None
    if sets is None:
        return doubtful, ()
    starved, example = np.zeros_like(doubtful), None
    for liars in sets:
        lying = np.isin(reach.origins, liars)
        if lying.sum() <= f:
            regular = doubtful & ~starved
            regular[list(liars)] = False
            found = list(short((reach.despite(liars) != NEVER) & ~lying, f, regular))
            starved[found] = True
            example = liars if found and example is None else example
    return starved, example or ()


def _too_few_text(scenario: Scenario, weakness: Weakness, too_few: Sequence[str], fused: int) -> str:
    hidden = listed(map(scenario.basis.describe, weakness.modes), 3) or "the plant"
    subset = f" Only {fused} sensors fit the limits of fusion." if fused < len(scenario.sensor_index) else ""
    if not too_few:
        return f"Fusion gives no guarantee, because even all sensors together do not reveal {hidden}.{subset}"
    missing = 2 * scenario.f + 1 - len(too_few)
    return (
        f"Fusion gives no guarantee, because the sensors are too few: without {_nodes(too_few)}, the rest do not "
        f"reveal {hidden}. They must do so with any {2 * scenario.f} left out. Add at least {missing} "
        f"{'sensor that sees' if missing == 1 else 'sensors that see'} it.{subset}"
    )


def _modes(modes: Sequence[int]) -> str:
    return f"{'mode' if len(modes) == 1 else 'modes'} {listed(mode + 1 for mode in modes)}"
