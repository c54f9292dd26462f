"""Read a sensors table."""

import numpy as np
import pandas as pd

from tse_jax.sensors.table import PHASOR_KINDS, Sensors


def read_sensors(source, network, *, format=None):
    if isinstance(source, Sensors):
        return source
    t = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype=str)
    bus, kind = t.bus.to_numpy(str), t.kind.to_numpy(str)
    device = np.where(np.isin(kind, PHASOR_KINDS), "pmu_", "rtu_") + bus
    return Sensors(
        t.sensor.to_numpy(str),
        kind,
        np.array([network.bus_index[b] for b in bus]),
        np.array([network.branch_index[b] if b else -1 for b in t.branch.fillna("")]),
        t.sigma.to_numpy(float),
        t.device.to_numpy(str) if "device" in t else device,
        np.ones(len(t)),
        np.full(len(t), np.pi / 180),
    )


def sensors_table(sensors, network):
    s = sensors
    branch = np.append(network.branch_labels, "")[s.branch]
    bus = network.buses.label[s.bus]
    return pd.DataFrame(
        dict(sensor=s.name, kind=s.kind, bus=bus, branch=branch, sigma=s.sigma, device=s.device)
    )
