"""One small grid for all these tests, since each Kalman program takes long to compile."""

from types import SimpleNamespace

import pytest

import tse_jax
from tse_jax.simulation.longterm import simulate_scenario
from tse_jax.simulation.scenario import Scenario
from tse_jax.simulation.trajectory import switching_of

EVENTS = [
    {"time": 6, "kind": "load_ramp", "percent": 15, "duration": 50},
    {"time": 30, "kind": "branch_trip", "branch": "2-4"},
]


@pytest.fixture(scope="package")
def grid():
    network = tse_jax.read_network("case14")
    sensors = tse_jax.generate_sensors(network, redundancy=2.5)
    script = {"duration": 70, "limiter_delay": 600, "events": EVENTS}
    truth = simulate_scenario(network, Scenario.from_config(script))
    switching = switching_of(truth, network)

    def record(seed=0, faults=(), truth=truth):
        telemetry = {"pmu_rate": 20, "faults": faults}
        return tse_jax.simulate(network, sensors, truth, seed=seed, telemetry=telemetry).isel(run=0)

    def track(cube, **options):
        given = {"switching": switching, "truth": truth, "estimator": "kalman"} | options
        return tse_jax.track(network, sensors, cube, **given)

    return SimpleNamespace(**locals())
