"""Read measurements and switching."""

import numpy as np
import pandas as pd

from tse_jax.grid.topology import NO_SWITCHING, Switching
from tse_jax.sensors.table import Readings


def read_measurements(source, sensors, *, need_times=True, format=None):
    if isinstance(source, Readings):
        return source
    t = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    t = t.reindex(columns=["received", "taken", "sensor", "value", "angle"])
    t = t.dropna(subset="value").fillna({"received": 0.0, "angle": 0.0})
    t = t.sort_values("received", kind="stable")
    sensor = t.sensor.map(sensors.index).to_numpy(np.int32)
    times = t.received.to_numpy(float), t.taken.to_numpy(float)
    return Readings(*times, sensor, t.value.to_numpy(float), np.radians(t.angle.to_numpy(float)))


def readings_table(readings, sensors):
    r = readings
    angle = np.where(sensors.is_phasor[r.sensor], np.degrees(r.angle), np.nan)
    name = sensors.name[r.sensor]
    return pd.DataFrame(
        dict(received=r.received, taken=r.taken, sensor=name, value=r.value, angle=angle)
    )


def read_switching(source, network, *, origin=None, format=None):
    if source is None or isinstance(source, Switching):
        return NO_SWITCHING if source is None else source
    t = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    t = t.sort_values("time", kind="stable")
    branch = t.branch.map(network.branch_index).to_numpy(int)
    return Switching(t.time.to_numpy(float), branch, t.in_service.to_numpy(bool))
