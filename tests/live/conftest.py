"""One small metered grid for all the live tests, so that each tracker is compiled once."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tse_jax
from tse_jax.grid.powerflow import power_flow
from tse_jax.io.c37118.channels import configuration_of
from tse_jax.io.measurements import readings_table
from tse_jax.sensors.model import admittances, build_model, measure, to_sensors
from tse_jax.tracking.backlog import ROW, as_readings, in_order

SECONDS, RATE = 20, 10
TRIP = pd.DataFrame({"time": [8.2], "branch": ["5-6"], "in_service": [0]})
QUICK = {"estimator": "forecast"}


class Grid:
    """case9 with a PMU at bus 4, whose phasors turn. Line 5-6 trips, and one reading is wild."""

    trip = TRIP

    def __init__(self):
        self.network = network = tse_jax.read_network("case9")
        rows = [(f"V{bus}", "vm", bus, "") for bus in (1, 2, 3)]
        for branch in network.branch_labels:
            bus = branch.split("-")[0]
            rows += [(f"{kind[0]}{branch}", kind, bus, branch) for kind in ("p_flow", "q_flow")]
        rows += [("Replay_1.P0", "v_phasor", 4, ""), ("Replay_1.P1", "i_phasor", 4, "4-5")]
        self.sensor_table = pd.DataFrame(rows, columns=["sensor", "kind", "bus", "branch"])
        self.sensor_table["sigma"] = 0.005
        self.sensors = tse_jax.read_sensors(self.sensor_table, network)
        self.configuration = configuration_of(self.sensors, RATE)
        self.voltage, self.exact = zip(self._solve(None), self._solve("5-6"), strict=True)
        self.rows = self._draw()
        self.table = readings_table(as_readings(self.rows), self.sensors)

    def _solve(self, out):
        closed = self.network.branch_labels != out
        network = replace(self.network, branches=replace(self.network.branches, in_service=closed))
        voltage, model = (
            power_flow(network),
            build_model(self.network, self.sensors, np.zeros(0, int)),
        )
        return voltage, to_sensors(model, measure(model, admittances(model, closed), voltage))

    def _draw(self):
        rng, exact, rows = np.random.default_rng(0), np.array(self.exact), []
        for sensor, is_phasor in enumerate(self.sensors.is_phasor):
            frames = np.arange(SECONDS * RATE + 1) / RATE
            for time in frames if is_phasor else np.arange(rng.uniform(0, 2), SECONDS, 2).round(2):
                taken = time if is_phasor else round(time - rng.uniform(0.2, 1.4), 2)
                z = exact[int(taken >= 8.2), sensor] + 0.005 * (rng.normal(size=2) @ [1, 1j])
                wild = 3 * (sensor == 5 and 16 <= time < 18)
                polar = (abs(z), np.angle(z) + 0.02 * time) if is_phasor else (z.real + wild, 0)
                rows.append((time, taken, sensor, *polar))
        return in_order(np.array(rows, ROW))

    def stream(self, **options):
        return tse_jax.Stream(self.network, self.sensors, **QUICK | options)

    def track(self, measurements, switching=TRIP, **options):
        inputs = self.network, self.sensors, measurements
        return tse_jax.track(*inputs, switching=switching, **QUICK | options)


@pytest.fixture(scope="session")
def grid():
    return Grid()


@pytest.fixture(scope="session")
def batch(grid):
    return grid.track(as_readings(grid.rows))
