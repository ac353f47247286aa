"""The compiled program: one block of trials, for each candidate parameter set, over all steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxse.engine.experiment import Experiment, Scene
from jaxse.engine.metrics import METRICS, Running, measure, percent_of
from jaxse.engine.tally import Tally
from jaxse.engine.tracking import Exact, Shared, filter_keys
from jaxse.filters.base import Filter
from jaxse.filters.options import with_parameters

DIVERGED_ERROR = 1.0  # pu or rad: an estimate this far off says nothing about the network


class Status(IntEnum):
    OK = 0
    NOT_FINITE = 1
    DIVERGED = 2


@dataclass(frozen=True)
class Plan:
    """What a program computes. Everything else is pruned at compile time."""

    metrics: tuple[str, ...]
    shared: bool = False
    detail: bool = False  # per-step and per-state results, and the first trial's trajectory
    gradient: bool = False  # of the first metric, with respect to the candidates' parameters

    @property
    def sources(self) -> list[str]:
        return sorted({METRICS[name].source for name in self.metrics})


class _Progress(eqx.Module):
    """One candidate's block of trials, part way through time."""

    states: Any
    status: Int[Array, " trials"]
    failed_step: Int[Array, " trials"]
    sources: Running
    errors: Running | None
    relative: Running | None


def _each_candidate(function: Callable, *stacked: Any) -> Any:
    """In sequence, not by `vmap`, so that one candidate's arrays stay in the cache."""
    if len(stacked[0]["index"]) > 1:
        return jax.lax.map(lambda row: function(*row), stacked)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacked)))


def _is_worth_keeping(primitive: Any, *_: Any, **__: Any) -> bool:
    """For the backward pass. All but factors and solves is quicker to recompute than to fetch."""
    return primitive.name in ("cholesky", "triangular_solve", "qr")


