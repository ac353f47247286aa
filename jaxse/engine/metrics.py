"""The metrics: what is measured at each step, and how steps are reduced to one figure."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxse.engine.experiment import Scene
from jaxse.engine.tracking import Tracked
from jaxse.grid.model import Model


class Metric(NamedTuple):
    source: str  # a quantity measured at each step
    reduction: str  # over steps: "mean", "rms", "max", "sd" or "sum"
    unit: str
    description: str


METRICS = {
    "j": Metric("j", "mean", "", "error of the fitted readings over error of the raw ones"),
    "mae_vm": Metric("mae_vm", "mean", "pu", "mean absolute magnitude error"),
    "mae_va": Metric("mae_va", "mean", "rad", "mean absolute angle error"),
    "rmse_vm": Metric("rmse_vm", "rms", "pu", "root mean square magnitude error"),
    "rmse_va": Metric("rmse_va", "rms", "rad", "root mean square angle error"),
    "max_vm": Metric("max_vm", "max", "pu", "largest magnitude error"),
    "max_va": Metric("max_va", "max", "rad", "largest angle error"),
    "mre_vm": Metric("mre_vm", "mean", "%", "mean relative magnitude error"),
    "max_re_vm": Metric("max_re_vm", "max", "%", "largest relative magnitude error"),
    "avep": Metric("mre_vm", "mean", "%", "absolute voltage error percentage"),
    "avep_max": Metric("mre_vm", "max", "%", "AVEP at its worst step"),
    "avep_sd": Metric("mre_vm", "sd", "%", "standard deviation of AVEP over steps"),
    "apep": Metric("apep", "mean", "%", "absolute phase error percentage"),
    "apep_max": Metric("apep", "max", "%", "APEP at its worst step"),
    "apep_sd": Metric("apep", "sd", "%", "standard deviation of APEP over steps"),
    "forecast_mae_vm": Metric("forecast_mae_vm", "mean", "pu", "one-step forecast magnitude error"),
    "forecast_mae_va": Metric("forecast_mae_va", "mean", "rad", "one-step forecast angle error"),
    "nees": Metric("nees", "mean", "", "normalised estimation error squared, per state"),
    "nis": Metric("nis", "mean", "", "normalised innovation squared, per reading"),
    "iterations": Metric("iterations", "mean", "", "passes of the update per step"),
    "recoveries": Metric("recoveries", "sum", "", "restarts after a lock-out"),
    "nll": Metric("nll", "mean", "", "negative log-likelihood of the innovations, per reading"),
}
# The likelihood costs a robust filter one more solve, so it is computed only as an objective.
STUDY_METRICS = tuple(name for name in METRICS if name != "nll")
# Less is better in these. NEES and NIS are best at 1.
RANKABLE = tuple(
    name for name in STUDY_METRICS if name not in ("nees", "nis", "iterations", "recoveries")
)
OBJECTIVES = (*RANKABLE, "nll")


def _root(square: Array) -> Array:
    return jnp.sqrt(jnp.maximum(square, jnp.finfo(square.dtype).tiny))


def measure(model: Model, scene: Scene, tracked: Tracked) -> dict[str, Float[Array, " trials"]]:
    """Every source at one step; NaN where it is not defined."""
    present = scene.frame.present
    any_reading = present.any(0)
    values = {
        "nis": jnp.where(any_reading, tracked.nis, jnp.nan),
        "nll": jnp.where(any_reading, tracked.nll, jnp.nan),
        "iterations": tracked.iterations,
        "recoveries": tracked.recovered,
    }
    if scene.truth is None or scene.true_readings is None:
        return values
    true_readings = scene.true_readings

    def off_by(readings: Array) -> Array:
        return jnp.where(present, jnp.abs(model.residual(readings, true_readings)), 0.0).sum(0)

    def split(states: Array) -> list[Array]:
        return jnp.split(states, [model.magnitude_count])

    raw = off_by(scene.frame.values)
    fitted = off_by(model(tracked.estimate))
    values["j"] = jnp.where(raw > 0, fitted / jnp.where(raw > 0, raw, 1.0), jnp.nan)
    values["nees"] = tracked.nees
    errors = jnp.abs(model.state_difference(tracked.estimate, scene.truth))
    missed = jnp.abs(model.state_difference(tracked.forecast, scene.truth))
    for name, error, miss in zip(("vm", "va"), split(errors), split(missed), strict=True):
        values[f"mae_{name}"], values[f"max_{name}"] = error.mean(0), error.max(0, initial=0.0)
        values[f"rmse_{name}"] = _root((error**2).mean(0))
        values[f"forecast_mae_{name}"] = miss.mean(0)
    relative_vm, relative_va = split(errors * percent_of(scene.truth))
    values["mre_vm"], values["max_re_vm"] = relative_vm.mean(0), relative_vm.max(0)
    values["apep"] = relative_va.mean(0)
    return values


def percent_of(truth: Array) -> Array:
    """What turns an error into a percentage. A true value of zero has none, and counts as 0."""
    size = jnp.abs(truth)
    return jnp.where(size > 1e-9, 100 / jnp.maximum(size, 1e-9), 0.0)


class Running(eqx.Module):
    """Running totals of non-negative quantities over steps, enough for every reduction."""

    count: Array
    total: Array
    squares: Array
    largest: Array

    @staticmethod
    def empty(shape: tuple[int, ...], count_shape: tuple[int, ...]) -> "Running":
        return Running(jnp.zeros(count_shape), *(jnp.zeros(shape) for _ in range(3)))

    def add(self, values: Array, counts: Array) -> "Running":
        values = jnp.where(counts, values, 0.0)
        return Running(
            self.count + counts,
            self.total + values,
            self.squares + values**2,
            jnp.maximum(self.largest, values),
        )

    def reduced(self, reduction: str) -> Array:
        count = jnp.maximum(self.count, 1)
        mean, mean_square = self.total / count, self.squares / count
        value = {
            "mean": mean,
            "rms": _root(mean_square),
            "max": self.largest,
            "sd": _root(mean_square - mean**2),
            "sum": self.total,
        }[reduction]
        return jnp.where(self.count > 0, value, jnp.nan)
