"""Have pandapower build the bus-branch model that its own power flow would solve.

Every use of pandapower's private interface is in this file.
"""

import copy
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options, pandapowerNet
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower.idx_brch import BR_B, BR_G, BR_R, BR_X, SHIFT, TAP

from jaxse.errors import InputError, JaxseWarning
from jaxse.grid.network import Terminal
from jaxse.io.networks.pandapower_checks import BUS_COLUMNS, UNMODELLED, active

# Their power is no part of the load that load models scale: sign, and columns of P and of Q.
_FIXED_INJECTIONS = {
    "sgen": (1, ["p_mw"], ["q_mvar"]),
    "storage": (-1, ["p_mw"], ["q_mvar"]),
    "asymmetric_sgen": (1, ["p_a_mw", "p_b_mw", "p_c_mw"], ["q_a_mvar", "q_b_mvar", "q_c_mvar"]),
}
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio"),
    *("consider_line_temperature", "neglect_open_switch_branches"),
)
_IGNORED_OPTIONS = ("enforce_p_lims", "enforce_q_lims", "distributed_slack", "tdpf")
# For each block of branches that a table becomes, the user's names for its two ends.
_BRANCH_SIDES = {
    **dict.fromkeys(("line", "impedance", "switch"), (("from", "to"),)),
    "trafo": (("hv", "lv"),),
    "trafo3w": (("hv", ""), ("", "mv"), ("", "lv")),
    "xward": (("", ""),),
}


class Model(NamedTuple):
    """Supplied nodes and live branches in MATPOWER's layout, auxiliary nodes included."""

    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray
    ends: list[Terminal]  # two per branch; an internal end has no side
    bus_node: np.ndarray
    xward_nodes: np.ndarray
    fixed_generation_mva: np.ndarray  # per bus; not in `bus` or `gen`


def build_model(user_net: pandapowerNet, origin: str) -> Model:
    for option in _IGNORED_OPTIONS:
        if user_net.get("user_pf_options", {}).get(option):
            message = f"{origin}: the power-flow option {option} is not applied."
            warnings.warn(message, JaxseWarning, stacklevel=2)
    try:
        with warnings.catch_warnings(action="ignore"):  # the results are checked instead
            net = _working_copy(user_net)
            generation = _take_fixed_generation(net)
            _set_options(net)
            _add_auxiliary_elements(net)
            _, case = _pd2ppc(net)
    except Exception as error:  # pandapower has no exception type for bad data
        if isinstance(error, UserWarning) and "different" in str(error):
            _refuse_conflicting_set_points(user_net, net._pd2ppc_lookups["bus"], origin)
        raise InputError(
            f"{origin}: pandapower cannot build this net ({type(error).__name__}: {error}). "
            "Mend it until pandapower.runpp runs; pandapower.diagnostic helps."
        ) from error

    lookups = net._pd2ppc_lookups
    node = np.where(lookups["bus"] < len(case["bus"]), lookups["bus"], -1)
    xward_nodes = node[lookups["aux"].get("xward", [])]
    branch = case["branch"].real
    ends = _branch_ends(net, case["internal"]["branch_is"])
    _check_branches(branch, ends, origin)
    return Model(
        bus=case["bus"],
        gen=case["gen"],
        branch=branch,
        ends=ends,
        bus_node=node[: len(net.bus)],
        xward_nodes=xward_nodes[xward_nodes >= 0],
        fixed_generation_mva=generation,
    )


