"""f-local pair cuts, found exactly by an integer program.

Each node is in the first half, the second half, the cut-off set Y, or none of them. Y is not empty and
hears only itself and the halves, and no node outside a half hears more than f of it.
"""

import numpy as np
from scipy import sparse

from byzobs.arrays import Bools
from byzobs.feasibility.impossible.budget import Budget
from byzobs.feasibility.impossible.cuts import Halves, heard_by
from byzobs.feasibility.robustness import Percolation
from byzobs.scenario.network import Network

# Up to this size the program goes on to the cut with the fewest nodes. Past it, any cut will do.
_SMALL_NETWORK = 24
_INFEASIBLE = 2  # a status of scipy.optimize.milp


def local_pair_cut(
    network: Network, critical: Bools, f: int, budget: Budget, limit_s: float
) -> tuple[Halves | None, bool]:
    """Two f-local halves that cut the critical set off from some node, and whether the answer is certain."""
    # A node of Y hears at most 2f nodes outside it, so percolation at 2f + 1 never enters Y.
    blocked = Percolation(network, critical, 2 * f + 1).blocked
    if not blocked.any():
        return None, True
    border = heard_by(network, blocked)
    reserved_s = budget.left_s - limit_s
    if len(network) > _SMALL_NETWORK:
        # Most cuts lie at the edge of what is blocked, where the program is far smaller.
        for allowed, free in ((border, np.zeros_like(blocked)), (border | blocked, blocked)):
            halves, certain = _solve(network, f, allowed, free, budget, limit_s / 3)
            if halves or (certain and allowed.all() and free.any()):
                return halves, True
    halves, certain = _solve(network, f, np.ones_like(blocked), blocked, budget, budget.left_s - reserved_s)
    if halves is None and (starved := Percolation(network, critical, f + 1).blocked).any():
        return (~starved, np.zeros_like(starved)), True  # all the others together are f-local
    return halves, certain


def _solve(
    network: Network, f: int, allowed: Bools, free: Bools, budget: Budget, limit_s: float
) -> tuple[Halves | None, bool]:
    """Halves among `allowed` and Y among `free`. With none free, split all of `allowed` in two."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    if allowed[network.senders].sum() > budget.program_links or limit_s <= 0 or not allowed.any():
        return None, False
    nodes = np.flatnonzero(allowed)
    count = len(nodes)
    ones = np.ones(len(network.senders))
    hears = sparse.csr_array((ones, (network.receivers, network.senders)), shape=(len(network),) * 2)
    itself = sparse.eye_array(len(network), format="csr")[:, nodes]
    hears = hears[:, nodes]
    degrees = hears @ np.ones(count)
    # A half may crowd only its own members.
    crowding = (hears - sparse.diags_array(degrees - f) @ itself).tocsr()[degrees > f]
    nobody = sparse.csr_array(crowding.shape)
    one_role = sparse.hstack([sparse.eye_array(count)] * 3)
    constraints = [
        LinearConstraint(sparse.block_array([[crowding, nobody, nobody], [nobody, crowding, nobody]]), ub=f),
        LinearConstraint(one_role, lb=0 if free.any() else 1, ub=1),
    ]
    if free.any():
        into_y = free[network.receivers]
        senders, receivers = itself[network.senders[into_y]], itself[network.receivers[into_y]]
        # Implied by the rest, but it tightens the relaxation: all but 2f of those that Y hears are in Y.
        company = (hears - sparse.diags_array(degrees - 2 * f) @ itself).tocsr()[free]
        constraints += [
            LinearConstraint(sparse.hstack([senders, senders, senders - receivers]), lb=0),
            LinearConstraint(sparse.hstack([sparse.csr_array((int(free.sum()), 2 * count)), company]), lb=0),
            LinearConstraint(np.repeat([0.0, 0.0, 1.0], count), lb=1),
        ]
    result = milp(
        np.repeat([1.0, 1.0, 0.0], count),
        integrality=np.ones(3 * count, dtype=int),
        bounds=Bounds(0, np.r_[np.ones(2 * count), free[nodes]]),
        constraints=constraints,
        options={"time_limit": limit_s, "mip_rel_gap": 0 if len(network) <= _SMALL_NETWORK else 1},
    )
    if result.x is None:
        return None, result.status == _INFEASIBLE
    halves = np.zeros((2, len(network)), dtype=bool)
    halves[:, nodes] = result.x[: 2 * count].reshape(2, count) > 0.5
    return (halves[0], halves[1]), True
