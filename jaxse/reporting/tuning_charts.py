"""A tuning's figures: where it looked, what it found, and how that holds up."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, Normalize
from matplotlib.tri import Triangulation

from jaxse.reporting.canvas import (
    Chart,
    add_legend,
    add_title,
    count_ticks,
    draw_interval,
    finite,
    fit_scale,
    mark_row,
    new_axes,
    row_axes,
    use_log,
)
from jaxse.reporting.series import draw_line
from jaxse.reporting.style import COLOURS, Look, looks_of, metric_label
from jaxse.results import Tuning

_COLOURED_SHARE = 0.85  # a few terrible settings should not use up the colour scale
_MOST_VECTOR_DOTS = 500
_MARK: dict[str, Any] = {"linestyle": "none", "markeredgecolor": "black"}
_START: dict[str, Any] = _MARK | {
    "label": "start",
    "marker": "s",
    "color": "white",
    "markersize": 6,
    "zorder": 5,
}
_BEST: dict[str, Any] = _MARK | {
    "label": "tuned",
    "marker": "*",
    "color": "white",
    "markersize": 12,
    "zorder": 6,
}


class Tried(NamedTuple):
    values: np.ndarray  # by point and parameter
    scores: np.ndarray  # NaN where trials failed


def _candidates(tuning: Tuning) -> Tried | None:
    data = tuning.dataset
    if "candidate_value" not in data:
        return None
    scores, failed = data["candidate_objective"], data["candidate_failed_trials"]
    sound = np.isfinite(scores) & (failed == failed.min())
    return Tried(data["candidate_value"].to_numpy(), scores.where(sound).to_numpy())


def _descents(tuning: Tuning) -> list[Tried]:
    if "path_value" not in tuning.dataset:
        return []
    values, scores = (tuning.dataset[f"path_{name}"].to_numpy() for name in ("value", "objective"))
    scores = np.where(np.isfinite(scores), scores, np.nan)
    return [Tried(values[:, start], scores[:, start]) for start in range(values.shape[1])]


def _records(scores: np.ndarray) -> np.ndarray:
    """The candidates that beat all before them."""
    return np.flatnonzero(scores == np.fmin.accumulate(scores))


def _start(tuning: Tuning, name: str) -> float:
    value = tuning.summary["start_parameters"][name]
    return value if isinstance(value, int | float) else np.nan


def _span_bounds(axes: Axes, side: str, tuning: Tuning, name: str) -> None:
    bounds = tuning.summary["bounds"][name]
    if tuning.dataset["log_scale"].sel(parameter=name):
        use_log(axes, side, bounds)
    axes.set(**{f"{side}lim": bounds})


def _mesh(values: np.ndarray, log: np.ndarray) -> Triangulation | None:
    """Triangles that are well shaped as the axes show them; None for points along one line."""
    scaled = np.where(log, np.log(np.where(log, values, 1.0)), values)
    if len(scaled) < 3 or np.linalg.matrix_rank(scaled - scaled[0]) < 2:
        return None
    unit = (scaled - scaled.min(0)) / np.ptp(scaled, axis=0)
    return Triangulation(values[:, 0], values[:, 1], Triangulation(*unit.T).triangles)


def _draw_candidates(axes: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    axes.plot(x, y, ".", label="candidates", rasterized=len(x) > _MOST_VECTOR_DOTS, **style)


def _draw_scores(axes: Axes, tuning: Tuning, tried: Tried, filled: bool) -> None:
    known = np.isfinite(tried.scores)
    values, scores = tried.values[known], tried.scores[known]
    if not len(scores):
        return
    low, high = np.quantile(scores, [0, _COLOURED_SHARE])
    mesh = _mesh(values, tuning.dataset["log_scale"].to_numpy()) if filled and high > low else None
    x, y = values.T
    colours: Any
    if mesh is None:
        colours = axes.scatter(x, y, 22, scores, norm=Normalize(low, high), cmap="cividis")
    else:
        levels = low + (high - low) * np.linspace(0, 1, 11) ** 2  # finer near the best
        norm = BoundaryNorm(levels, 256, extend="max")
        colours = axes.tricontourf(mesh, scores, levels, cmap="cividis", norm=norm, extend="max")
        _draw_candidates(axes, x, y, color="#999999", markersize=2)
    bar = axes.figure.colorbar(colours, ax=axes, extend="max", format="%.4g")
    bar.set_label(metric_label(tuning.summary["objective"]))


def _surface(tuning: Tuning, names: list[str]) -> Chart:
    axes = new_axes(names[0], names[1], 2.9)
    axes.grid(False)
    searched, descents = _candidates(tuning), _descents(tuning)
    tried = searched or Tried(*map(np.concatenate, zip(*descents, strict=True)))
    _draw_scores(axes, tuning, tried, filled=searched is not None)
    if searched is not None:
        if (failed := np.isnan(searched.scores)).any():
            axes.plot(*searched.values[failed].T, "x", color=COLOURS[3], label="trials failed")
        records = searched.values[_records(searched.scores)]
        axes.plot(*records.T, ".--", color=COLOURS[5], linewidth=1, label="best so far")
    for descent in descents:
        axes.plot(*descent.values.T, color=COLOURS[1], label="gradient path")
    if np.isfinite(start := [_start(tuning, name) for name in names]).all():
        axes.plot(*start, **_START)
    axes.plot(*(tuning.best[name] for name in names), clip_on=False, **_BEST)
    for side, name in zip("xy", names, strict=True):
        _span_bounds(axes, side, tuning, name)
    caption = "Darker is better. " + (
        "The surface is interpolated between the candidates, in finer bands near the best."
        if searched
        else "Only the points along the gradient paths were scored."
    )
    return Chart("surface", f"The {'-'.join(names)} surface", caption, axes)


def _profile(tuning: Tuning, names: list[str], name: str, look: Look) -> Chart:
    objective, column = tuning.summary["objective"], names.index(name)
    axes = new_axes(name, metric_label(objective))
    if searched := _candidates(tuning):
        _draw_candidates(axes, searched.values[:, column], searched.scores, color=look.colour)
    for values, scores in _descents(tuning):
        path: dict[str, Any] = {
            "color": COLOURS[1],
            "linewidth": 0.9,
            "markersize": 3,
            "label": "gradient path",
        }
        axes.plot(values[:, column], scores, ".-", **path)
    if np.isfinite(start := _start(tuning, name)):
        axes.axvline(start, color="#777777", linestyle=":", label="start")
    axes.axvline(tuning.best[name], color="black", linestyle="--", label="tuned", clip_on=False)
    fit_scale(axes, "y")
    _span_bounds(axes, "x", tuning, name)
    caption = "Every setting that was scored."
    if len(names) > 1:
        caption += " The other parameters vary too, so read the lower edge."
    return Chart(f"profile_{name}", f"{objective} against {name}", caption, axes)


def _progress(tuning: Tuning, look: Look) -> Chart:
    axes = new_axes("settings scored", metric_label(tuning.summary["objective"]))
    searched, done = _candidates(tuning), 0
    if searched is not None:
        done = len(searched.scores)
        best = np.fmin.accumulate(searched.scores)
        line = {"color": look.colour, "drawstyle": "steps-post", "label": "best so far"}
        draw_line(axes, np.arange(done) + 1, best, **line)
    descents = _descents(tuning)
    for _, scores in descents:
        spent = done + len(descents) * (np.arange(len(scores)) + 1)
        draw_line(axes, spent, scores, color=COLOURS[1], linewidth=0.9, label="gradient path")
    count_ticks(axes.xaxis)
    fit_scale(axes, "y")
    caption = "A curve that still falls at its end calls for more runs."
    if descents:
        caption += " Each gradient step draws fresh noise, so its score jitters."
    return Chart("progress", "Progress", caption, axes)


def _held_out(tuning: Tuning, look: Look) -> Chart:
    settings = ["start", "tuned"]
    axes = row_axes(metric_label(tuning.summary["objective"]), settings, least_lines=2)
    for row, setting in enumerate(settings):
        if len(finite(tuning.summary[setting]["mean"])):
            draw_interval(axes, row, tuning.summary[setting], look._replace(name="_nolegend_"))
        else:
            mark_row(axes, row, "every trial failed")
    fit_scale(axes, "x")
    caption = f"The mean and its 95 % interval on {tuning.summary['held_out']}."
    return Chart("held_out", "On data that tuning never saw", caption, axes)


def tuning_charts(tuning: Tuning) -> Iterator[Chart]:
    (look,) = looks_of({tuning.summary["filter"]: tuning.summary["oracle_aided"]}).values()
    names = tuning.dataset["parameter"].to_numpy().tolist()
    charts = [_surface(tuning, names)] if len(names) == 2 else []
    charts += [_profile(tuning, names, name, look) for name in names]
    for chart in [*charts, _progress(tuning, look), _held_out(tuning, look)]:
        add_title(chart.axes, look.name)
        add_legend(chart.axes)
        yield chart
