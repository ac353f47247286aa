"""Which voltages a set of channels can determine."""

from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxse.grid.model import Model
from jaxse.grid.network import Network


@jax.jit
def _jacobian(model: Model, state: jax.Array) -> jax.Array:
    return model.linearise(state)[1].dense()


def dense_jacobian(model: Model, state: np.ndarray) -> np.ndarray:
    """The m×n Jacobian at `state`, in float64."""
    with jax.enable_x64(True):
        return np.array(_jacobian(model, state))


def unobservable_buses(network: Network, jacobian: np.ndarray) -> np.ndarray:
    """Ids of the buses whose voltage can move without any of these rows noticing."""
    lengths = np.linalg.norm(jacobian, axis=1)
    rows = jacobian[lengths > 0] / lengths[lengths > 0, None]
    # Most meter sets are far from singular, which a Cholesky factor shows cheaply.
    _, failure = linalg.lapack.dpotrf(rows.T @ rows - 1e-10 * np.eye(rows.shape[1]))
    if not failure:
        return network.bus_ids[:0]
    square = np.linalg.qr(np.vstack([rows, np.zeros_like(jacobian[:1])]), mode="r")
    moves = np.linalg.norm(linalg.null_space(square, rcond=1e-11), axis=1) > 1e-5
    blind = moves[: network.node_count].copy()
    blind[~network.is_reference] |= moves[network.node_count :]
    return network.bus_ids[(network.bus_node >= 0) & blind[network.bus_node]]


def blind_spots(network: Network, model: Model, state: np.ndarray, used: Any = slice(None)) -> str:
    """A clause that names the buses which the used channels cannot see; empty if none."""
    buses = unobservable_buses(network, dense_jacobian(model, state)[used]).tolist()
    if not buses:
        return ""
    shown = ", ".join(map(str, buses[:30])) + f" and {len(buses) - 30} more" * (len(buses) > 30)
    return f"the voltage is not observable at bus{'es' * (len(buses) > 1)} {shown}"
