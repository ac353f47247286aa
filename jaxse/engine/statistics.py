"""Means with 95 % intervals. Trials that share a load path are not independent, so paths count."""

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

_QUANTILES = (0.05, 0.25, 0.75, 0.95)


def mean_interval(values: np.ndarray, paths: int = 1) -> tuple[float, float]:
    """The mean over trials that are not NaN, and the half-width of its 95 % interval."""
    trials = np.flatnonzero(np.isfinite(values))
    if not len(trials):
        return math.nan, math.nan
    mean = float(np.mean(values[trials], dtype=float))
    deviations = values[trials] - mean
    if paths > 1:
        deviations = np.bincount(trials % paths, deviations)[np.unique(trials % paths)]
    if (groups := len(deviations)) < 2:
        return mean, math.nan
    error = math.sqrt(np.sum(deviations**2, dtype=float) * groups / (groups - 1)) / len(trials)
    return mean, float(stdtrit(groups - 1, 0.975)) * error


def interval_summary(values: np.ndarray, paths: int = 1) -> dict[str, Any]:
    mean, half_width = mean_interval(values, paths)
    return {"mean": mean, "ci95": [mean - half_width, mean + half_width]}


def summarise(values: np.ndarray, paths: int = 1) -> dict[str, Any]:
    """The mean and its interval, with quantiles for errors too heavy-tailed to have a mean."""
    finite = values[np.isfinite(values)]
    levels = (0.5, *_QUANTILES)
    median, *rest = (
        np.quantile(finite, levels).tolist() if len(finite) else [math.nan] * len(levels)
    )
    quantiles = {f"{level:g}": value for level, value in zip(_QUANTILES, rest, strict=True)}
    return {**interval_summary(values, paths), "median": median, "quantiles": quantiles}
