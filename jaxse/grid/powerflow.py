"""AC power flow: Newton's method on the measurement function of the scheduled quantities."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxse.grid.channels import Channels, Device, Kind
from jaxse.grid.measurement import channel_gain
from jaxse.grid.model import Model, network_model
from jaxse.grid.network import Network
from jaxse.grid.sparse import per_row

_BATCH = 64


def scheduled_channels(network: Network) -> Channels:
    """The quantities that a power flow is given, as many as there are states.

    Their sigma is the mismatch at which to stop. It grows with the admittances, as rounding does.
    """
    where = {
        Kind.VM: network.holds_voltage,
        Kind.VA: network.is_slack & ~network.is_reference,
        Kind.P: ~network.is_slack,
        Kind.Q: ~network.holds_voltage,
    }
    kind = np.concatenate([np.full(nodes.sum(), kind) for kind, nodes in where.items()])
    location = np.concatenate([np.flatnonzero(nodes) for nodes in where.values()])
    ones = np.ones(len(kind), int)
    channels = Channels(kind, location, ones, ones * Device.VIRTUAL, ones)
    tolerance = 1e-12 + 4e-15 * channel_gain(network, channels)
    return Channels(kind, location, tolerance, channels.device, ones)


def schedule(
    channels: Channels, injection: np.ndarray, vm: np.ndarray, va: np.ndarray
) -> np.ndarray:
    """The scheduled values, from node values on the last axis."""
    by_kind = np.stack(np.broadcast_arrays(vm, va, injection.real, injection.imag), axis=-2)
    return by_kind[..., channels.kind, channels.location]


def _is_solved(model: Model, mismatch: Float[Array, "n ..."]) -> Bool[Array, "..."]:
    return jnp.all(jnp.abs(mismatch) <= per_row(model.sigma, mismatch), axis=0)


@jax.jit
def _newton(model: Model, target: Array, start: Array) -> tuple:
    """The solution, whether it is one, and the last Jacobian's inverse."""

    def iterate(carry: tuple) -> tuple:
        count, x, _, _ = carry
        value, jacobian = model.linearise(x)
        mismatch = model.residual(target, value)
        inverse = jnp.linalg.inv(jacobian.dense())
        return count + 1, x + inverse @ mismatch, _is_solved(model, mismatch), inverse

    first = (0, start, False, jnp.zeros((len(start), len(start))))
    return jax.lax.while_loop(lambda c: (c[0] < 30) & ~c[2], iterate, first)[1:]


@jax.jit
def _chord(model: Model, targets: Array, start: Array, inverse: Array) -> tuple[Array, Array]:
    """Newton steps for a batch that all use one nearby Jacobian, so each is a matrix product."""

    def iterate(carry: tuple) -> tuple:
        count, x, _ = carry
        mismatch = model.residual(targets.T, model(x))
        return count + 1, x + inverse @ mismatch, _is_solved(model, mismatch)

    first = (0, jnp.broadcast_to(start, targets.shape).T, jnp.zeros(len(targets), bool))
    _, x, solved = jax.lax.while_loop(lambda c: (c[0] < 60) & ~c[2].all(), iterate, first)
    return x.T, solved


class PowerFlow:
    """A solver for one network, always in float64. Reactive limits are not enforced."""

    def __init__(self, network: Network) -> None:
        self.network, self.channels = network, scheduled_channels(network)
        self.model = network_model(network, self.channels)

    def __call__(self, injection: np.ndarray, vm: np.ndarray) -> np.ndarray:
        """States for net injections and set-points of shape (..., nodes).

        The first case with no solution, and all that follow it, are NaN.
        """
        targets = schedule(self.channels, injection, vm, self.network.va)
        with jax.enable_x64(True):
            return self._solve(targets.reshape(-1, targets.shape[-1])).reshape(targets.shape)

    def _solve(self, cases: np.ndarray) -> np.ndarray:
        model, states = jax.device_put(self.model), np.full(cases.shape, np.nan)
        done = 0
        while done < len(cases):
            # From the base case: a heavily loaded neighbour may lead to the low-voltage solution.
            anchor, solved, inverse = _newton(model, cases[done], self.model.nominal)
            if not solved:
                states[done:] = np.nan
                break
            states[done] = anchor
            done += 1
            # Go on from this Jacobian until a case is too far from it.
            while done < len(cases) and np.all(solved):
                batch = np.minimum(np.arange(done, done + _BATCH), len(cases) - 1)
                states[batch], solved = _chord(model, cases[batch], anchor, inverse)
                done += _BATCH if np.all(solved) else int(np.argmin(solved))
        return states


def power_flow(network: Network) -> np.ndarray:
    """The state at the network's own injections and set-points; NaN if there is none."""
    return PowerFlow(network)(network.generation - network.load, network.vm)
