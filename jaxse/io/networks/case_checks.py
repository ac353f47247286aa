"""Check the tables of a MATPOWER or PYPOWER case before anything is computed from them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, SHIFT, T_BUS, TAP
from pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG, VG

from jaxse.errors import InputError
from jaxse.io.networks.limits import check_bus_count

_USED_COLUMNS = {
    "bus": [BUS_I, BUS_TYPE, PD, QD, GS, BS, VM, VA, BASE_KV],
    "gen": [GEN_BUS, PG, QG, VG, GEN_STATUS],
    "branch": [F_BUS, T_BUS, BR_R, BR_X, BR_B, TAP, SHIFT, BR_STATUS],
}
# Three-phase tables of MATPOWER 8, and what pandapower's exporter adds to the format.
_UNMODELLED_FIELDS = (
    *("bus3p", "buslink", "svc", "tcsc", "ssc", "vsc", "bus_dc"),
    *("branch_g", "branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)
_DC_STATUS, _DC_POWERS = 2, slice(3, 7)


class Case(NamedTuple):
    """Copies of a case's tables, in which gen and branch name buses by their row."""

    base_mva: float
    bus: np.ndarray
    gen: np.ndarray
    branch: np.ndarray


def checked_case(fields: Mapping[str, Any], origin: str) -> Case:
    for name in ("baseMVA", *_USED_COLUMNS):
        if name not in fields:
            raise InputError(f"{origin} has no {name}. A case needs baseMVA, bus, gen and branch.")
    base_mva = _numbers(fields, "baseMVA", origin)
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{origin}: baseMVA must be one positive number.")
    bus, gen, branch = (_table(fields, name, origin) for name in _USED_COLUMNS)
    check_bus_count(len(bus), origin)
    _refuse_unmodelled(fields, origin)

    def refuse(table: str, faulty: np.ndarray, problem: str) -> None:
        if faulty.any():
            raise InputError(f"{origin}: {table} row {faulty.argmax() + 1} {problem}.")

    ids = bus[:, BUS_I]
    repeated = np.ones(len(ids), dtype=bool)
    repeated[np.unique(ids, return_index=True)[1]] = False
    is_id = (ids == np.round(ids)) & (ids >= 0) & (ids < 2**53)
    refuse("bus", ~is_id, "needs a whole, non-negative bus number")
    refuse("bus", repeated, "repeats a bus number. Give each bus its own")
    refuse("bus", ~np.isin(bus[:, BUS_TYPE], [PQ, PV, REF, NONE]), "needs a type from 1 to 4")
    refuse("bus", bus[:, BASE_KV] < 0, "has a negative baseKV. Write 0 if it is unknown")

    order = np.argsort(ids)
    for name, table, columns in (("gen", gen, [GEN_BUS]), ("branch", branch, [F_BUS, T_BUS])):
        for column in columns:
            named = table[:, column]
            unknown = ~np.isin(named, ids)
            if unknown.any():
                refuse(
                    name, unknown, f"names bus {named[unknown][0]:.15g}. Add it to the bus table"
                )
            table[:, column] = order[np.searchsorted(ids, named, sorter=order)]

    status = branch[:, BR_STATUS]
    refuse("branch", ~np.isin(status, [0, 1]), "needs a status of 0 or 1")
    refuse(
        "branch",
        (status == 1) & (branch[:, BR_R] == 0) & (branch[:, BR_X] == 0),
        "has no impedance. Give it a small reactance, or merge its buses",
    )
    refuse("branch", (status == 1) & (branch[:, TAP] < 0), "has a negative ratio. Use the angle")
    holds_voltage = np.isin(bus[gen[:, GEN_BUS].astype(int), BUS_TYPE], [PV, REF])
    refuse(
        "gen",
        holds_voltage & (gen[:, GEN_STATUS] > 0) & (gen[:, VG] <= 0),
        "needs a positive voltage set-point Vg",
    )
    return Case(base_mva.item(), bus, gen, branch)


def _numbers(fields: Mapping[str, Any], name: str, origin: str) -> np.ndarray:
    try:
        values = np.array(fields[name], dtype=complex, ndmin=2)
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim != 2 or np.nan_to_num(values.imag).any():
        raise InputError(f"{origin}: {name} must hold real numbers, in rows of equal length.")
    return values.real.copy()


def _table(fields: Mapping[str, Any], name: str, origin: str) -> np.ndarray:
    table, columns = _numbers(fields, name, origin), _USED_COLUMNS[name]
    if table.size == 0:
        raise InputError(f"{origin}: the {name} table is empty. Add at least one row.")
    if table.shape[1] <= max(columns):
        raise InputError(
            f"{origin}: the {name} table has {table.shape[1]} columns and needs at least "
            f"{max(columns) + 1}, in MATPOWER's order."
        )
    for row, column in np.argwhere(~np.isfinite(table[:, columns])):
        raise InputError(
            f"{origin}: {name} row {row + 1}, column {columns[column] + 1} is "
            f"{table[row, columns[column]]}. Give it a finite value."
        )
    return table


def _refuse_unmodelled(fields: Mapping[str, Any], origin: str) -> None:
    for name in _UNMODELLED_FIELDS:
        if fields.get(name) is not None and _numbers(fields, name, origin).any():
            raise InputError(
                f"{origin}: {name} cannot be modelled from a MATPOWER case. Remove it or, if the "
                "case was exported from pandapower, load the pandapower net itself."
            )
    if "dcline" in fields:
        for row, line in enumerate(_numbers(fields, "dcline", origin), start=1):
            if line[_DC_POWERS].any() and line[_DC_STATUS] > 0:
                raise InputError(
                    f"{origin}: dcline row {row} cannot be modelled. Replace it by a generator "
                    "at each end, or set its status to 0."
                )
