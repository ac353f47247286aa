"""Take out the nodes that are no part of the state: dead ones and passive auxiliary ones."""

import warnings
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import inv

from jaxse.errors import JaxseWarning
from jaxse.grid.network import Network

_NODE_FIELDS = ("base_kv", "load", "generation", "is_slack", "holds_voltage", "vm", "va")
_ROUNDING = 1e-13
_LISTED_BUSES = 10


def drop_unsupplied(network: Network) -> Network:
    """Keep the islands that have a slack."""
    supplied = np.isin(network.island, network.island[network.is_slack])
    network = _keep(network, supplied, supplied[network.terminal_node])
    stranded = network.bus_ids[network.bus_injects & (network.bus_node < 0)]
    if len(stranded):
        listed = ", ".join(map(str, stranded[:_LISTED_BUSES]))
        more = f" and {len(stranded) - _LISTED_BUSES} more" if len(stranded) > _LISTED_BUSES else ""
        warnings.warn(
            f"{network.name}: bus {listed}{more} has load or generation but no path to a slack, "
            "so it is left out. Close a switch or add a slack if it should be live.",
            JaxseWarning,
            stacklevel=2,
        )
    return network


def eliminate(network: Network, passive: np.ndarray) -> Network:
    """Kron-eliminate nodes into which no current is injected."""
    if not passive.any():
        return network
    inner = network.ybus[passive]
    voltage_from_kept = -inv(inner[:, passive].tocsc()).reshape(passive.sum(), -1) @ inner
    voltage_from_kept = sparse.csr_array(voltage_from_kept).multiply(~passive)

    def folded(admittance: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(
            admittance.multiply(~passive) + admittance[:, passive] @ voltage_from_kept
        )

    before = network.terminal_admittance
    after = folded(before)
    # Without charging, the closed end of an open line is left with rounding error alone.
    carries_current = abs(after).sum(axis=1) > _ROUNDING * abs(before).sum(axis=1)
    reduced = replace(network, ybus=folded(network.ybus), terminal_admittance=after)
    return _keep(reduced, ~passive, carries_current & ~passive[network.terminal_node])


def _keep(network: Network, nodes: np.ndarray, terminals: np.ndarray) -> Network:
    renumbered = np.where(nodes, np.cumsum(nodes) - 1, -1)
    return replace(
        network,
        **{name: getattr(network, name)[nodes] for name in _NODE_FIELDS},
        ybus=_canonical(network.ybus[nodes][:, nodes]),
        terminals=tuple(compress(network.terminals, terminals)),
        terminal_node=renumbered[network.terminal_node[terminals]],
        terminal_admittance=_canonical(network.terminal_admittance[terminals][:, nodes]),
        bus_node=np.where(network.bus_node >= 0, renumbered[network.bus_node], -1),
        known_values=tuple(
            known._replace(node=int(renumbered[known.node]))
            for known in network.known_values
            if nodes[known.node]
        ),
    )


def _canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
