"""Which buses hang together, and how that changes over time."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from tse_jax.grid.network import ISOLATED, PV, SLACK, Network


class Switching(NamedTuple):
    """Breaker operations, sorted by time in seconds."""

    time: NDArray[np.float64]
    branch: NDArray[np.int64]
    in_service: NDArray[np.bool_]


NO_SWITCHING = Switching(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=bool))


def islands(network: Network, in_service: NDArray[np.bool_] | None = None) -> NDArray[np.int64]:
    """For each bus, the reference bus of its island: a slack, else a generator, else the first."""
    b = network.branches
    closed = b.in_service if in_service is None else in_service
    links = (np.ones(closed.sum()), (b.from_bus[closed], b.to_bus[closed]))
    _, island = connected_components(sp.coo_array(links, shape=(network.n_bus,) * 2), False)
    rank = np.select([network.buses.type == SLACK, network.buses.type == PV], [0, 1], 2)
    by_rank = np.argsort(rank, kind="stable")
    _, first = np.unique(island[by_rank], return_index=True)
    return by_rank[first][island]


def energised(network: Network, reference: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Buses whose island, as given by ``islands``, has a slack or a generator in service."""
    sources = network.generators.bus[network.generators.in_service]
    sources = np.union1d(sources, np.flatnonzero(network.buses.type == SLACK))
    sources = sources[network.buses.type[sources] != ISOLATED]
    return np.isin(reference, reference[sources])
