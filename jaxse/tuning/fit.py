"""A whole tuning: spend the budget, then let the finalists meet on the exact filter."""

from typing import NamedTuple

import numpy as np

from jaxse.tuning.gradient import Descent, descend
from jaxse.tuning.objective import Objective, Scores
from jaxse.tuning.search import screens_shared, search, space_filling, trials_per_candidate

METHODS = ("auto", "search", "gradient")
_SEARCH_FINALISTS = 3
_MOST_CONFIRMING_TRIALS = 32
_FIRST_CONFIRMING_TRIAL = 2**29
_MOST_REFINING_RUNS = 640


class Fit(NamedTuple):
    best: np.ndarray
    runs: int
    confirming_runs: int
    searched: Scores | None
    descent: Descent | None
    screened_shared: bool


def _searching_runs(objective: Objective, method: str, runs: int) -> int:
    if method != "auto":
        return runs if method == "search" else 0
    return max(
        runs - min(runs // 2, _MOST_REFINING_RUNS * max(len(objective.space.names) // 2, 1)), 1
    )


def fit(objective: Objective, method: str, runs: int, seed: int) -> Fit:
    space, searched, descent, spent = objective.space, None, None, 0
    # The start is always a finalist: the winner of many candidates on few trials may be lucky.
    finalists = [space.start_point[None, :]]
    if budget := _searching_runs(objective, method, runs):
        searched = search(objective, budget, seed)
        spent += len(searched.mean) * trials_per_candidate(objective, budget)
        finalists.append(searched.best(_SEARCH_FINALISTS if method == "search" else 2))
    if method != "search":
        if searched is None:
            others = space_filling(len(space.names), 3 if runs >= 2000 else 1, seed)
            starts, rate = np.vstack([finalists[0], 0.2 + 0.6 * others]), 0.4
        else:
            starts, rate = finalists[1], 0.2
        descent = descend(objective, starts, runs - spent, rate)
        spent += descent.runs
        finalists.append(descent.points[-1])
    trials = objective.trials(
        _FIRST_CONFIRMING_TRIAL, int(np.clip(runs // 32, 4, _MOST_CONFIRMING_TRIALS))
    )
    confirmed = objective(np.vstack(finalists), trials, "confirm")
    return Fit(
        confirmed.best(1)[0],
        spent,
        len(confirmed.mean) * len(trials),
        searched,
        descent,
        screens_shared(objective, budget),
    )
