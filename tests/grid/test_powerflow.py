from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tse_jax.errors import InputError
from tse_jax.grid.admittance import bus_admittance
from tse_jax.grid.powerflow import NoSolution, power_flow
from tse_jax.io.networks import read_network


def random_case(seed, n=12):
    """A meshed case with taps, shifters, shunts, a double circuit and elements out of service."""
    rng = np.random.default_rng(seed)
    bus, gen, branch = np.zeros((n, 13)), np.zeros((5, 21)), np.zeros((n + 6, 13))
    bus[:, [0, 1, 6, 7, 9]] = [[i, 1, 1, 1, 110] for i in range(n)]
    bus[:, 2:6] = rng.uniform([0, -3, 0, -5], [15, 6, 1, 5], (n, 4))
    bus[:4, 1], bus[0, 8] = [3, 2, 2, 2], 20
    # Two units at bus 1, one out of service at PV bus 3, and one at PQ bus 5.
    gen[:, 0], gen[:, 7], gen[:, 8] = [0, 1, 1, 3, 5], [1, 1, 1, 0, 1], 200
    gen[:, 1:3], gen[:, 5] = rng.uniform(0, 20, (5, 2)), [1.03, 1.01, 1.01, 1.1, 1.1]
    tree = [(rng.integers(i), i) for i in range(1, n)]
    branch[:, :2] = [*tree, tree[4], *(rng.choice(n, 2, replace=False) for _ in range(6))]
    branch[:, 2:5] = rng.uniform([0, 0.02, 0], [0.02, 0.1, 0.05], (n + 6, 3))
    branch[::3, 8:10] = rng.uniform([0.95, -5], [1.05, 5], (len(branch[::3]), 2))
    branch[:-1, 10] = 1
    return {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch}


def peer(case):
    """Admittances and voltages by the PYPOWER routines inside pandapower."""
    pytest.importorskip("pandapower")
    from pandapower.pypower import idx_brch, idx_bus, idx_gen
    from pandapower.pypower.bustypes import bustypes
    from pandapower.pypower.gausspf import gausspf
    from pandapower.pypower.makeSbus import makeSbus
    from pandapower.pypower.makeYbus import makeYbus

    widths = {"bus": idx_bus.bus_cols, "gen": idx_gen.gen_cols, "branch": idx_brch.branch_cols}
    bus, gen, branch = (np.pad(case[k], [(0, 0), (0, w)])[:, :w] for k, w in widths.items())
    admittance = makeYbus(100.0, bus, branch)[0]
    gen = gen[gen[:, 7] > 0]
    bus[(bus[:, 1] == 2) & ~np.isin(bus[:, 0], gen[:, 0]), 1] = 1
    start = np.exp(1j * np.radians(np.full(len(bus), bus[0, 8])))
    start[gen[:, 0].astype(int)] *= gen[:, 5]
    options = {"PF_TOL": 1e-11, "PF_MAX_IT_GS": 20_000, "VERBOSE": 0}
    power = makeSbus(100.0, bus, gen)
    voltage, converged, _ = gausspf(admittance, power, start, *bustypes(bus, gen), options)
    assert converged
    return admittance.toarray(), voltage


@settings(max_examples=4)
@given(st.integers(0, 10_000))
def test_admittances_and_voltages_match_pypower(seed):
    case = random_case(seed)
    network, (admittance, voltage) = read_network(case), peer(case)
    np.testing.assert_allclose(bus_admittance(network).toarray(), admittance, atol=1e-11)
    np.testing.assert_allclose(power_flow(network), voltage, atol=1e-9)


def test_islands_match_pandapower():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 7, 100.0)
    lines = [(0, 1, 1), (1, 2, 0), (2, 3, 1), (3, 4, 1), (4, 5, 0), (5, 6, 1)]
    for a, b, on in lines:
        pp.create_line_from_parameters(net, a, b, 1, 1, 8, 0, 1, in_service=bool(on))
    pp.create_loads(net, range(7), p_mw=10, q_mvar=3)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_gen(net, 2, p_mw=5, vm_pu=1.01)
    pp.create_gen(net, 4, p_mw=0, vm_pu=1.03, slack=True)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    expected = (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).fillna(0)
    expected = expected.to_numpy(copy=True)
    expected[2:5] *= abs(expected[2]) / expected[2]  # bus 2 is its island's reference

    kinds = [3, 1, 2, 1, 2, 2, 1]
    case = {
        "baseMVA": 100,
        "bus": [[i, kind, 10, 3, 0, 0, 1, 1, 0, 100] for i, kind in enumerate(kinds)],
        "gen": [
            [bus, p, 0, 99, -99, vm, 100, 1, p_max]
            for bus, p, vm, p_max in [(0, 0, 1.02, 99), (2, 5, 1.01, 10), (4, 0, 1.03, 50)]
        ],
        "branch": [[a, b, 0.01, 0.08, 0, 0, 0, 0, 0, 0, 1] for a, b, _ in lines],
    }
    voltage = power_flow(read_network(case), np.array([on for *_, on in lines], dtype=bool))
    np.testing.assert_allclose(voltage, expected, atol=1e-9)
    assert (voltage[5:] == 0).all()


@pytest.mark.parametrize("stored", [0, 1e-3, -1])
def test_useless_stored_voltages_give_way_to_a_flat_start(stored):
    network = read_network("case60nordic")
    solved = network.buses.voltage
    spoilt = np.where(network.buses.type == 3, solved, stored * np.exp(1j * np.arange(60)))
    voltage = power_flow(replace(network, buses=replace(network.buses, voltage=spoilt)))
    np.testing.assert_allclose(voltage, solved, atol=1e-5)


def test_each_slack_bus_holds_its_own_angle():
    case = random_case(0)
    case["bus"][1, [1, 8]] = 3, 21
    voltage = power_flow(read_network(case))
    np.testing.assert_allclose(np.angle(voltage[:2], deg=True), [20, 21])


def test_an_overloaded_case_is_refused_and_left_as_it_was():
    network = read_network("case9")
    network = replace(network, buses=replace(network.buses, load=10 * network.buses.load))
    load = network.buses.load.copy()
    with pytest.raises(NoSolution, match=r"case9.*no solution"):
        power_flow(network)
    np.testing.assert_array_equal(network.buses.load, load)


def test_in_service_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="each of the 9 branches"):
        power_flow(read_network("case9"), np.ones(3, dtype=bool))
