"""`tune`: fit a filter's parameters, and score them on data that the fit never saw."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxse.cache import compile_cache
from jaxse.commands.execution import (
    Execution,
    check_precision,
    identity_of,
    open_workspace,
    overrides_with,
    require_count,
    require_one_of,
)
from jaxse.commands.recording import load_recording
from jaxse.engine.experiment import Experiment, Recorded
from jaxse.engine.identity import digest
from jaxse.engine.metrics import OBJECTIVES
from jaxse.engine.statistics import interval_summary
from jaxse.errors import InputError
from jaxse.filters import Filter
from jaxse.io.scenario.reading import ScenarioSource
from jaxse.io.scenario.setup import Setup, load_scenario
from jaxse.results.tuning import Tuning
from jaxse.simulation.noise import stream_key
from jaxse.tuning.fit import METHODS, Fit, fit
from jaxse.tuning.objective import Objective
from jaxse.tuning.space import Space, make_space

Params = str | Sequence[str] | Mapping[str, tuple[float, float] | None] | None
_FITTED_SHARE = 0.7  # of a recording's frames; the rest are held out
_STRETCHES = 10  # of the held-out frames: neighbouring frames are not independent


def _bounds(params: Params) -> Mapping[str, tuple[float, float] | None] | None:
    if params is None or isinstance(params, Mapping):
        return params
    bounds: dict[str, tuple[float, float] | None] = {}
    for item in params.split(",") if isinstance(params, str) else params:
        name, has_bounds, limits = item.strip().partition("=")
        try:
            low, high = map(float, limits.split(":")) if has_bounds else (0, 0)
        except ValueError:
            raise InputError(f"params: {item!r}: write a name, or NAME=LOW:HIGH") from None
        bounds[name] = (low, high) if has_bounds else None
    return bounds


def _on_recording(setup: Setup, label: str, measurements: Any, **reading: Any) -> tuple:
    loaded = load_recording(setup.network, measurements, **reading)
    filter, steps = loaded.usable(setup.bare_filters[label]), len(loaded.frames.values)
    if steps < 20:
        raise InputError(
            f"tuning needs at least 20 frames, and the readings have {steps}: give more"
        )
    split = int(_FITTED_SHARE * steps)
    fitted = Recorded(
        loaded.model, np.array([1, split]), stream_key(setup.scenario.seed), loaded.frames
    )
    return filter, fitted, dataclasses.replace(fitted, scored=np.array([split, steps]))


def _held_out_values(objective: Objective, parameters: dict, trials: int, label: str) -> np.ndarray:
    """The objective per trial, or for a recording per stretch of frames."""
    experiment = objective.experiment
    if experiment.is_random:
        return objective.run(parameters, range(trials), label).per_trial[objective.metric][0]
    tally = objective.run(parameters, range(1), label, detail=True)
    moments = tally.sums["step_moments"][0, experiment.scored[0] :, :2, 0]
    stretches = np.array(
        [part.sum(0) for part in np.array_split(moments, min(_STRETCHES, len(moments)))]
    )
    failed = tally.per_trial["status"].any() | (stretches[:, 0] == 0)
    return np.where(failed, np.nan, stretches[:, 1] / np.maximum(stretches[:, 0], 1))


def _dataset(space: Space, fitted: Fit, held_out: dict[str, np.ndarray]) -> xr.Dataset:
    variables: dict[str, tuple] = {
        "held_out": (("setting", "trial"), np.array(list(held_out.values())))
    }
    if (searched := fitted.searched) is not None:
        variables["candidate_value"] = (("candidate", "parameter"), space.values(searched.points))
        variables["candidate_objective"] = ("candidate", searched.mean)
        variables["candidate_failed_trials"] = ("candidate", searched.failed)
    if (descent := fitted.descent) is not None:
        means = np.vstack([descent.mean, np.full_like(descent.mean[:1], np.nan)])
        variables["path_value"] = (
            ("iteration", "start", "parameter"),
            space.values(descent.points),
        )
        variables["path_objective"] = (("iteration", "start"), means)
    coordinates = {"parameter": list(space.names), "log_scale": ("parameter", space.log)}
    return xr.Dataset(variables, {**coordinates, "setting": list(held_out)})


def tune(
    scenario: ScenarioSource,
    filter: str | Filter,
    *,
    params: Params = None,
    runs: int | None = None,
    method: str = "auto",
    objective: str | None = None,
    trials: int = 100,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    network: Any = None,
    measurements: Any = None,
    bus_sign: str = "consumption",
    table_format: Any = None,
    **execution: Unpack[Execution],
) -> Tuning:
    """Minimise a metric over some of a filter's parameters, within a budget of `runs`.

    `params` lists names, or maps them to bounds. `trials` fresh trials then score the result.
    With `measurements`, the objective is the innovation likelihood of those recorded readings.
    """
    runs = (20_000 if measurements is None else 200) if runs is None else runs
    require_one_of("method", method, METHODS)
    require_count("runs", runs)
    require_count("trials", trials)
    chosen = [filter] if isinstance(filter, str) else {type(filter).__name__: filter}
    setup = load_scenario(
        scenario, overrides_with(overrides, seed=seed), filters=chosen, network=network
    )
    label = next(iter(setup.bare_filters))
    metric = objective or (setup.scenario.objective if measurements is None else "nll")
    require_one_of("objective", metric, OBJECTIVES if measurements is None else ("nll",))
    bounds = _bounds(params)
    space = make_space(setup.bare_filters[label], bounds)

    with compile_cache():
        training: Experiment
        if measurements is None:
            check_precision(setup, execution)
            prepared, training = setup.filters[label], setup.experiment(runs)
            unseen: Experiment = setup.experiment(trials, held_out=True)
            held_out = f"{trials} fresh trials"
        else:
            reading = {"bus_sign": bus_sign, "table_format": table_format}
            prepared, training, unseen = _on_recording(setup, label, measurements, **reading)
            held_out = f"the last {unseen.scored[1] - unseen.scored[0]} frames"
        details = {
            "method": method,
            "objective": metric,
            "runs": runs,
            "bounds": dict(zip(space.names, np.c_[space.low, space.high].tolist(), strict=True)),
        }
        readings = digest(training.frames) if isinstance(training, Recorded) else None
        identity = lambda: identity_of(setup, "tune", **details, readings=readings)  # noqa: E731
        with open_workspace(identity, trials, **execution) as workspace:
            fitting = Objective(workspace.runner, prepared, training, metric, space)
            scoring = Objective(workspace.runner, prepared, unseen, metric, space)
            fitted = fit(fitting, method, runs, setup.scenario.seed)
            best = dict(zip(space.names, space.values(fitted.best).tolist(), strict=True))
            # As parameters where they can be, so that the start needs no program of its own.
            start = space.start if all(isinstance(v, float) for v in space.start.values()) else {}
            values = {
                setting: _held_out_values(
                    scoring, {k: np.array([v]) for k, v in at.items()}, trials, f"score {setting}"
                )
                for setting, at in (("start", start), ("tuned", best))
            }
            if np.isnan(values["start"]).all() and np.isnan(values["tuned"]).all():
                raise InputError(
                    f"{label} gave no value of {metric} at the start or at any candidate: see with "
                    "`jaxse run` whether its trials fail, or choose another objective"
                )
            summary = {
                "description": setup.scenario.description,
                "network": setup.network.name,
                "filter": label,
                "oracle_aided": prepared.oracle_aided,
                **details,
                "runs": fitted.runs,
                "confirming_runs": fitted.confirming_runs,
                "screened_with": "shared" if fitted.screened_shared else "exact",
                "best": best,
                "on_bound": space.on_bound(fitted.best),
                "start_parameters": space.start,
                "held_out": held_out,
                **{
                    setting: interval_summary(v, unseen.paths)
                    | {"failed_trials": np.isnan(v).sum()}
                    for setting, v in values.items()
                },
                "difference": interval_summary(values["tuned"] - values["start"], unseen.paths),
                "seconds": fitting.seconds + scoring.seconds,
                "compile_seconds": fitting.compile_seconds + scoring.compile_seconds,
            }
            tuned = setup.with_options(label, best).to_toml()
            dataset = _dataset(space, fitted, values).assign_attrs(tuned_scenario=tuned)
            result = Tuning(summary, dataset, setup.to_toml())
            workspace.deliver(result, trials)
    return result
