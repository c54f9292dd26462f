"""Spanning forests, and the loops that the other branches close."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from tse_jax.grid.network import Network
from tse_jax.grid.topology import islands


def spanning_forest(
    network: Network, closed: NDArray[np.bool_], cost: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """The cheapest of the closed branches that join each island without a loop."""
    b = network.branches
    order = np.flatnonzero(closed)[np.argsort(cost[closed], kind="stable")]
    low, high = np.sort([b.from_bus[order], b.to_bus[order]], axis=0)
    # A sparse matrix would add up parallel circuits, so only the cheapest enters, by its rank.
    _, rank = np.unique(low * network.n_bus + high, return_index=True)
    graph = sp.csr_matrix((rank + 1.0, (low[rank], high[rank])), shape=(network.n_bus,) * 2)
    forest = np.zeros(network.n_branch, dtype=bool)
    forest[order[minimum_spanning_tree(graph).data.astype(int) - 1]] = True
    return forest


def loops(
    network: Network, closed: NDArray[np.bool_], forest: NDArray[np.bool_]
) -> dict[int, set[int]]:
    """For each closed branch outside the forest, the forest's branches in the loop it closes."""
    b, n = network.branches, network.n_bus
    tree, roots = np.flatnonzero(forest), np.unique(islands(network, closed))
    # One search from an extra node, tied to every island's reference, covers them all.
    ends = np.r_[b.from_bus[tree], np.full(len(roots), n)], np.r_[b.to_bus[tree], roots]
    graph = sp.csr_matrix((np.ones(len(ends[0])), ends), shape=(n + 1, n + 1))
    order, parent = breadth_first_order(graph, n, directed=False)
    child = np.where(parent[b.to_bus[tree]] == b.from_bus[tree], b.to_bus[tree], b.from_bus[tree])
    link = dict(zip(child.tolist(), tree.tolist(), strict=True))
    visit, above = np.argsort(order).tolist(), parent.tolist()

    def path(one: int, other: int) -> set[int]:
        branches = set()
        while one != other:
            if visit[one] < visit[other]:
                one, other = other, one
            branches.add(link[one])
            one = above[one]
        return branches

    chords = np.flatnonzero(closed & ~forest).tolist()
    return {k: path(int(b.from_bus[k]), int(b.to_bus[k])) for k in chords}
