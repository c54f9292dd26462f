"""Admittances of branch terminals and of the whole network.

Terminal ``k`` is the from end of branch ``k``, and terminal ``n_branch + k`` its to end.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from tse_jax.grid.network import Network


class Terminals(NamedTuple):
    """The current from ``bus`` into the branch is ``own * V[bus] + mutual * V[far]``."""

    bus: NDArray[np.int64]
    far: NDArray[np.int64]
    branch: NDArray[np.int64]
    own: NDArray[np.complex128]
    mutual: NDArray[np.complex128]

    def currents(self, voltage: np.ndarray) -> NDArray[np.complex128]:
        """Into the branch at each terminal, for voltages ``(..., bus)``."""
        return self.own * voltage[..., self.bus] + self.mutual * voltage[..., self.far]

    def powers(self, voltage: np.ndarray) -> NDArray[np.complex128]:
        return voltage[..., self.bus] * self.currents(voltage).conj()


def terminals(network: Network) -> Terminals:
    """Both ends of every branch, as if all were in service."""
    b = network.branches
    # A branch without impedance can only be one that is out of service.
    series = np.divide(1, b.impedance, out=np.zeros_like(b.impedance), where=b.impedance != 0)
    return Terminals(
        bus=np.concatenate([b.from_bus, b.to_bus]),
        far=np.concatenate([b.to_bus, b.from_bus]),
        branch=np.tile(np.arange(network.n_branch), 2),
        own=np.concatenate([(series + b.from_shunt) / abs(b.tap) ** 2, series + b.to_shunt]),
        mutual=np.concatenate([-series / b.tap.conj(), -series / b.tap]),
    )


def bus_admittance(network: Network, in_service: NDArray[np.bool_] | None = None) -> sp.csr_array:
    """The matrix that turns bus voltages into injected currents, shunts included."""
    t = terminals(network)
    closed = (network.branches.in_service if in_service is None else in_service)[t.branch]
    every = np.arange(network.n_bus)
    values = np.concatenate([t.own * closed, t.mutual * closed, network.buses.shunt])
    where = np.concatenate([t.bus, t.bus, every]), np.concatenate([t.bus, t.far, every])
    return sp.csr_array((values, where), shape=(network.n_bus, network.n_bus))
