"""A space-filling search that closes in on the best, with the same noise for every candidate."""

import math

import numpy as np
from scipy.stats import qmc

from jaxse.tuning.objective import Objective, Scores, joined

_SHARES = (0.5, 0.75, 1.0)  # of the candidates, used up by the end of each round


def space_filling(dimensions: int, count: int, seed: int) -> np.ndarray:
    sobol = qmc.Sobol(dimensions, rng=np.random.default_rng(seed))
    return sobol.random_base2(math.ceil(math.log2(max(count, 1))))[:count]


def trials_per_candidate(objective: Objective, runs: int) -> int:
    """Common noise ranks candidates on few trials, but a shared gain pays only over many."""
    wanted = max(int(0.2 * math.sqrt(runs)), min(runs // 160, 256) * objective.can_share, 1)
    count = next((t for t in range(wanted, wanted // 2, -1) if runs % t == 0), wanted)
    return len(objective.trials(0, count))


def screens_shared(objective: Objective, runs: int) -> bool:
    trials_per_path = trials_per_candidate(objective, runs) / objective.experiment.paths
    return objective.can_share and trials_per_path >= 8


def search(objective: Objective, runs: int, seed: int) -> Scores:
    """Every candidate tried. The filter's own setting is the first."""
    trials = range(trials_per_candidate(objective, runs))
    candidates, dimensions = max(runs // len(trials), 1), len(objective.space.names)
    rounds: list[Scores] = []
    centre, reach = np.full(dimensions, 0.5), 0.5
    for index, share in enumerate(_SHARES):
        count = math.ceil(share * candidates) - sum(len(done.mean) for done in rounds)
        if not count:
            continue
        points = np.clip(
            centre + reach * (2 * space_filling(dimensions, count, seed + index) - 1), 0, 1
        )
        if not rounds:
            points[0] = objective.space.start_point
        label = f"search {index + 1}/{len(_SHARES)}"
        rounds.append(objective(points, trials, label, shared=screens_shared(objective, runs)))
        # The next box spans the gaps to the best point's neighbours.
        centre = joined(rounds).best(1)[0]
        reach *= min(3 / count ** (1 / dimensions), 0.5)
    return joined(rounds)
