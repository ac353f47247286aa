"""The posterior Cramér-Rao bound: the least error of an estimator that knows the load model.

It is not told the starting state. Uniform load moves have no Fisher information, so a Gaussian
of the same variance stands in for them, and h is linearised along one true path.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from jaxse.engine.experiment import Simulated
from jaxse.grid.observability import dense_jacobian
from jaxse.simulation.events import Loss

_UNKNOWN = 1e-2  # the variance of the starting state, and of a trend's size
_MOST_FLOPS = 3e10


class LoadMotion(NamedTuple):
    """x = x₀ + directions · f, where f moves from knot to knot in straight lines."""

    directions: np.ndarray
    spacing: int  # steps between knots
    memory: float  # f at the next knot is this times f at the last, plus a random move
    variance: float | None  # of a move; None for one that is unknown
    moves_at_start: bool


def _present(experiment: Simulated, step: int) -> np.ndarray:
    """The chance that each channel reports."""
    chance = (step % experiment.period == 0).astype(float)
    for event in experiment.events:
        if isinstance(event, Loss) and event.first <= step < event.last:
            chance *= 1 - event.channels * event.probability
    return chance


def is_affordable(experiment: Simulated, directions: int) -> bool:
    """Whether the bound takes no more than a few seconds."""
    unknowns = experiment.model.state_count + 2 * directions
    return experiment.steps * unknowns**2 * (unknowns + len(experiment.model.sigma)) <= _MOST_FLOPS


def cramer_rao_bound(
    experiment: Simulated, motion: LoadMotion, information: np.ndarray, mean_noise: np.ndarray
) -> dict[str, float]:
    """`information` and `mean_noise` are each channel's Fisher information and E|noise|, in σ.

    The RMSE figures are the bound; the others follow from it if errors are Gaussian.
    """
    model, (n, k) = experiment.model, motion.directions.shape
    with jax.enable_x64(True):
        on_device = jax.device_put(model)
    move = np.sqrt(_UNKNOWN if motion.variance is None else motion.variance) * np.eye(k)
    # The unknowns are x₀, f at the last knot, and f at the next. This is their covariance's factor.
    factor = linalg.block_diag(
        np.sqrt(_UNKNOWN) * np.eye(n), 0 * move, move * motion.moves_at_start
    )
    variances, ratios = [], []
    for step in range(experiment.steps):
        if step and (step - 1) % motion.spacing == 0:
            coming = factor[n + k :]
            moved = np.vstack([np.zeros((n + k, k)), move])
            spread = np.hstack([np.vstack([factor[:n], coming, motion.memory * coming]), moved])
            factor = np.transpose(np.linalg.qr(spread.T, mode="r"))
        progress = ((step - 1) % motion.spacing + 1) / motion.spacing
        to_state = np.hstack(
            [np.eye(n), (1 - progress) * motion.directions, progress * motion.directions]
        )
        present, jacobian = (
            _present(experiment, step),
            dense_jacobian(on_device, experiment.truth[0, step]),
        )
        used = present > 0
        scale = (np.sqrt(present * information) / model.sigma)[used, None]
        rows = np.vstack([scale * jacobian[used] @ (to_state @ factor), np.eye(factor.shape[1])])
        factor = linalg.solve_triangular(np.linalg.qr(rows, mode="r"), factor.T, trans="T").T
        if step >= experiment.scored[0]:
            state = to_state @ factor
            variances.append(np.sum(state**2, axis=1))
            raw = present[used] @ (mean_noise * model.sigma)[used]
            if raw > 0:
                ratios.append(present[used] @ np.linalg.norm(jacobian[used] @ state, axis=1) / raw)
    absolute, bound = np.sqrt(2 / np.pi), {}
    for name, part in zip(
        ("vm", "va"), np.hsplit(np.array(variances), [model.magnitude_count]), strict=True
    ):
        bound[f"rmse_{name}"] = float(np.sqrt(part.mean()))
        bound[f"mae_{name}"] = float(absolute * np.sqrt(part).mean())
    if ratios and np.isfinite(mean_noise).all():
        bound["j"] = float(absolute * np.mean(ratios))
    return bound