def _scan_steps(advance: Callable, first: Any, steps: int, for_gradient: bool) -> tuple[Any, Any]:
    """For gradients, keep only every √steps-th state of a long run, and recompute the rest."""
    if for_gradient:
        advance = jax.checkpoint(advance, prevent_cse=False, policy=_is_worth_keeping)
    if not for_gradient or steps <= 64:
        return jax.lax.scan(advance, first, jnp.arange(steps))
    stride = math.isqrt(steps - 1) + 1
    grid = jnp.arange(stride * -(-steps // stride)).reshape(-1, stride)
    stretch = jax.checkpoint(lambda c, s: jax.lax.scan(advance, c, s), prevent_cse=False)
    return jax.lax.scan(stretch, first, grid)


def _simulate(
    filter: Filter, candidates: dict, experiment: Experiment, trials: Array, real: Array, plan: Plan
) -> Tally:
    model, tracker = experiment.model, Shared if plan.shared else Exact
    size, last_step = len(trials), experiment.steps - 1

    def tuned(candidate: dict) -> Filter:
        return with_parameters(filter, candidate["values"]) if candidate["values"] else filter

    opening = experiment.scene(trials, jnp.asarray(0), plan.shared)
    start: Any = tracker.start(filter, model, opening)
    has_states = plan.detail and opening.truth is not None

    def begin(candidate: dict) -> _Progress:
        per_source, zeros = (len(plan.sources), size), jnp.zeros(size, jnp.int32)
        per_state = Running.empty((model.state_count, size), ()) if has_states else None
        states = tracker.init(tuned(candidate), model, start, filter_keys(experiment, trials))
        sources = Running.empty(per_source, per_source)
        return _Progress(states, zeros, zeros - 1, sources, per_state, per_state)

    def step_one(candidate: dict, old: _Progress, scene: Scene, step: Array) -> tuple:
        states, tracked = tracker.step(tuned(candidate), model, old.states, scene)
        truth = tracked.estimate if scene.truth is None else scene.truth
        error = jnp.abs(model.state_difference(tracked.estimate, truth))
        verdict = jnp.where(error.max(0) > DIVERGED_ERROR, Status.DIVERGED.value, Status.OK.value)
        verdict = jnp.where(jnp.isfinite(error.sum(0)), verdict, Status.NOT_FINITE.value)
        fails = (old.status == Status.OK.value) & (verdict != Status.OK.value) & (step <= last_step)
        status = jnp.where(fails, verdict.astype(jnp.int32), old.status)
        failed_step = jnp.where(fails, step.astype(jnp.int32), old.failed_step)

        scored = (experiment.scored[0] <= step) & (step < experiment.scored[1])
        measured = measure(model, scene, tracked)
        values = jnp.stack([measured[name] for name in plan.sources])
        counts = scored & (status == Status.OK.value)[None, :] & ~jnp.isnan(values)
        errors, relative, output = old.errors, old.relative, None
        if errors is not None and relative is not None:
            errors = errors.add(error, scored)
            relative = relative.add(error * percent_of(truth), scored)
        if plan.detail:
            included = counts & real[None, :]
            kept = jnp.where(included, values, 0.0)
            moments = jnp.stack([included.sum(1), kept.sum(1), (kept**2).sum(1)]).astype(float)
            output = (moments, tracked.estimate[:, 0], tracked.std)
        sources = old.sources.add(values, counts)
        return _Progress(states, status, failed_step, sources, errors, relative), output

    def advance(progress: _Progress, step: Array) -> tuple:
        # The noise is drawn here, once for all candidates.
        scene = experiment.scene(trials, jnp.minimum(step, last_step), plan.shared)
        one = lambda candidate, old: step_one(candidate, old, scene, step)  # noqa: E731
        return _each_candidate(one, candidates, progress)

    first = _each_candidate(begin, candidates)
    progress, outputs = _scan_steps(advance, first, experiment.steps, plan.gradient)
    return _tally(progress, outputs, real, plan)


def _tally(progress: _Progress, outputs: Any, real: Array, plan: Plan) -> Tally:
    ok = progress.status == Status.OK.value
    tally = Tally({"status": progress.status, "failed_step": progress.failed_step}, {}, {}, {})
    for name in plan.metrics:
        row = plan.sources.index(METRICS[name].source)
        value = progress.sources.reduced(METRICS[name].reduction)[:, row]
        tally.per_trial[name] = jnp.where(ok, value, jnp.nan)
    if plan.detail:
        names = ("step_moments", "estimate", "std")
        moments, *trajectory = (jnp.moveaxis(output, 0, 1) for output in outputs)
        tally.sums[names[0]] = moments
        tally.first.update(zip(names[1:], trajectory, strict=True))
    if progress.errors is not None and progress.relative is not None:
        counted = (ok & real[None, :])[:, None, :]
        errors, relative = progress.errors, progress.relative
        totals = {"absolute": errors.total, "square": errors.squares, "relative": relative.total}
        for name, total in totals.items():
            tally.sums[f"state_{name}"] = jnp.where(counted, total, 0.0).sum(-1)
        for name, running in {"absolute": errors, "relative": relative}.items():
            tally.maxima[f"state_{name}"] = jnp.where(counted, running.largest, 0.0).max(-1)
    return tally


def run_block(
    filter: Filter,
    parameters: dict[str, Array],
    experiment: Experiment,
    trials: Int[Array, " trials"],
    real: Bool[Array, " trials"],
    plan: Plan,
) -> Tally:
    """Run each candidate on the trials; those not marked `real` only pad the block.

    `parameters` maps option names to one value per candidate. Empty, it runs the filter as it is.
    """
    index = jnp.arange(max((len(values) for values in parameters.values()), default=1))

    def simulate(values: dict[str, Array]) -> tuple[Array, Tally]:
        candidates = {"index": index, "values": values}
        tally = _simulate(filter, candidates, experiment, trials, real, plan)
        objective = tally.per_trial[plan.metrics[0]]
        counted = real[None, :] & ~jnp.isnan(objective)
        return jnp.where(counted, objective, 0.0).sum(), tally

    if not plan.gradient:
        return simulate(parameters)[1]
    # Candidates do not interact, so the gradient of their sum is each one's own.
    gradients, tally = jax.grad(simulate, has_aux=True)(parameters)
    stacked = jnp.stack([gradients[name] for name in sorted(parameters)], axis=1)
    usable = jnp.isfinite(stacked).all(1)
    tally.sums["gradient"] = jnp.where(usable[:, None], stacked, 0.0)
    finished = (tally.per_trial["status"] == Status.OK.value) & real[None, :]
    tally.sums["gradient_trials"] = usable * finished.sum(1).astype(float)
    return tally
