import os
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import settings

import tse_jax
from tse_jax.grid.powerflow import power_flow
from tse_jax.io.trajectories import read_trajectory

jax.config.update("jax_enable_x64", True)
# Compilation is most of the suite's time, so workers, subprocesses and reruns share a cache.
CACHE = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE
jax.config.update("jax_compilation_cache_dir", CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of outside data; tests that need it skip where it is absent."""
    default = Path(__file__).parents[2] / "shared"
    folder = Path(os.environ.get("TSE_REFERENCE_DATA", default)).resolve()
    if not (folder / "nordic").is_dir():
        pytest.skip(f"no reference data in {folder}; set TSE_REFERENCE_DATA")
    return folder


@pytest.fixture(scope="session")
def metered14():
    """case14 with every kind of sensor, an RTU at each bus, and PMUs at buses 2 and 9."""
    network = tse_jax.read_network("case14")
    rows = []
    for bus in np.setdiff1d(network.buses.label, ["7"]):  # 7 stays a zero injection
        rows += [(kind, bus, "") for kind in ("vm", "p_injection", "q_injection")]
    rows += [("v_phasor", bus, "") for bus in ("2", "9")]
    for branch, ends in zip(network.branch_labels, network.branch_ends.T, strict=True):
        rows += [(kind, ends[0], branch) for kind in ("p_flow", "q_flow")]
        rows += [("im", ends[1], branch)]
        rows += [("i_phasor", bus, branch) for bus in ends if bus in ("2", "9")]
    table = pd.DataFrame(rows, columns=["kind", "bus", "branch"])
    is_pmu = table.kind.str.endswith("phasor")
    table["sensor"] = table.kind + "_" + table.bus + ("_" + table.branch).str.rstrip("_")
    table["device"] = np.where(is_pmu, "pmu", "rtu") + table.bus
    table["sigma"] = np.where(is_pmu, 0.0005, 0.002)
    return network, tse_jax.read_sensors(table, network)


@pytest.fixture(scope="session")
def ramp14(metered14):
    """A truth of 60 s for case14: loads rise by 10 %, and the grid runs 0.02 Hz fast."""
    network, time = metered14[0], np.arange(601) / 10
    raised = replace(network, buses=replace(network.buses, load=1.1 * network.buses.load))
    first, last = power_flow(network), power_flow(raised)
    voltage = first + (last - first) * time[:, None] / 60
    variables = {
        "vm": (("time", "bus"), abs(voltage)),
        "va": (("time", "bus"), np.angle(voltage, deg=True)),
        "freq_dev_hz": ("time", np.full(len(time), 0.02)),
    }
    truth = xr.Dataset(variables, {"time": time, "bus": network.buses.label})
    return read_trajectory(truth, network)
