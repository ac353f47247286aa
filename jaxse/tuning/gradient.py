"""Adam through the whole scan, from several starts at once, with fresh noise at every step."""

from typing import NamedTuple

import jax
import numpy as np
import optax
from scipy.special import expit, logit

from jaxse.tuning.objective import Objective

TRIALS_PER_STEP = 8
_FIRST_TRIAL = 2**30  # far from the trials that a search used
_OVERSHOOT = 0.02  # the sigmoid is stretched by this, so that it can reach a bound


class Descent(NamedTuple):
    points: np.ndarray  # by iteration and start, with one more iteration than `mean`
    mean: np.ndarray
    runs: int


def _point(logits: np.ndarray) -> np.ndarray:
    return np.clip((1 + 2 * _OVERSHOOT) * expit(logits) - _OVERSHOOT, 0, 1)


def descend(objective: Objective, starts: np.ndarray, runs: int, rate: float) -> Descent:
    """Spend about `runs` runs. `rate` is the first step's length, in logits."""
    batch = len(objective.trials(0, TRIALS_PER_STEP))
    iterations = max(runs // (len(starts) * batch), 1)
    # A short memory for the gradient's size: it shrinks by orders as the optimum nears.
    optimiser = optax.adam(
        optax.cosine_decay_schedule(rate, iterations, 0.05), b1=0.6, b2=0.9, eps=1e-20
    )
    step = jax.jit(optimiser.update)
    logits = logit((starts + _OVERSHOOT) / (1 + 2 * _OVERSHOOT))
    report = objective.runner.progress("gradient", iterations)
    points, means = [_point(logits)], []
    with jax.enable_x64(True):
        state = optimiser.init(logits)
        for iteration in range(iterations):
            trials = objective.trials(_FIRST_TRIAL + iteration * batch, batch)
            tally = objective.run(objective.space.parameters(points[-1]), trials, "", gradient=True)
            by_value = (
                tally.sums["gradient"] / np.maximum(tally.sums["gradient_trials"], 1)[:, None]
            )
            by_logit = (
                by_value * objective.space.slopes(points[-1]) * expit(logits) * expit(-logits)
            )
            change, state = step(by_logit, state)
            logits = np.clip(logits + np.asarray(change), -4.5, 4.5)
            means.append(objective.scores(points[-1], tally).mean)
            points.append(_point(logits))
            report(1)
    return Descent(np.array(points), np.array(means), iterations * len(starts) * batch)
