"""`reproduce`: the papers' tables beside ours, and whether their rankings hold."""

import itertools
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from jaxse.commands.execution import Execution, require_one_of, save_with_report
from jaxse.commands.published import PAPERS, Published
from jaxse.commands.run import run
from jaxse.engine.statistics import interval_summary
from jaxse.io.scenario.reading import read_scenario
from jaxse.io.store import claim_folder
from jaxse.results import Reproduction, Study

_TRIALS_AT_A_BUS = 32  # an interval at one bus needs whole trajectories
_LEAST_GAP = 0.02  # paired trials can prove gaps that are too small to matter


def _per_trial(study: Study, table: Published) -> xr.DataArray:
    data = study.dataset
    if table.bus is None:
        return data[table.metric]
    error = (data["vm"] - data["true_vm"]).sel(bus=table.bus)
    value = (error**2).mean("step") ** 0.5 if table.metric == "rmse_vm" else abs(error).mean("step")
    return value.where(data["status"].sel(trial=data["kept_trial"]) == 0)


def judge(
    published: dict[str, float], ours: dict[str, np.ndarray], paths: int
) -> tuple[bool | None, str]:
    """A ranking holds if every pair is in its published order, by 2 % and a paired interval."""
    if all(np.isnan(ours[label]).all() for label in published):
        return False, "the result does not hold: every trial of every filter failed."
    reversed_pairs, tied = [], []
    for better, worse in itertools.permutations(published, 2):
        if published[better] >= published[worse]:
            continue
        gap = interval_summary(ours[worse] - ours[better], paths)
        low, high = gap["ci95"]
        if abs(gap["mean"]) < _LEAST_GAP * abs(interval_summary(ours[better], paths)["mean"]):
            low = high = 0.0
        more_failures = np.isnan(ours[better]).mean() - np.isnan(ours[worse]).mean()
        if more_failures >= 0.5 or (high < 0 and more_failures > -0.5):
            reversed_pairs.append(f"{worse} beats {better}")
        elif not (low > 0 or more_failures <= -0.5):
            tied.append(f"{better} from {worse}")
    if reversed_pairs:
        return False, f"the ranking does not hold: {', '.join(reversed_pairs)}."
    if tied:
        return None, f"nothing is reversed, but these trials cannot tell {', '.join(tied)}."
    return True, "the ranking holds."


def _compared(paper: str, table: Published, study: Study) -> dict[str, Any]:
    values, paths = _per_trial(study, table), study.summary["paths"]
    ours = {label: values.sel(filter=label).to_numpy() for label in study.summary["filters"]}
    holds, verdict = judge(dict(table.values), ours, paths)
    rows = [
        {
            "filter": label,
            "oracle_aided": study.summary["filters"][label]["oracle_aided"],
            "published": table.values.get(label),
            **interval_summary(trials, paths),
            "failed_trials": np.isnan(trials).sum(),
        }
        for label, trials in ours.items()
    ]
    names = {key: getattr(table, key) for key in ("title", "scenario", "metric", "is_rank", "bus")}
    trials = len(next(iter(ours.values())))
    return {
        "paper": paper,
        **names,
        "trials": trials,
        "holds": holds,
        "verdict": verdict,
        "rows": rows,
    }


def reproduce(
    paper: str | None = None,
    *,
    trials: int | None = None,
    seed: int | None = None,
    overrides: dict[str, Any] | None = None,
    **execution: Unpack[Execution],
) -> Reproduction:
    """Run the scenarios behind one paper's tables, or all four papers'.

    With `out`, each scenario's own study is kept in a folder inside it.
    """
    if paper is not None:
        require_one_of("paper", paper, tuple(PAPERS))
    out, tables, studies = execution.get("out"), [], {}
    with ExitStack() as stack:
        if out is not None:
            identity = {"command": "reproduce", "paper": paper, "seed": seed, "set": overrides}
            stack.enter_context(claim_folder(out, identity, 0, resume=False))
        for name in [paper] if paper else PAPERS:
            for table in PAPERS[name]:
                key = table.scenario + "-as-printed" * bool(table.overrides)
                if key not in studies:
                    count = trials or read_scenario(table.scenario, overrides).scenario.trials
                    where: Execution = {**execution, "out": out and Path(out) / key}
                    studies[key] = run(
                        table.scenario,
                        trials=trials,
                        seed=seed,
                        filters=list(table.values) if table.overrides else None,
                        overrides={**table.overrides, **(overrides or {})},
                        keep=range(min(count, _TRIALS_AT_A_BUS) if table.bus else 1),
                        **where,
                    )
                tables.append(_compared(name, table, studies[key]))
        result = Reproduction({"tables": tables}, xr.Dataset())
        result.dataset = result.to_pandas().astype({"holds": float, "published": float}).to_xarray()
        if out is not None:
            save_with_report(result, out)
    return result
