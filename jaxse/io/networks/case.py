"""A MATPOWER or PYPOWER case as a network."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
from pypower.idx_bus import BASE_KV, BUS_I, BUS_TYPE, NONE, PD, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG, VG
from pypower.makeYbus import makeYbus
from scipy import sparse

from jaxse.errors import InputError, JaxseWarning
from jaxse.grid.network import Network, Terminal
from jaxse.io.networks.case_checks import checked_case
from jaxse.io.networks.first_guess import best_guess, no_load_angles
from jaxse.io.networks.reduction import drop_unsupplied


def from_case(fields: Mapping[str, Any], name: str, origin: str) -> Network:
    """Convert a case; `origin` is what error messages call it."""
    base_mva, bus, gen, branch = checked_case(fields, origin)
    bus_ids = bus[:, BUS_I].astype(np.int64)
    bus[:, BUS_I] = np.arange(len(bus))
    in_service = bus[:, BUS_TYPE] != NONE

    ends = branch[:, [F_BUS, T_BUS]].astype(int)
    rows = np.flatnonzero((branch[:, BR_STATUS] > 0) & in_service[ends].all(axis=1))
    if len(rows) == 0:
        raise InputError(f"{origin}: no branch is in service. Set a branch's status to 1.")
    ybus, from_admittance, to_admittance = makeYbus(base_mva, bus, branch[rows])

    gen = gen[gen[:, GEN_STATUS] > 0]
    gen_node = gen[:, GEN_BUS].astype(int)
    generation = np.zeros(len(bus), dtype=complex)
    np.add.at(generation, gen_node, gen[:, PG] + 1j * gen[:, QG])
    load = bus[:, PD] + 1j * bus[:, QD]
    has_generator = np.isin(np.arange(len(bus)), gen_node)
    holds_voltage = has_generator & np.isin(bus[:, BUS_TYPE], [PV, REF])
    set_points = _set_points(gen[holds_voltage[gen_node]], bus_ids, origin)

    stored = Network(
        name=name,
        base_mva=base_mva,
        ybus=sparse.csr_array(ybus),
        base_kv=bus[:, BASE_KV],
        load=load / base_mva,
        generation=generation / base_mva,
        is_slack=_slacks(bus[:, BUS_TYPE] == REF, holds_voltage, bus_ids, origin),
        holds_voltage=holds_voltage,
        vm=np.where(holds_voltage | (bus[:, VM] <= 0), set_points, bus[:, VM]),
        va=np.deg2rad(bus[:, VA]),
        terminals=tuple(
            Terminal("branch", int(row) + 1, side) for row in rows for side in ("from", "to")
        ),
        terminal_node=ends[rows].ravel(),
        terminal_admittance=end_by_end(from_admittance, to_admittance),
        bus_ids=bus_ids,
        bus_node=np.arange(len(bus)),
        bus_injects=in_service & (has_generator | (load != 0)),
    )
    unloaded_angles = no_load_angles(stored, branch[rows])
    network = drop_unsupplied(stored)
    live = network.bus_node >= 0
    return best_guess([network, replace(network, vm=set_points[live], va=unloaded_angles[live])])


def end_by_end(from_rows: sparse.csr_matrix, to_rows: sparse.csr_matrix) -> sparse.csr_array:
    """Interleave, so that branch k has rows 2k and 2k + 1."""
    stacked = sparse.csr_array(sparse.vstack([from_rows, to_rows]))
    return stacked[np.arange(stacked.shape[0]).reshape(2, -1).T.ravel()]


def _set_points(gen: np.ndarray, bus_ids: np.ndarray, origin: str) -> np.ndarray:
    """The voltage that generators hold at each bus, and 1 elsewhere."""
    node = gen[:, GEN_BUS].astype(int)
    vm = np.ones(len(bus_ids))
    vm[node] = gen[:, VG]
    overruled = node[np.abs(vm[node] - gen[:, VG]) > 1e-6]
    if len(overruled):
        warnings.warn(
            f"{origin}: the generators at bus {bus_ids[overruled[0]]} have different voltage "
            "set-points. The last row's is used, as in MATPOWER.",
            JaxseWarning,
            stacklevel=2,
        )
    return vm


def _slacks(
    marked: np.ndarray, holds_voltage: np.ndarray, bus_ids: np.ndarray, origin: str
) -> np.ndarray:
    if (marked & holds_voltage).any():
        return marked & holds_voltage
    problem = f"{origin}: no bus of type 3 has a generator in service"
    if not holds_voltage.any():
        raise InputError(f"{problem}. Add one, as the slack.")
    first = holds_voltage.argmax()
    warnings.warn(
        f"{problem}. Bus {bus_ids[first]} is the slack, as in MATPOWER.", JaxseWarning, stacklevel=2
    )
    return np.arange(len(marked)) == first
