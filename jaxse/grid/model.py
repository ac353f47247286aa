"""What a filter knows of the world: the measurement function and its channels."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.csgraph import breadth_first_order

from jaxse.grid.channels import Channels, Device
from jaxse.grid.elementary import wrap
from jaxse.grid.measurement import NetworkFunction, channel_gain
from jaxse.grid.network import Network
from jaxse.grid.sparse import SparseJacobian, Sparsity, per_row

# Past this, forming HᵀR⁻¹H in float64 loses the prior to rounding, and QR takes over.
_STIFF = 1e14


def _flat_state(network: Network) -> np.ndarray:
    """One per unit everywhere, at the reference's angle plus the transformers' phase shifts."""
    va = network.va.copy()
    for reference in np.flatnonzero(network.is_reference):
        order, parents = breadth_first_order(abs(network.ybus) > 0, reference, directed=False)
        nodes, parents = order[1:], parents[order[1:]]
        if not len(nodes):
            continue
        shifts = np.angle(network.ybus[nodes, parents] * network.ybus[parents, nodes].conj()) / 2
        # The admittances give a shift only up to half a turn; the first guess says which half.
        shifts += np.pi * np.round((network.va[nodes] - network.va[parents] - shifts) / np.pi)
        for node, parent, shift in zip(nodes, parents, shifts, strict=True):
            va[node] = va[parent] + shift
    return network.state(np.ones(network.node_count), va)


class Model(eqx.Module):
    """`model(x)` gives the readings that state `x` causes."""

    function: Any  # callable, with `linearise` as in NetworkFunction
    sparsity: Sparsity
    sigma: np.ndarray
    magnitude_count: int = eqx.field(static=True)  # these states come first; the rest are angles
    nominal: np.ndarray  # where a static solve starts
    flat: np.ndarray
    is_angle: np.ndarray | None = None  # per channel; None when no residual needs wrapping
    is_exact: np.ndarray | None = None  # constraints, which a robust filter must not reject
    fast: "Model | None" = None  # the channels that also report between scans
    fast_channels: np.ndarray | None = None
    stiff: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
        return self.function(jnp.asarray(x))

    @property
    def state_count(self) -> int:
        return len(self.nominal)

    @property
    def is_magnitude(self) -> np.ndarray:
        return np.arange(self.state_count) < self.magnitude_count

    def state_difference(self, a: Array, b: Array) -> Array:
        """`a - b`, the short way round for angles."""
        difference = a - b
        return jnp.where(per_row(self.is_magnitude, difference), difference, wrap(difference))

    def linearise(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], SparseJacobian]:
        """h(x) and its Jacobian."""
        value, entries = self.function.linearise(jnp.asarray(x))
        return value, SparseJacobian(entries, self.sparsity)

    def residual(self, readings: Array, predicted: Array) -> Array:
        """`readings - predicted`, the short way round for angles."""
        difference = readings - predicted
        if self.is_angle is None:
            return difference
        return jnp.where(per_row(self.is_angle, difference), wrap(difference), difference)


def stiffness(network: Network, channels: Channels) -> float:
    """About the largest entry of HᵀR⁻¹H."""
    return float(np.max(channel_gain(network, channels) / channels.sigma) ** 2)


def network_model(network: Network, channels: Channels) -> Model:
    """The model of these channels on this network."""
    function = NetworkFunction(network, channels)
    is_exact = channels.device == Device.VIRTUAL
    fast = np.flatnonzero(channels.is_fast)
    mixed_rates = len(fast) < len(channels)
    return Model(
        function=function,
        sparsity=Sparsity(*function.layout(), (len(channels), network.state_count)),
        sigma=np.asarray(channels.sigma, float),
        magnitude_count=network.node_count,
        nominal=network.state(network.vm, network.va),
        flat=_flat_state(network),
        is_angle=channels.is_angle if channels.is_angle.any() else None,
        is_exact=is_exact if is_exact.any() else None,
        fast=network_model(network, channels[fast]) if mixed_rates else None,
        fast_channels=fast.astype("i4") if mixed_rates else None,
        stiff=stiffness(network, channels) > _STIFF,
    )


class _Linear(eqx.Module):
    matrix: np.ndarray

    def __call__(self, x: Array) -> Array:
        return jnp.tensordot(self.matrix, x, 1)

    def linearise(self, x: Array) -> tuple[Array, Array]:
        return self(x), jnp.append(self.matrix, 0.0)


def linear_model(matrix: np.ndarray, sigma: np.ndarray) -> Model:
    """Readings = matrix · state, for checking a filter against theory."""
    zeros = np.zeros(matrix.shape[1])
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    sparsity = Sparsity(rows, columns, (len(matrix), len(zeros)))
    return Model(_Linear(matrix), sparsity, sigma, len(zeros), zeros, zeros)
