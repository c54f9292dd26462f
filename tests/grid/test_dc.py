from dataclasses import replace

import numpy as np
import pytest

from tse_jax.errors import InputError
from tse_jax.grid.dc import angle_map, dc_angles, dc_grid
from tse_jax.io.networks import read_network


def test_angles_equal_pypowers_with_taps_shifters_shunts_and_an_outage():
    make_b = pytest.importorskip("pandapower.pypower.makeBdc").makeBdc
    network = read_network("case89pegase")
    b, grid = network.branches, dc_grid(network)
    assert grid.shift.any() and (abs(b.tap) != 1).any()
    out = np.arange(network.n_branch) == 2
    bus, branch = np.zeros((network.n_bus, 20)), np.zeros((network.n_branch, 30))
    bus[:, 0] = np.arange(network.n_bus)
    columns = b.from_bus, b.to_bus, b.impedance.imag, abs(b.tap), np.angle(b.tap, deg=True), ~out
    branch[:, [0, 1, 3, 8, 9, 10]] = np.column_stack(columns)
    matrix, _, shifted = make_b(bus, branch)[:3]
    angle = dc_angles(grid, grid.injection, out)
    free = np.arange(network.n_bus) != grid.reference
    np.testing.assert_allclose((matrix @ angle + shifted)[free], grid.injection[free], atol=1e-10)
    assert angle[~free] == pytest.approx([0])
    intact = angle_map(grid) @ np.append(grid.injection, 1)
    np.testing.assert_allclose(intact, dc_angles(grid, grid.injection), atol=1e-12)


def test_case14_equals_pandapowers_dc_power_flow():
    pandapower = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").case14()
    pandapower.rundcpp(net, numba=False)
    grid = dc_grid(read_network("case14"))
    angle = np.degrees(dc_angles(grid, grid.injection))
    np.testing.assert_allclose(angle, net.res_bus.va_degree, atol=1e-6)


def test_a_branch_without_reactance_is_named():
    network = read_network("case14")
    impedance = np.append(0.01, network.branches.impedance[1:])
    with pytest.raises(InputError, match="branch 1-2 has no reactance"):
        dc_grid(replace(network, branches=replace(network.branches, impedance=impedance)))
