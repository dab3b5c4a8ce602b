"""f-local pair cuts, found exactly by an integer program.

Each node is in the first half, the second half, the cut-off set Y, or none of them. Y is not empty and
hears only itself and the halves, and no node outside a half hears more than f of it.
"""

import logging
from collections.abc import Iterator
from time import monotonic
from typing import Any

import numpy as np
from scipy import sparse

from byzobs.arrays import Bools
from byzobs.feasibility.impossible.budget import Budget
from byzobs.feasibility.impossible.cuts import Halves, heard_by
from byzobs.feasibility.impossible.solver import solve
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import Percolation

_SMALL_NETWORK = 24  # up to this many nodes, one program takes them all
_SMALL_PROGRAM = 48  # up to this many, a program goes on to the smallest cut; past it, any will do
_NEAR_NODES = (0, 30, 200)
_WORTH_A_WORD_LINKS = 1000


def local_pair_cut(
    network: Network, critical: Bools, f: int, budget: Budget, limit_s: float
) -> tuple[Halves | None, bool]:
    """Two f-local halves that cut the critical set off from some node, and whether the answer is certain."""
    deadline_s = monotonic() + limit_s
    # A node of Y hears at most 2f nodes outside it, so percolation at 2f + 1 never enters Y.
    blocked = Percolation(network, critical, 2 * f + 1).blocked
    if not blocked.any():
        return None, True
    certain = False
    for allowed, open_to_y in _regions(network, blocked):
        whole = bool(allowed.all())
        links, left_s = allowed[network.senders].sum(), deadline_s - monotonic()
        if links > budget.program_links or left_s <= 0 or not allowed.any():
            continue
        if whole and links > _WORTH_A_WORD_LINKS:
            logging.getLogger("byzobs").info("Searching for a pair cut, for up to %.0f s.", left_s)
        program = _program(network, f, allowed, open_to_y, settled=blocked & ~allowed)
        solution, finished = solve(program, left_s if whole else left_s / 3)
        if solution is not None:
            halves = np.zeros((2, len(network)), dtype=bool)
            halves[:, allowed] = solution.reshape(3, -1)[:2]
            return (halves[0], halves[1]), True
        if whole:
            certain = finished
            break
    if (starved := Percolation(network, critical, f + 1).blocked).any():
        return (~starved, np.zeros_like(starved)), True  # all the others together are f-local
    return None, certain


def _regions(network: Network, blocked: Bools) -> Iterator[tuple[Bools, Bools]]:
    """Ever larger sets to take the halves from, each with the nodes in it that may be cut off.

    Most cuts lie near the edge of what is blocked, where the program is far smaller.
    """
    if len(network) > _SMALL_NETWORK:
        border = heard_by(network, blocked)
        hops = Percolation(network, ~blocked, 1).levels
        by_hops = np.flatnonzero(blocked)[
            np.argsort(np.where(hops < 0, len(network), hops)[blocked], kind="stable")
        ]
        for count in [*(count for count in _NEAR_NODES if count < len(by_hops)), len(by_hops)]:
            near = np.zeros_like(blocked)
            near[by_hops[:count]] = True
            yield border | near, near
    yield np.ones_like(blocked), blocked


def _program(network: Network, f: int, allowed: Bools, open_to_y: Bools, settled: Bools) -> dict[str, Any]:
    """Three variables for each allowed node: in the first half, in the second, in Y. `settled` is in Y."""
    from scipy.optimize import Bounds, LinearConstraint

    count = int(allowed.sum())
    kept = allowed[network.senders]
    senders, receivers = network.senders[kept], network.receivers[kept]
    itself = sparse.eye_array(len(network), format="csr")[:, np.flatnonzero(allowed)]
    hears = sparse.csr_array((np.ones(len(senders)), (receivers, senders)), shape=(len(network),) * 2) @ itself
    degrees = np.bincount(receivers, minlength=len(network)).astype(float)

    # A half may crowd only its own members.
    crowding = (hears - sparse.diags_array(degrees - f) @ itself).tocsr()[degrees > f]
    nobody = sparse.csr_array(crowding.shape)
    # Whom Y hears is in Y or in a half.
    heard, hearer = itself[senders[open_to_y[receivers]]], itself[receivers[open_to_y[receivers]]]
    # Implied by the rest, but it tightens the relaxation: all but 2f of those that Y hears are in Y.
    company = (hears - sparse.diags_array(degrees - 2 * f) @ itself).tocsr()[open_to_y]
    constraints = [
        LinearConstraint(sparse.block_array([[crowding, nobody, nobody], [nobody, crowding, nobody]]), ub=f),
        LinearConstraint(sparse.hstack([heard, heard, heard - hearer]), lb=0),
        LinearConstraint(sparse.hstack([sparse.csr_array((company.shape[0], 2 * count)), company]), lb=0),
        LinearConstraint(sparse.hstack([sparse.eye_array(count)] * 3), heard_by(network, settled)[allowed], 1),
        LinearConstraint(np.repeat([0.0, 0.0, 1.0], count), lb=0 if settled.any() else 1),
    ]
    return {
        "c": np.repeat([1.0, 1.0, 0.0], count),
        "integrality": 1,
        "bounds": Bounds(0, np.r_[np.ones(2 * count), open_to_y[allowed]]),
        "constraints": constraints,
        "options": {"mip_rel_gap": 0 if count <= _SMALL_PROGRAM else 1},
    }
