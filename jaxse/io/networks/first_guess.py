"""Voltages from which Newton's method converges."""

import warnings
from dataclasses import replace

import numpy as np
from pypower.idx_brch import BR_R, BR_X, F_BUS, SHIFT, T_BUS
from pypower.newtonpf import newtonpf
from pypower.ppoption import ppoption
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from jaxse.grid.network import Network

# Below this, Newton has found the power flow's other, collapsed solution.
_LOWEST_PLAUSIBLE_VM = 0.5


def no_load_angles(network: Network, branch: np.ndarray) -> np.ndarray:
    """Each slack's angle carried through the phase shifts of MATPOWER rows over node numbers."""
    start, end = branch[:, [F_BUS, T_BUS]].astype(int).T
    shift = np.deg2rad(branch[:, SHIFT])
    angles = _angles_along_tree(network, start, end, shift)

    # What the tree leaves across a loop is shared out by admittance, as in a DC power flow.
    left_over = np.angle(np.exp(1j * (angles[start] - angles[end] - shift)))
    free = ~network.is_slack & np.isin(network.island, network.island[network.is_slack])
    if free.any():
        identity = sparse.eye_array(network.node_count, format="csr")
        incidence = (identity[start] - identity[end])[:, free]
        weighted = incidence.T.multiply(1 / np.hypot(branch[:, BR_R], branch[:, BR_X]))
        angles[free] -= spsolve((weighted @ incidence).tocsc(), weighted @ left_over)
    return angles


def _angles_along_tree(
    network: Network, start: np.ndarray, end: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    rise = dict(zip(zip(start, end, strict=True), -shift, strict=True))
    rise |= dict(zip(zip(end, start, strict=True), shift, strict=True))
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), shape=network.ybus.shape)
    angles = network.va.copy()
    for root in np.flatnonzero(network.is_reference):
        order, parent = breadth_first_order(graph, root, directed=False)
        for node in order[~network.is_slack[order]]:
            angles[node] = angles[parent[node]] + rise[parent[node], node]
    return angles


def best_guess(candidates: list[Network]) -> Network:
    """The solved power flow, or the closest candidate where there is none.

    Recorded readings can be estimated on a network whose own loads do not solve.
    """
    ranked = sorted(candidates, key=_active_mismatch)
    return next(filter(None, map(solved, ranked)), ranked[0])


def _active_mismatch(network: Network) -> float:
    voltage = network.vm * np.exp(1j * network.va)
    mismatch = voltage * np.conj(network.ybus @ voltage) - network.generation + network.load
    return float(np.abs(mismatch.real[~network.is_slack]).sum())


def solved(network: Network) -> Network | None:
    """The network at its power flow's solution, or None if Newton does not reach one."""
    if network.is_slack.all():
        return network
    start = network.vm * np.exp(1j * network.va)
    tolerance = max(1e-9, 1e-14 * abs(network.ybus).max())
    with warnings.catch_warnings(action="ignore"):  # a diverging attempt overflows
        voltage, converged, _ = newtonpf(
            sparse.csr_matrix(network.ybus),
            network.generation - network.load,
            start.copy(),
            np.flatnonzero(network.is_slack),
            np.flatnonzero(network.holds_voltage & ~network.is_slack),
            np.flatnonzero(~network.holds_voltage),
            ppoption(PF_TOL=tolerance, PF_MAX_IT=20, VERBOSE=0),
        )
    if not converged or np.abs(voltage).min() < _LOWEST_PLAUSIBLE_VM:
        return None
    return replace(
        network,
        vm=np.where(network.holds_voltage, network.vm, np.abs(voltage)),
        va=np.where(network.is_slack, network.va, network.va + np.angle(voltage / start)),
    )
