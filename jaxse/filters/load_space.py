"""The load-space forecast: voltages move because injections do, and so they move together.

Process noise enters along the power flow's sensitivities to each load, generator and set-point.
Two more states hold the slopes of the common load and of the generation that follows it.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxse.errors import InputError
from jaxse.filters.base import Frame
from jaxse.filters.forecast import Forecast, Prediction
from jaxse.filters.linalg import solve_lower
from jaxse.filters.options import number
from jaxse.filters.update import Posterior
from jaxse.grid.channels import Channels
from jaxse.grid.model import Model
from jaxse.grid.network import Network
from jaxse.grid.sensitivity import sensitivity

_SLOPES = 2
_SLOPE_SHARE = 0.3  # of a common move that lasts, as a change of slope
_FADING = 0.7  # per scan, of the evidence for a drift
_FLOOR = 1e-15  # on every state, to keep the covariance positive definite
_LEARNED_LIMITS = (-10.0, 16.0)  # on the logarithm of a variance over its starting value
_SPREADS = (1e-6, 1e-1)


class Directions(eqx.Module):
    """The ways in which the state can move, each in one of five groups that share a variance."""

    columns: Float[np.ndarray, "states k"]
    groups: Float[np.ndarray, "5 k"]
    drift: Float[np.ndarray, "n slopes"]  # per scan, for unit slopes
    scans_per_step: np.ndarray


def _directions(network: Network, channels: Channels) -> Directions:
    slopes = sensitivity(network, network.state(network.vm, network.va))
    # Without loads in the model, as for a bare set of impedances, any node may have one.
    typical = np.abs(network.load[network.load != 0]).mean() if network.load.any() else 0.1
    loads, generation = slopes.to_injection(-network.load), slopes.to_injection(network.generation)
    drift = np.stack([loads.sum(1), generation[:, network.holds_voltage].sum(1)], axis=1)
    anywhere = typical * np.hstack([slopes.p, slopes.q])
    parts = [loads, np.hstack([drift, drift]), generation, slopes.vm, anywhere]
    columns = np.vstack([np.hstack(parts), np.zeros((_SLOPES, sum(p.shape[1] for p in parts)))])
    lasting = slice(loads.shape[1], loads.shape[1] + _SLOPES)
    columns[-_SLOPES:, lasting] = np.eye(_SLOPES)
    columns[:, lasting] *= _SLOPE_SHARE
    groups = np.repeat(np.eye(len(parts)), [part.shape[1] for part in parts], axis=1)
    used = columns[:-_SLOPES].any(0)
    slow = channels.period[~channels.is_fast]
    steps_per_scan = slow.min() if len(slow) else channels.period.min()
    return Directions(columns[:, used], groups[:, used], drift, np.asarray(1 / steps_per_scan))


class Evidence(eqx.Module):
    """Fading sums of the innovations' score along each direction."""

    score: Float[Array, " k"]
    variance: Float[Array, " k"]  # that the score has if the model is right
    response: Float[Array, " k"]  # of the score to a lasting offset
    jump: Float[Array, " k"]  # variance to add at the next step
    learned: Float[Array, " 5"]  # logarithms of factors on the groups' variances


class LoadSpace(Forecast):
    """Each `_sd` is per scan and relative to the base case. It is only where learning starts."""

    load_sd: Array = number(3e-3, positive=True, search=_SPREADS)
    common_sd: Array = number(1e-3, positive=True, search=_SPREADS)
    generation_sd: Array = number(3e-3, positive=True, search=_SPREADS)
    setpoint_sd: Array = number(3e-5, positive=True, search=(1e-7, 1e-2))
    injection_sd: Array = number(3e-4, positive=True, search=_SPREADS)
    slope_sd: Array = number(3e-3, positive=True, search=_SPREADS)
    learning_rate: Array = number(0.5, low=0, high=2, search=(0.0, 1.0))
    jump_threshold: Array = number(4.5, positive=True)
    directions: Directions | None = None

    def prepare(self, network: Network, channels: Channels) -> Self:
        return dataclasses.replace(self, directions=_directions(network, channels))

    @property
    def _directions(self) -> Directions:
        if self.directions is None:
            raise InputError("load-space needs the network: call filter.prepare(network, channels)")
        return self.directions

    def init(self, model: Model, x0: Array) -> tuple[Evidence, Array, Array]:
        groups, k = self._directions.groups.shape
        spreads = [
            jnp.full(len(x0), jnp.sqrt(self.initial_variance)),
            jnp.full(_SLOPES, self.slope_sd),
        ]
        evidence = Evidence(*(jnp.zeros(size) for size in (k, k, k, k, groups)))
        return evidence, jnp.append(x0, jnp.zeros(_SLOPES)), jnp.diag(jnp.concatenate(spreads))

    def predict(
        self, model: Model, memory: Evidence, mean: Array, factor: Array, frame: Frame
    ) -> tuple[Evidence, Prediction]:
        directions, n = self._directions, model.state_count
        scans = frame.dt * directions.scans_per_step
        drift = scans * jnp.asarray(directions.drift)
        stated = (
            self.load_sd,
            self.common_sd,
            self.generation_sd,
            self.setpoint_sd,
            self.injection_sd,
        )
        rates = (jnp.stack(stated) ** 2 * jnp.exp(memory.learned)) @ directions.groups
        return memory, Prediction(
            mean.at[:n].add(drift @ mean[n:]),
            factor.at[:n].add(drift @ factor[n:]),
            jnp.full(len(mean), _FLOOR),
            directions.columns * jnp.sqrt(rates * scans + memory.jump)[None, :],
        )

    def learn(
        self,
        memory: Evidence,
        forecast: Array,
        prior_factor: Array,
        posterior: Posterior,
        frame: Frame,
    ) -> Evidence:
        """Corrections that keep pushing one way call for more variance; alternating ones, less."""
        directions = self._directions
        whitened = solve_lower(prior_factor, jnp.asarray(directions.columns))
        left = solve_lower(prior_factor, posterior.factor).T @ whitened
        information = jnp.maximum(jnp.sum(whitened**2 - left**2, axis=0), 0.0)
        score = memory.score + solve_lower(prior_factor, posterior.mean - forecast) @ whitened
        variance, response = memory.variance + information, memory.response + information

        # One direction far beyond chance is a step, and must not teach its group to expect more.
        surprise = score**2 / (variance + 1e-12)
        jumps = frame.scan & (surprise > jnp.maximum(self.jump_threshold**2, 0.7 * surprise.max()))
        jump = jnp.where(jumps, score / jnp.where(jumps, response, 1.0), 0.0) ** 2
        observed, expected = directions.groups @ score**2, directions.groups @ variance
        excess = jnp.clip((observed + 1e-12) / (expected + 1e-12) - 1, max=3.0)
        learned = jnp.clip(
            memory.learned + frame.scan * self.learning_rate * excess, *_LEARNED_LIMITS
        )
        kept = jnp.where(jumps.any(), 0.0, jnp.where(frame.scan, _FADING, 1.0))
        return Evidence(kept * score, kept**2 * variance, kept * response, jump, learned)
