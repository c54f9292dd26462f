"""What the sensors read in a given state, in NumPy, so that nothing needs compiling."""

import numpy as np

from tse_jax.grid.admittance import bus_admittance, terminals
from tse_jax.grid.network import Network
from tse_jax.grid.powerflow import closed_branches
from tse_jax.sensors.table import Sensors


def exact_readings(network: Network, sensors: Sensors, voltage: np.ndarray) -> np.ndarray:
    """Values as ``estimate`` takes them: in the sensors' units, and complex if any is a phasor."""
    t, closed, s = terminals(network), closed_branches(network), sensors
    flows = t.currents(voltage) * closed[t.branch]
    current = (bus_admittance(network, closed) @ voltage)[s.bus]
    on = s.branch >= 0
    current[on] = flows[s.branch[on] + network.n_branch * (t.bus[s.branch[on]] != s.bus[on])]
    v = voltage[s.bus]
    power = v * current.conj()
    kinds = {"vm": abs(v), "im": abs(current), "v_phasor": v, "i_phasor": current}
    kinds |= {"p_flow": power.real, "p_injection": power.real}
    values = np.select([s.kind == kind for kind in kinds], list(kinds.values()), power.imag)
    return (values if s.is_phasor.any() else values.real) / s.scale


def add_noise(
    sensors: Sensors, values: np.ndarray, seed: int, runs: int | None = None
) -> np.ndarray:
    """Gaussian errors of the sensors' sigmas; with ``runs``, that many draws along a first axis."""
    rng = np.random.default_rng(seed)
    shape = values.shape if runs is None else (runs, *values.shape)
    noise = rng.normal(size=shape)
    if sensors.is_phasor.any():
        noise = noise + 1j * rng.normal(size=shape) * sensors.is_phasor
    return values + noise * sensors.sigma / sensors.scale
