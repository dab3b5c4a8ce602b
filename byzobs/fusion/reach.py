"""How many hops a reading takes, when a node accepts it from its origin or from enough neighbours."""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Ints
from byzobs.scenario.network import Network

NEVER = 127


def relay_hops(network: Network, origins: Sequence[str], f: int, most: int) -> Ints:
    """hops[node, origin] with f of each neighbourhood silent, or NEVER past `most` hops with nobody silent."""
    unhindered = _hops(network, origins, f + 1, most)
    # Among 2f+1 neighbours, f+1 speak. Where there are not that many, allow a detour round each silent node.
    assured = _hops(network, origins, 2 * f + 1, most)
    detoured = np.where(unhindered == NEVER, NEVER, np.minimum(unhindered + min(f, most), most))
    return np.where(assured == NEVER, detoured, assured)


def _hops(network: Network, origins: Sequence[str], votes: int, most: int) -> Ints:
    import scipy.sparse  # here, so that a run without fusion starts no slower

    size = len(network)
    links = np.ones(len(network.senders), dtype=np.int32)
    hears = scipy.sparse.csr_array((links, network.senders, network.in_starts), shape=(size, size))
    hops = np.full((size, len(origins)), NEVER, dtype=np.int8)
    hops[[network.index[origin] for origin in origins], np.arange(len(origins))] = 0
    for hop in range(1, most + 1):
        accepting = (hears @ (hops < hop) >= (1 if hop == 1 else votes)) & (hops == NEVER)
        if not accepting.any():
            break
        hops[accepting] = hop
    return hops