def _working_copy(user_net: pandapowerNet) -> pandapowerNet:
    """A copy with buses numbered from 0: pandapower allocates arrays as long as the largest id."""
    net = copy.copy(user_net)
    for name, value in user_net.items():
        if isinstance(value, pd.DataFrame):
            net[name] = value.iloc[:0].copy() if name in UNMODELLED else value.copy()
    net["_pd2ppc_lookups"] = dict.fromkeys(("bus", "bus_dc", "ext_grid", "gen", "branch"))

    position = user_net.bus.index.get_indexer
    net.bus = net.bus.reset_index(drop=True).astype({"in_service": bool})
    for table, columns in BUS_COLUMNS.items():
        if table not in _BRANCH_SIDES or table == "xward":
            # A blank in a row that is out of service would spoil the sum at its bus.
            net[table] = active(net, table).reset_index(drop=True)
        state = "closed" if table == "switch" else "in_service"
        net[table] = net[table].astype({state: bool})
        for column in columns:
            net[table][column] = position(net[table][column])
    net.switch["element"] = np.where(
        net.switch["et"] == "b", position(net.switch["element"]), net.switch["element"]
    ).astype(np.int64)
    return net


def _take_fixed_generation(net: pandapowerNet) -> np.ndarray:
    generation = np.zeros(len(net.bus), dtype=complex)
    for table, (sign, p_columns, q_columns) in _FIXED_INJECTIONS.items():
        frame = net[table]
        p, q = (frame[names].to_numpy(float).sum(axis=1) for names in (p_columns, q_columns))
        np.add.at(generation, frame["bus"], sign * (p + 1j * q) * frame["scaling"].to_numpy(float))
        net[table] = frame.iloc[:0]
    return generation


def _set_options(net: pandapowerNet) -> None:
    chosen = net.get("user_pf_options", {})
    _init_runpp_options(
        net,
        **{
            "algorithm": "nr",
            "calculate_voltage_angles": True,
            "init": "flat",
            "max_iteration": "auto",
            "tolerance_mva": 1e-8,
            "trafo_model": "t",
            "trafo_loading": "current",
            "enforce_p_lims": False,
            "enforce_q_lims": False,
            "check_connectivity": True,
            "voltage_depend_loads": False,
            "numba": False,  # compiling takes longer than the conversion
            "lightsim2grid": False,
            **{name: chosen[name] for name in _MODEL_OPTIONS if name in chosen},
        },
    )


def _branch_ends(net: pandapowerNet, is_live: np.ndarray) -> list[Terminal]:
    pairs = []
    for table in net._pd2ppc_lookups["branch"]:
        index = net[table].index
        if table == "switch":
            index = index[net._impedance_bb_switches]
        for sides in _BRANCH_SIDES[table]:
            pairs += [[Terminal(table, int(element), side) for side in sides] for element in index]
    return [end for pair, live in zip(pairs, is_live, strict=True) if live for end in pair]


def _check_branches(branch: np.ndarray, ends: list[Terminal], origin: str) -> None:
    finite = np.isfinite(branch[:, [BR_R, BR_X, BR_B, BR_G, TAP, SHIFT]]).all(axis=1)
    for row in np.flatnonzero(~finite | ~branch[:, [BR_R, BR_X]].any(axis=1)):
        table, element, _ = ends[2 * row]
        problem = (
            "has no impedance. Give it one, or replace it by a closed bus-bus switch"
            if finite[row]
            else "has a blank or impossible parameter. Check its impedance, ratings and tap"
        )
        raise InputError(f"{origin}: {table} {element} {problem}.")


def _refuse_conflicting_set_points(net: pandapowerNet, node: np.ndarray, origin: str) -> None:
    first_at_node: dict[tuple[int, str], tuple[str, float]] = {}
    for table, bus_column, column, quantity in (
        ("ext_grid", "bus", "va_degree", "angles"),
        ("ext_grid", "bus", "vm_pu", "voltages"),
        ("gen", "bus", "vm_pu", "voltages"),
        ("dcline", "from_bus", "vm_from_pu", "voltages"),
        ("dcline", "to_bus", "vm_to_pu", "voltages"),
    ):
        for element, bus, value in active(net, table)[[bus_column, column]].itertuples():
            name, place = f"{table} {element}", (node[net.bus.index.get_loc(bus)], quantity)
            other, other_value = first_at_node.setdefault(place, (name, value))
            if not np.isclose(value, other_value):
                raise InputError(
                    f"{origin}: {other} and {name} hold bus {bus} at different {quantity}, "
                    f"{other_value:g} and {value:g}. Give them the same set-point."
                )
