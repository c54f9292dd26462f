from dataclasses import replace

import numpy as np
import pytest

from tse_jax.grid.admittance import bus_admittance
from tse_jax.grid.powerflow import power_flow
from tse_jax.grid.start import flat_start
from tse_jax.io.networks import read_network


def network_of(branches, angle=0.0):
    """From rows of (from, to, reactance, ratio, shift in degrees); bus 0 is the slack."""
    n = max(max(row[:2]) for row in branches) + 1
    bus = [[i, 1 if i else 3, 0, 0, 0, 0, 1, 0.7, 50 * i + angle, 100] for i in range(n)]
    branch = [[a, b, 0, x, 0, 0, 0, 0, ratio, shift, 1] for a, b, x, ratio, shift in branches]
    return read_network({"baseMVA": 100, "bus": bus, "gen": [], "branch": branch})


def test_it_follows_vector_groups_round_a_whole_turn():
    rows = [(0, 1, 0.1, 1, 150), (1, 2, 0.1, 1, 150), (2, 0, 0.1, 1, 60), (3, 2, 0.1, 1, -30)]
    expected = np.exp(1j * np.radians(10 + np.array([0, -150, -300, -330])))
    np.testing.assert_allclose(flat_start(network_of(rows, 10)), expected, atol=1e-12)


def test_a_shifter_in_a_mesh_is_spread_by_impedance():
    start = flat_start(network_of([(0, 1, 0.1, 1, 12), (0, 1, 0.3, 1, 0)]))
    assert np.angle(start[1], deg=True) == pytest.approx(-9)


def test_a_tap_on_a_tiny_impedance_drives_no_large_current():
    network = network_of([(0, 1, 0.1, 1, 0), (1, 2, 1e-7, 1.1, 0), (2, 3, 0.1, 1, 0)])
    start = flat_start(network)
    assert abs(bus_admittance(network) @ start).max() < 0.2
    assert abs(abs(start) - 1).max() < 0.06


def test_each_island_keeps_only_its_reference_angle():
    network = network_of([(0, 1, 0.1, 1, 0), (1, 2, 0.1, 1, 0), (2, 3, 0.1, 1, 30)])
    start = flat_start(network, np.array([True, False, True]))
    np.testing.assert_allclose(start, np.exp(1j * np.radians([0, 0, 100, 70])), atol=1e-12)


def test_stored_voltages_are_not_used():
    network = read_network("case89pegase")
    blank = np.where(network.buses.type == 3, network.buses.voltage, 0)
    other = replace(network, buses=replace(network.buses, voltage=blank))
    np.testing.assert_array_equal(flat_start(other), flat_start(network))


@pytest.mark.parametrize("shift", [30, 150, 180, -150])
@pytest.mark.parametrize("load", [0, 5, 40])
def test_power_flow_is_not_misled_by_stored_angles_that_ignore_a_shift(shift, load):
    def solved(degrees):
        bus = [[i, 1 if i else 3, load * (i > 0), 0, 0, 0, 1, 1, 0, 100] for i in range(4)]
        rows = [(0, 1, 0), (1, 2, degrees), (2, 3, 0)]
        branch = [[a, b, 0.01, 0.1, 0, 0, 0, 0, 1, turn, 1] for a, b, turn in rows]
        return power_flow(read_network({"baseMVA": 100, "bus": bus, "gen": [], "branch": branch}))

    turned = np.exp(-1j * np.radians([0, 0, shift, shift]))
    np.testing.assert_allclose(solved(shift), solved(0) * turned, atol=1e-9)
