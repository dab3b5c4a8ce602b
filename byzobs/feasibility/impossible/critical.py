"""Minimal critical sets: the smallest sets of nodes without which the rest cannot detect the plant.

They are the complements of the largest sets of nodes that, together, miss some unstable motion. For a
simple eigenvalue that leaves the mode's sources. A repeated one has a set for each direction that can hide.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np
from scipy.sparse.csgraph import connected_components

from byzobs.arrays import Bools, Floats
from byzobs.feasibility.impossible.budget import Budget
from byzobs.numerics.modes import ModalBasis
from byzobs.numerics.observability import Observability, observability
from byzobs.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Critical:
    members: Bools  # for each node
    modes: tuple[int, ...]  # the unstable modes that the other nodes cannot estimate


@dataclass(frozen=True, eq=False)
class _Kind:
    """The nodes that have the same C. A minimal critical set holds all of them or none."""

    C: Floats
    observability: Observability
    nodes: list[int]


class _OutOfBudget(Exception):
    pass


def minimal_critical_sets(scenario: Scenario, budget: Budget) -> tuple[list[Critical], bool]:
    """The sets in the order of their nodes, and whether the search for them ran to its end."""
    kinds = _kinds(scenario)
    found: dict[frozenset[int], set[int]] = {}
    complete = True
    for modes in _independent_parts(scenario.basis, kinds):
        try:
            for needed, missed in _BlindSets(scenario, modes, kinds, budget).complements():
                found.setdefault(needed, set()).update(missed)
        except _OutOfBudget:
            complete = False
    sets = []
    for needed, hidden in found.items():
        if not any(other < needed for other in found):
            members = np.zeros(len(scenario.network), dtype=bool)
            members[[node for kind in needed for node in kinds[kind].nodes]] = True
            sets.append(Critical(members, tuple(sorted(hidden))))
    return sorted(sets, key=lambda critical: (~critical.members).tobytes()), complete


def joint_outputs(scenario: Scenario, nodes: Bools) -> Floats:
    """The distinct rows of C that these nodes have between them."""
    matrices = [kind.C for kind in _kinds(scenario) if nodes[kind.nodes].any()]
    return np.unique(np.vstack([np.zeros((0, scenario.basis.states)), *matrices]), axis=0)


def undetected_modes(scenario: Scenario, nodes: Bools) -> tuple[int, ...]:
    """The unstable modes that these nodes cannot estimate, even with all their readings in one place."""
    source = observability(scenario.basis, joint_outputs(scenario, nodes), scenario.rank_tolerance).source
    return tuple(j for j, mode in enumerate(scenario.basis.modes) if mode.unstable and not source[j])


def restricted(basis: ModalBasis, modes: tuple[int, ...]) -> ModalBasis:
    """The basis of these modes alone."""
    components = basis.components(modes)
    starts = np.cumsum([0, *(basis.modes[mode].size for mode in modes)]).tolist()
    moved = (msgspec.structs.replace(basis.modes[mode], start=starts[k]) for k, mode in enumerate(modes))
    block = basis.M[np.ix_(components, components)]
    return ModalBasis(basis.T[:, components], basis.T_inv[components], block, basis.balance, tuple(moved))


def _kinds(scenario: Scenario) -> list[_Kind]:
    kinds: dict[bytes, _Kind] = {}
    for sensor, view in zip(scenario.sensors, scenario.observabilities, strict=True):
        kind = kinds.setdefault(sensor.C.tobytes(), _Kind(sensor.C, view, []))
        kind.nodes.extend(map(scenario.network.index.__getitem__, sensor.nodes))
    # Common kinds first: a search that is cut short has then met the small critical sets.
    return sorted(kinds.values(), key=lambda kind: -len(kind.nodes))


def _independent_parts(basis: ModalBasis, kinds: list[_Kind]) -> Iterator[tuple[int, ...]]:
    """Modes can mask each other only if they share an eigenvalue and some reading mixes them."""
    rows = np.vstack([np.zeros((0, basis.states)), *(kind.C for kind in kinds)])
    for group in basis.groups:
        if not any(basis.modes[mode].unstable for mode in group):
            continue
        read = np.array([(rows @ basis.T[:, basis.modes[mode].span]).any(axis=1) for mode in group])
        count, labels = connected_components(read @ read.T)
        for label in range(count):
            part = tuple(mode for mode, its in zip(group, labels, strict=True) if its == label)
            if any(basis.modes[mode].unstable for mode in part):
                yield part


class _BlindSets:
    """A depth-first walk over the subspaces that sensors can see together while missing something."""

    def __init__(self, scenario: Scenario, modes: tuple[int, ...], kinds: list[_Kind], budget: Budget):
        self._basis = restricted(scenario.basis, modes)
        self._modes, self._kinds, self._budget = modes, kinds, budget
        self._tolerance = scenario.rank_tolerance
        self._visited: dict[int, list[frozenset[int]]] = {}  # by rank
        # A kind that detects the whole part alone is in each of its critical sets, and one that sees nothing
        # is in none. Only the others need tests, and a simple eigenvalue has no others.
        unstable = [mode for mode in modes if scenario.basis.modes[mode].unstable]
        self._seeing = frozenset(k for k, kind in enumerate(kinds) if kind.observability.strength[modes[0]])
        self._partial = [k for k in sorted(self._seeing) if not kinds[k].observability.source[unstable].all()]
        self._unstable = tuple(unstable)

    def complements(self) -> Iterator[tuple[frozenset[int], tuple[int, ...]]]:
        """Each critical set of the part, as kinds of sensor, with the modes that it hides."""
        stack: list[tuple[tuple[int, ...], int, tuple[int, ...]]] = [((), 0, self._unstable)]
        while stack:
            chosen, rank, missed = stack.pop()
            if any(known.issuperset(chosen) for known in self._visited.get(rank, ())):
                continue
            views = {k: self._view((*chosen, k)) for k in self._partial if k not in chosen}
            still_blind = {k: view for k, view in views.items() if view[1]}
            blind = frozenset(chosen).union(k for k, view in still_blind.items() if view[0] <= rank)
            self._visited.setdefault(rank, []).append(blind)
            wider = [((*chosen, k), *view) for k, view in still_blind.items() if k not in blind]
            stack += reversed(wider)
            if not wider:
                yield self._seeing - blind, missed

    def _view(self, chosen: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        """The dimension that these kinds see together, and the unstable modes that they miss."""
        self._budget.rank_tests -= 1
        if self._budget.rank_tests < 0 or not self._budget.left_s:
            raise _OutOfBudget
        view = observability(self._basis, np.vstack([self._kinds[k].C for k in chosen]), self._tolerance)
        pairs = zip(self._modes, view.source, strict=True)
        return view.coordinates.shape[1], tuple(j for j, seen in pairs if j in self._unstable and not seen)
