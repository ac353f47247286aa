import copy

import numpy as np
import pytest
from pypower.case14 import case14
from pypower.case300 import case300
from pypower.idx_brch import BR_R, BR_STATUS, BR_X, PF, PT, QF, QT, SHIFT, T_BUS
from pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, PD, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, VG
from pypower.ppoption import ppoption
from pypower.runpf import runpf
from scipy.io import savemat

from jaxse.errors import InputError, JaxseWarning
from jaxse.io.networks import load_network


def assert_agrees_with_pypower(network, case):
    result, converged = runpf(copy.deepcopy(case), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert converged
    bus, live = result["bus"], network.bus_node >= 0
    np.testing.assert_array_equal(network.bus_ids, bus[:, BUS_I])
    voltage = (bus[:, VM] * np.exp(1j * np.deg2rad(bus[:, VA])))[live]
    np.testing.assert_allclose(network.vm * np.exp(1j * network.va), voltage, atol=1e-8, rtol=0)

    mismatch = voltage * np.conj(network.ybus @ voltage) - network.generation + network.load
    assert abs(mismatch.real[~network.is_slack]).max() < 1e-8
    assert abs(mismatch.imag[~network.holds_voltage]).max() < 1e-8
    flows = voltage[network.terminal_node] * np.conj(network.terminal_admittance @ voltage)
    columns = {"from": [PF, QF], "to": [PT, QT]}
    expected = [
        complex(*result["branch"][row - 1, columns[side]]) for _, row, side in network.terminals
    ]
    np.testing.assert_allclose(flows, np.array(expected) / case["baseMVA"], atol=1e-8, rtol=0)


def edited(table, index, value):
    case = case14()
    case[table] = case[table].astype(float)
    case[table][index] = value
    return case


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case300(), id="bus numbers with gaps"),
        pytest.param(edited("bus", np.s_[:, BASE_KV], 0), id="baseKV 0"),
        pytest.param(edited("bus", np.s_[0, VA], 30), id="slack angle"),
        pytest.param(edited("bus", np.s_[1, BUS_TYPE], 1), id="generator at a PQ bus"),
        pytest.param(edited("bus", np.s_[1, BUS_TYPE], 3), id="two slacks"),
        pytest.param(edited("bus", np.s_[13, BUS_TYPE], 4), id="isolated bus"),
        pytest.param(edited("gen", np.s_[1, GEN_STATUS], 0), id="generator off"),
        pytest.param(edited("gen", np.s_[2], case14()["gen"][1]), id="two generators on a bus"),
        pytest.param(edited("branch", np.s_[2, BR_STATUS], 0), id="branch off"),
        pytest.param(edited("branch", np.s_[7, SHIFT], 10), id="phase shifter in a loop"),
        pytest.param(case14() | {"bus": case14()["bus"][::-1]}, id="unsorted buses"),
    ],
)
def test_a_case_agrees_with_pypower(case):
    before = copy.deepcopy(case)
    assert_agrees_with_pypower(load_network(case), case)
    np.testing.assert_equal(case, before)


def test_branches_keep_their_rows_when_one_is_off():
    network = load_network(edited("branch", np.s_[1, BR_STATUS], 0))
    assert network.terminals[1:3] == (("branch", 1, "to"), ("branch", 3, "from"))


def test_flat_voltages_behind_a_150_degree_shift_solve():
    case = edited("branch", np.s_[7:10, SHIFT], 150)
    case["bus"][:, [VM, VA]] = 1, 0
    plain, shifted = load_network("ieee14"), load_network(case)
    np.testing.assert_allclose(shifted.vm, plain.vm, atol=1e-8)
    np.testing.assert_allclose(np.rad2deg(plain.va - shifted.va), [0] * 5 + [150] * 9, atol=1e-6)


def test_a_case_that_does_not_solve_still_loads():
    network = load_network(edited("bus", np.s_[13, PD], 5000))
    assert network.load[13].real == 50
    assert 1 <= network.vm.min() <= network.vm.max() < 1.1


def test_an_island_without_a_slack_is_left_out():
    with pytest.warns(JaxseWarning, match="bus 8 has load or generation"):
        network = load_network(edited("branch", np.s_[13, BR_STATUS], 0))
    assert network.bus_node[6:9].tolist() == [6, -1, 7]


def test_the_last_of_conflicting_set_points_holds():
    with pytest.warns(JaxseWarning, match="generators at bus 2"):
        network = load_network(edited("gen", np.s_[2, GEN_BUS], 2))
    assert network.vm[1] == 1.01


def test_the_first_pv_bus_stands_in_for_a_missing_slack():
    case = edited("gen", np.s_[0, GEN_STATUS], 0)
    with pytest.warns(JaxseWarning, match="Bus 2 is the slack"):
        assert_agrees_with_pypower(load_network(case), case)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (edited("bus", np.s_[4, BUS_I], 2), "bus row 5 repeats"),
        (edited("bus", np.s_[4, BUS_I], 4.5), "bus row 5 needs a whole"),
        (edited("bus", np.s_[4, BUS_TYPE], 0), "bus row 5 needs a type"),
        (edited("bus", np.s_[4, PD], np.nan), "bus row 5, column 3 is nan"),
        (edited("gen", np.s_[1, VG], 0), "gen row 2 needs a positive voltage"),
        (edited("gen", np.s_[:, GEN_STATUS], 0), "no bus of type 3 has a generator"),
        (edited("branch", np.s_[3, T_BUS], 99), "branch row 4 names bus 99"),
        (edited("branch", np.s_[3, [BR_R, BR_X]], 0), "branch row 4 has no impedance"),
        (case14() | {"baseMVA": 0}, "baseMVA must be one positive"),
        (case14() | {"gen": [[1, 2, 3]]}, "gen table has 3 columns"),
        (case14() | {"gen": "none"}, "gen must hold real numbers"),
        (case14() | {"dcline": [[1, 2, 1, 10, 9, 0, 0]]}, "dcline row 1"),
        (case14() | {"branch_g": np.ones(20)}, "branch_g cannot be modelled"),
        ({"baseMVA": 100}, "has no bus"),
    ],
)
def test_a_faulty_case_is_refused_by_row(case, message):
    with pytest.raises(InputError, match=message):
        load_network(case)


@pytest.mark.parametrize("struct", ["mpc", "grid", None])
def test_mat_files(tmp_path, struct):
    case = case14() | {"gen": case14()["gen"][:1]}  # SciPy squeezes a table of one row
    savemat(tmp_path / "grid.mat", {struct: case} if struct else case)
    assert_agrees_with_pypower(load_network("grid.mat", folder=tmp_path), case)


def test_a_damaged_mat_file_is_refused(tmp_path):
    (tmp_path / "grid.mat").write_text("not a MATLAB file")
    with pytest.raises(InputError, match=r"grid\.mat cannot be read"):
        load_network(tmp_path / "grid.mat")
