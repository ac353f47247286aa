"""A network as arrays, per unit and radians, with the user's own ids beside them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxse.grid.channels import Kind


class Terminal(NamedTuple):
    """One end of a branch in the user's words, such as ("line", 4, "from")."""

    element_type: str
    element: int
    side: str


class KnownValue(NamedTuple):
    """A quantity that the model fixes at a node which no meter can reach."""

    kind: Kind
    node: int
    value: float


@dataclass(frozen=True, eq=False)
class Network:
    """Nodes are what the equations see; buses are what the user named.

    Buses joined by a closed switch share a node, and a dead bus has none.
    """

    name: str
    base_mva: float

    ybus: sparse.csr_array  # node currents from node voltages
    base_kv: np.ndarray  # 0 where the source gives none
    load: np.ndarray  # complex consumption; load models scale it
    generation: np.ndarray  # complex; P is unused at a slack, Q where the voltage is held
    is_slack: np.ndarray  # holds magnitude and angle in the power flow
    holds_voltage: np.ndarray  # slack and PV nodes
    vm: np.ndarray  # the set-point where the voltage is held, else the power flow's first guess
    va: np.ndarray  # exact at a slack, else a first guess that includes phase shifts

    terminals: tuple[Terminal, ...]  # ends of one element are adjacent, from or hv first
    terminal_node: np.ndarray
    terminal_admittance: sparse.csr_array  # current into each terminal from node voltages

    bus_ids: np.ndarray
    bus_node: np.ndarray  # -1 for a bus that is out of service or not supplied
    bus_injects: np.ndarray  # whether any load or generator is connected to the bus

    known_values: tuple[KnownValue, ...] = ()

    @property
    def node_count(self) -> int:
        return len(self.load)

    @cached_property
    def island(self) -> np.ndarray:
        """The island that each node belongs to."""
        return connected_components(abs(self.ybus) > 0, directed=False)[1]

    @cached_property
    def is_reference(self) -> np.ndarray:
        """Each island's first slack. Its angle is given, and is no part of the state."""
        slacks = np.flatnonzero(self.is_slack)
        _, first = np.unique(self.island[slacks], return_index=True)
        return np.isin(np.arange(self.node_count), slacks[first])

    @property
    def state_count(self) -> int:
        return 2 * self.node_count - int(self.is_reference.sum())

    def state(self, vm: np.ndarray, va: np.ndarray) -> np.ndarray:
        """The state vector: all magnitudes, then the angles of all nodes but the references."""
        return np.concatenate([vm, va[..., ~self.is_reference]], axis=-1)

    def voltages(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Magnitude and angle at every node, from states on the last axis."""
        vm = state[..., : self.node_count]
        va = np.broadcast_to(self.va, vm.shape).copy()
        va[..., ~self.is_reference] = state[..., self.node_count :]
        return vm, va

    def at_buses(self, node_values: np.ndarray) -> np.ndarray:
        """Node values on the last axis as values per user's bus; NaN at a dead bus."""
        return np.where(self.bus_node >= 0, node_values[..., self.bus_node], np.nan)
