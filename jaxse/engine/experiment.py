"""Where frames come from: a simulation of many trials, or one recording."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxse.filters.base import Frame
from jaxse.grid.model import Model
from jaxse.grid.sparse import stored
from jaxse.simulation.events import GrossError, Loss
from jaxse.simulation.noise import Noise


class Scene(eqx.Module):
    """One step of a block of trials, which run along the last axis."""

    frame: Frame  # its `values` and `previous_truth` are batched
    truth: Float[Array, "n trials"] | None
    true_readings: Float[Array, "m trials"] | None


class Experiment(eqx.Module):
    """Steps from `scored[0]` up to but not including `scored[1]` count in the metrics."""

    model: Model
    scored: np.ndarray
    key: np.ndarray

    @property
    @abc.abstractmethod
    def steps(self) -> int: ...

    @property
    def paths(self) -> int:
        """The number of true trajectories. Trial t follows path t modulo this."""
        return 1

    @property
    def is_random(self) -> bool:
        """Whether trials differ."""
        return isinstance(self, Simulated)

    @property
    def trials_share_frames(self) -> bool:
        """Whether there is a truth, and all trials on a path have the same channels present."""
        return False

    @abc.abstractmethod
    def scene(self, trials: Int[Array, " trials"], step: Array, one_path: bool = False) -> Scene:
        """With `one_path`, the truth has a single column, which all the trials share."""


class Simulated(Experiment):
    """Noisy readings of true trajectories, drawn when they are needed."""

    truth: Float[np.ndarray, "paths steps n"]
    period: np.ndarray
    noise: Noise
    events: tuple[GrossError | Loss, ...] = ()

    @property
    def steps(self) -> int:
        return self.truth.shape[1]

    @property
    def paths(self) -> int:
        return self.truth.shape[0]

    @property
    def trials_share_frames(self) -> bool:
        return not any(isinstance(event, Loss) and event.key is not None for event in self.events)

    def scene(self, trials: Array, step: Array, one_path: bool = False) -> Scene:
        states, sigma = jnp.asarray(self.truth), jnp.asarray(self.model.sigma)
        paths = (trials[:1] if one_path else trials) % self.paths
        truth, before = states[paths, step].T, states[paths, jnp.maximum(step - 1, 0)].T
        true_readings = self.model(truth)
        readings = true_readings + sigma[:, None] * self.noise.draw(self.key, trials, step)
        for event in self.events:
            readings = event(readings, trials, step)
        period = jnp.asarray(self.period)
        due = step % period == 0
        scan = jnp.any(due & ((period > period.min()) | (self.model.fast is None)))
        frame = Frame(stored(jnp.where(due[:, None], readings, jnp.nan)), sigma, 1.0, scan, before)
        return Scene(frame, truth, true_readings)


class Recorded(Experiment):
    """A user's readings: one trial, with no truth. Each array of `frames` has a row per step."""

    frames: Frame

    @property
    def steps(self) -> int:
        return len(self.frames.values)

    def scene(self, trials: Array, step: Array, one_path: bool = False) -> Scene:
        columns = (self.frames.values, self.frames.sigma, self.frames.dt, self.frames.scan)
        values, sigma, dt, scan = (jnp.asarray(column)[step] for column in columns)
        return Scene(Frame(jnp.tile(values[:, None], len(trials)), sigma, dt, scan), None, None)
