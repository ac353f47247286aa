"""`run`: a Monte Carlo comparison of filters."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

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
from jaxse.engine.block import Plan
from jaxse.engine.experiment import Simulated
from jaxse.engine.metrics import STUDY_METRICS
from jaxse.engine.runner import Outcome, Runner
from jaxse.engine.statistics import mean_interval
from jaxse.engine.tally import Tally, merge
from jaxse.errors import InputError, JaxseWarning
from jaxse.filters import Filter
from jaxse.io.scenario.bound import scenario_bound
from jaxse.io.scenario.reading import ScenarioSource
from jaxse.io.scenario.setup import FilterChoice, Setup, load_scenario
from jaxse.results.arrays import filter_summary, study_dataset
from jaxse.results.base import plain
from jaxse.results.study import Study

COVARIANCES = ("exact", "shared")
EXACT = Plan(STUDY_METRICS, detail=True)
_AUDITED_TRIALS = 16
_AUDITED_METRICS = ("j", "mae_vm", "mae_va")
_AUDIT_LIMIT = 0.01


def sharing_filters(
    filters: Mapping[str, Filter], experiment: Simulated, covariance: str
) -> set[str]:
    """The labels that run with a shared covariance."""
    if covariance != "shared":
        return set()
    if not experiment.trials_share_frames:
        raise InputError(
            "readings lost by chance give each trial its own gain: use --covariance exact"
        )
    able = {label for label, filter in filters.items() if filter.shared_forecast is not None}
    reason = f"the weights of {', '.join(k for k in filters if k not in able)} depend on the data"
    if not able:
        raise InputError(f"{reason}, so trials cannot share a covariance: use --covariance exact")
    if len(able) < len(filters):
        warnings.warn(f"{reason}, so these run exactly", JaxseWarning, stacklevel=1)
    return able


def audit(
    runner: Runner,
    label: str,
    filter: Filter,
    experiment: Simulated,
    tally: Tally,
    shared: bool,
    parameters: dict[str, np.ndarray] | None = None,
) -> dict[str, Any] | None:
    """Rerun some trials exactly and in float64, if a short cut was taken, and compare."""
    short_cuts = ["shared covariance"] * shared + ["float32"] * (runner.precision == "float32")
    if not short_cuts:
        return None
    trials = range(min(tally.per_trial["status"].shape[1], _AUDITED_TRIALS))
    careful = dataclasses.replace(runner, precision="float64", block_size=None)
    exact, seconds, _ = careful.run(filter, experiment, EXACT, trials, parameters, f"audit {label}")
    quick = {name: values[:, : len(trials)] for name, values in tally.per_trial.items()}
    deviation = float(np.mean((quick["status"] > 0) != (exact.per_trial["status"] > 0)))
    for name in _AUDITED_METRICS:
        gap = quick[name] - exact.per_trial[name]
        size = np.nansum(exact.per_trial[name] + 0 * gap, axis=1)
        deviation = max(
            deviation, np.max(np.abs(np.nansum(gap, axis=1)) / np.maximum(size, 1e-300))
        )
    what = " in ".join(short_cuts)
    if deviation > _AUDIT_LIMIT:
        message = f"{label}: {what} is {deviation:.1%} off the exact float64 filter: run it exactly"
        warnings.warn(message, JaxseWarning, stacklevel=1)
    return {"of": what, "trials": len(trials), "deviation": deviation, "seconds": seconds}


def _relative_width(until_ci: float | str) -> float:
    text = str(until_ci).strip()
    try:
        width = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        width = math.nan
    if not 0 < width < 1:
        raise InputError(f"until_ci = {until_ci!r}: give a share of the mean, such as 1% or 0.01")
    return width


def _next_size(widths: list[tuple[int, float]], target: float, most: int, paths: int) -> int | None:
    """How many trials to have next, from the sizes and relative half-widths so far."""
    trials, width = widths[-1]
    if width <= target:
        return None
    stalled = any(
        paths > 1 and trials >= 4 * fewer >= 4 * paths and width > 0.8 * wider
        for fewer, wider in widths
    )
    if trials >= most or stalled:
        mend = "the load paths limit it: raise load.paths" if stalled else "raise --max-trials"
        message = f"after {trials} trials the interval is ±{width:.2%}, not ±{target:.2%}: {mend}"
        warnings.warn(message, JaxseWarning, stacklevel=1)
        return None
    growth = 1.1 * (width / target) ** 2 if math.isfinite(width) else 8
    return min(math.ceil(trials * min(max(growth, 1.2), 8)), most)


def _widest(outcomes: dict[str, Outcome], objective: str, paths: int) -> float:
    intervals = [mean_interval(o.tally.per_trial[objective][0], paths) for o in outcomes.values()]
    widths = [half / abs(mean) for mean, half in intervals if math.isfinite(mean) and mean]
    return float(np.max(widths, initial=0.0))


def _run_filters(
    runner: Runner,
    setup: Setup,
    experiment: Simulated,
    shared: set[str],
    target: float | None,
    most: int,
) -> dict[str, Outcome]:
    outcomes: dict[str, Outcome] = {}
    widths: list[tuple[int, float]] = []
    size: int | None = setup.scenario.trials
    while size is not None:
        trials = range(widths[-1][0] if widths else 0, size)
        for label, filter in setup.filters.items():
            plan = dataclasses.replace(EXACT, shared=label in shared)
            new = runner.run(filter, experiment, plan, trials, label=label)
            if old := outcomes.get(label):
                new = Outcome(merge([old[0], new[0]]), old[1] + new[1], old[2] + new[2])
            outcomes[label] = new
        if target is None:
            break
        widths.append((size, _widest(outcomes, setup.scenario.objective, experiment.paths)))
        size = _next_size(widths, target, most, experiment.paths)
    return outcomes


def _trajectories(
    runner: Runner,
    filter: Filter,
    experiment: Simulated,
    tally: Tally,
    shared: bool,
    kept: list[int],
) -> Tally:
    """A block reports the trajectory of its first trial, so each other one is run again."""
    plan = dataclasses.replace(EXACT, shared=shared)
    firsts = [
        (
            runner.run(filter, experiment, plan, range(trial, trial + 1)).tally if trial else tally
        ).first
        for trial in kept
    ]
    stacked = {
        name: np.concatenate([none[:0], *(first[name] for first in firsts)])
        for name, none in tally.first.items()
    }
    return Tally({}, {}, {}, stacked)


def run(
    scenario: ScenarioSource,
    *,
    trials: int | None = None,
    seed: int | None = None,
    filters: FilterChoice = None,
    covariance: str = "exact",
    overrides: Mapping[str, Any] | None = None,
    network: Any = None,
    until_ci: float | str | None = None,
    max_trials: int = 100_000,
    keep: Sequence[int] = (0,),
    **execution: Unpack[Execution],
) -> Study:
    """Run every filter on the same noisy trials of a scenario.

    `overrides` maps dotted scenario keys to values. `until_ci` adds trials, up to `max_trials`,
    until the objective's 95 % interval is within that share of its mean for every filter. `keep`
    lists the trials whose whole trajectories are stored.
    """
    require_one_of("covariance", covariance, COVARIANCES)
    require_count("max_trials", max_trials)
    target = None if until_ci is None else _relative_width(until_ci)
    overrides = overrides_with(overrides, trials=trials, seed=seed)
    setup = load_scenario(scenario, overrides, filters=filters, network=network)
    table, kept = setup.scenario, sorted(set(keep))
    if not all(0 <= trial < table.trials for trial in kept):
        raise InputError(f"keep = {kept}: the trials run from 0 to {table.trials - 1}")
    most = max(max_trials, table.trials) if target else table.trials
    check_precision(setup, execution)

    with compile_cache():
        experiment = setup.experiment(most)
        shared = sharing_filters(setup.filters, experiment, covariance)
        identity = lambda: identity_of(setup, "run", covariance=covariance)  # noqa: E731
        with open_workspace(identity, most, **execution) as workspace:
            runner, entries, trajectories = workspace.runner, {}, {}
            outcomes = _run_filters(runner, setup, experiment, shared, target, most)
            for label, (tally, seconds, compile_seconds) in outcomes.items():
                filter, shares = setup.filters[label], label in shared
                entries[label] = {
                    "kind": setup.kind(label),
                    "oracle_aided": filter.oracle_aided,
                    "covariance": "shared" if shares else "exact",
                    "seconds": seconds,
                    "compile_seconds": compile_seconds,
                    "audit": audit(runner, label, filter, experiment, tally, shares),
                    **filter_summary(tally, EXACT, experiment.paths),
                }
                trajectories[label] = _trajectories(runner, filter, experiment, tally, shares, kept)
            tallies = {label: outcome.tally for label, outcome in outcomes.items()}
            dataset = study_dataset(tallies, trajectories, kept, EXACT, setup.network, experiment)
            study = _study(setup, experiment, entries, dataset, runner.precision)
            workspace.deliver(study, study.summary["trials"])
    return study


def _study(
    setup: Setup, experiment: Simulated, entries: dict, dataset: Any, precision: str
) -> Study:
    table, trials = setup.scenario, dataset.sizes["trial"]
    summary = {
        "description": table.description,
        "network": setup.network.name,
        "trials": trials,
        "steps": table.steps,
        "paths": min(experiment.paths, trials),
        "seed": table.seed,
        "precision": precision,
        "objective": table.objective,
        "filters": entries,
        "bound": scenario_bound(setup, experiment),
    }
    marks = ("filter", [entry["oracle_aided"] for entry in entries.values()])
    study = Study(summary, dataset.assign_coords(oracle_aided=marks), setup.to_toml(trials=trials))
    best, *others = study.summary["ranking"] = study.ranking
    study.summary["differences"] = plain(
        {
            label: {
                "minus": best,
                **{
                    name: study.difference(label, best, name)
                    for name in (table.objective, *_AUDITED_METRICS)
                },
            }
            for label in others
        }
    )
    return study
