"""Random plants and networks for the property tests."""

import networkx as nx
import numpy as np
import scipy.linalg


def jordan_block(eigenvalue, size):
    """The real Jordan block. A complex eigenvalue takes two states a link."""
    if not np.iscomplex(eigenvalue):
        return np.real(eigenvalue) * np.eye(size) + np.eye(size, k=1)
    turn = np.array([[eigenvalue.real, eigenvalue.imag], [-eigenvalue.imag, eigenvalue.real]])
    return np.kron(np.eye(size), turn) + np.eye(2 * size, k=2)


def random_basis(rng, size):
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    return left @ np.diag(rng.uniform(0.3, 3, size)) @ right


def hidden_jordan_plant(rng, eigenvalues, most_blocks=2):
    """A in a random basis, and for each eigenvalue a C that sees all of that mode and nothing else."""
    modes = [
        [jordan_block(eigenvalue, rng.integers(1, 4)) for _ in range(rng.integers(1, most_blocks + 1))]
        for eigenvalue in eigenvalues
    ]
    J = scipy.linalg.block_diag(*(block for mode in modes for block in mode))
    T = random_basis(rng, len(J))
    to_jordan = np.linalg.inv(T)
    outputs, start = [], 0
    for mode in modes:
        heads = start + np.cumsum([0, *map(len, mode)])
        outputs.append(to_jordan[heads[:-1]])
        start = heads[-1]
    return T @ J @ to_jordan, outputs


def grown_network(rng, sources, others, r):
    """Strongly r-robust for nodes 0 to sources − 1, by the paper's growth rule, plus links that run backwards."""
    graph = nx.empty_graph(sources, create_using=nx.DiGraph)
    for node in range(sources, sources + others):
        graph.add_edges_from((int(parent), node) for parent in rng.choice(node, r, replace=False))
    graph.add_edges_from(map(tuple, rng.integers(len(graph), size=(others, 2)).tolist()))
    return graph


def ring(nodes, reach):
    """Nodes 1 to `nodes`, each linked both ways with the `reach` nearest on either side."""
    return nx.relabel_nodes(nx.circulant_graph(nodes, range(1, reach + 1)), lambda node: node + 1)
