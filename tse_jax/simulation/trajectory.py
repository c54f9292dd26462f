"""What is read off a truth trajectory, as ``io.trajectories`` returns it."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tse_jax.grid.network import Network
from tse_jax.grid.topology import Switching


def phasors(truth: xr.Dataset) -> NDArray[np.complex128]:
    """Voltages at the trajectory's own times, in its own frame; 0 at a dead bus."""
    return np.nan_to_num(truth.vm.values * np.exp(1j * np.radians(truth.va.values)))


def pmu_turn(truth: xr.Dataset, times: NDArray[np.float64]) -> NDArray[np.complex128]:
    """How far the PMUs see the grid turned: the integral of its frequency deviation."""
    time = truth.time.values
    cycles = np.cumsum(truth.freq_dev_hz.values * np.diff(time, prepend=time[0]))
    return np.exp(2j * np.pi * np.interp(times, time, cycles))


def interpolate(
    time: NDArray[np.float64], values: np.ndarray, at: NDArray[np.float64]
) -> np.ndarray:
    """Linearly along the first axis."""
    position = np.interp(at, time, np.arange(len(time)))
    before = np.floor(position + 1e-6).astype(int)
    share = np.maximum(position - before, 0)[:, None]
    return (1 - share) * values[before] + share * values[np.minimum(before + 1, len(time) - 1)]


def voltages_at(truth: xr.Dataset, times: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Voltages in the PMUs' frame; NaN outside the trajectory."""
    time = truth.time.values
    voltage = interpolate(time, phasors(truth), times) * pmu_turn(truth, times)[:, None]
    voltage[(times < time[0] - 1e-6) | (times > time[-1] + 1e-6)] = np.nan
    return voltage


def switching_of(truth: xr.Dataset, network: Network) -> Switching:
    """The switchings that a control centre would be told of, each when a sample first shows it."""
    states = np.vstack([network.branches.in_service, truth.in_service.values]).astype(bool)
    sample, branch = np.nonzero(states[1:] != states[:-1])
    return Switching(truth.time.values[sample], branch, states[sample + 1, branch])
