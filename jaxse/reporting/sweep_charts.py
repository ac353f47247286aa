"""A sweep's figures: a curve along each key, and a heat map of each filter over two keys."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from jaxse.reporting.canvas import (
    Chart,
    add_legend,
    add_title,
    count_ticks,
    draw_interval,
    finite,
    fit_scale,
    name_ticks,
    new_axes,
    row_axes,
    side_by_side,
    spans_decades,
    use_log,
)
from jaxse.reporting.series import draw_band, draw_line
from jaxse.reporting.style import Look, literal, looks_of, metric_label, shortened
from jaxse.reporting.tables import file_name
from jaxse.results import Sweep

_HELD = " The other keys are held where the best point has them."
_MOST_MARKED = 25
_MOST_NAMED = 12
_MOST_WRITTEN = (10, 5)  # rows and columns of a heat map whose cells have room for a number


def _is_numeric(key: xr.DataArray) -> bool:
    return np.issubdtype(key.dtype, np.number)


def _names(key: xr.DataArray) -> list[str]:
    return [f"{v:.4g}" if isinstance(v, float) else shortened(v) for v in key.to_numpy().tolist()]


def _best_point(data: xr.Dataset, keys: list[str]) -> dict[str, int]:
    means = data["score"].sel(statistic="mean").fillna(np.inf)
    contest = means.where(~data["oracle_aided"], np.inf)
    lowest = (contest if np.isfinite(contest).any() else means).min("filter").transpose(*keys)
    position = np.unravel_index(lowest.to_numpy().argmin(), lowest.shape)
    return dict(zip(keys, map(int, position), strict=True))


def _section(data: xr.Dataset, best: dict[str, int], free: list[str]) -> tuple[xr.Dataset, str]:
    """The data through the best point along the free keys, and where the others are held."""
    held = {key: at for key, at in best.items() if key not in free}
    where = "\n".join(f"{key} = {_names(data[key])[at]}" for key, at in held.items())
    return data.isel(held), where


def _numeric_curves(data: xr.Dataset, key: str, looks: dict[str, Look], label: str) -> Axes:
    axes, x = new_axes(key, label), data[key].to_numpy()
    for name, look in looks.items():
        mean, high = data["score"].sel(filter=name, statistic=["mean", "ci95_high"]).to_numpy().T
        draw_band(axes, x, mean, high - mean, look.colour)
        marker = {"marker": look.marker} if len(x) <= _MOST_MARKED else {}
        draw_line(axes, x, mean, **look.line, **marker)
    for name in looks:
        at = data.sel(filter=name, statistic="mean")
        _ring_failures(axes, x, at["score"].to_numpy(), at["failed_trials"].to_numpy())
    if spans_decades(x):
        use_log(axes, "x", x)
    elif np.issubdtype(x.dtype, np.integer):
        count_ticks(axes.xaxis)
    fit_scale(axes, "y")
    return axes


def _text_rows(data: xr.Dataset, key: str, looks: dict[str, Look], label: str) -> Axes:
    axes = row_axes(label, _names(data[key]), least_lines=0.6 * len(looks))
    axes.set_ylabel(literal(key, 20))
    for index, (name, look) in enumerate(looks.items()):
        at = data.sel(filter=name)
        rows = np.arange(data.sizes[key]) + 0.7 * ((index + 0.5) / len(looks) - 0.5)
        scores = at["score"].sel(statistic=["mean", "ci95_low", "ci95_high"]).to_numpy()
        for row, (mean, *interval) in zip(rows, scores, strict=True):
            draw_interval(axes, row, {"mean": mean, "ci95": interval}, look)
        _ring_failures(axes, scores[:, 0], rows, at["failed_trials"].to_numpy())
    axes.set_yticks(np.arange(data.sizes[key] - 1) + 0.5, minor=True)
    axes.tick_params(which="minor", left=False)
    axes.yaxis.grid(True, "minor", color="#cccccc", linewidth=0.6)
    fit_scale(axes, "x")
    return axes


def _ring_failures(axes: Axes, x: np.ndarray, y: np.ndarray, failed: np.ndarray) -> None:
    if (ringed := (failed > 0) & np.isfinite(x + y)).any():
        label = "some trials failed"
        axes.plot(x[ringed], y[ringed], "ko", fillstyle="none", markersize=10, label=label)


def _heat_map(data: xr.Dataset, keys: list[str], norm: Normalize, label: str) -> Axes:
    means, failed = (data[name].transpose(*keys[::-1]).to_numpy() for name in ("mean", "failed"))
    axes = new_axes(keys[0], keys[1], 3.0)
    axes.grid(False)
    image = axes.imshow(
        means, cmap="cividis", norm=norm, origin="lower", aspect="auto", interpolation="nearest"
    )
    bar = axes.figure.colorbar(image, ax=axes, label=label, format="%.4g")
    bar.minorticks_off()
    across, up = (_names(data[key]) for key in keys)
    room = side_by_side(across, 30)
    # Between two numbers the reader can guess the rest; between two words, not.
    if room < len(across) and not _is_numeric(data[keys[0]]):
        room = _MOST_NAMED
        axes.tick_params("x", labelrotation=90)
    name_ticks(axes.xaxis, across, room)
    name_ticks(axes.yaxis, up, _MOST_NAMED)
    if np.less_equal(means.shape, _MOST_WRITTEN).all():
        for (row, column), mean in np.ndenumerate(means):
            text = ("–" if np.isnan(mean) else f"{mean:.3g}") + "*" * bool(failed[row, column])
            colour = "white" if np.isfinite(mean) and norm(mean) < 0.55 else "black"
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    else:
        rows, columns = np.nonzero(failed)
        axes.plot(columns, rows, "*", color="white", markersize=3, rasterized=True)
    return axes


def sweep_charts(sweep: Sweep) -> Iterator[Chart]:
    objective, label = sweep.summary["objective"], metric_label(sweep.summary["objective"])
    data = sweep.dataset[[objective, "failed_trials", "oracle_aided"]].rename({objective: "score"})
    keys = list(sweep.summary["vary"])
    if numeric := [key for key in keys if _is_numeric(data[key])]:
        data = data.sortby(numeric)
    if not len(finite(data["score"])):
        return
    aided = data["oracle_aided"].any(keys).to_numpy().tolist()
    looks = looks_of(dict(zip(data["filter"].to_numpy().tolist(), aided, strict=True)))
    best, taken = _best_point(data, keys), set[str]()
    varied = [key for key in keys if data.sizes[key] > 1] or keys[:1]

    for key in varied:
        section, held = _section(data, best, [key])
        axes = (_numeric_curves if key in numeric else _text_rows)(section, key, looks, label)
        add_legend(axes)
        add_title(axes, held, "right")
        caption = "Means with 95 % intervals; less is better." + _HELD * bool(held)
        if section["score"].sel(statistic="mean").isnull().any():
            caption += " A point is missing where no trial gave a value."
        yield Chart(file_name(f"curve {key}", taken), f"{objective} against {key}", caption, axes)

    if len(varied) > 1:
        # Words have more room up the side than along the bottom.
        pair = sorted(varied[:2], key=lambda key: key not in numeric)
        section, held = _section(data, best, pair)
        means = section["score"].sel(statistic="mean")
        plane, known = (
            xr.Dataset({"mean": means, "failed": section["failed_trials"]}),
            finite(means),
        )
        norm = (LogNorm if spans_decades(known) else Normalize)(known.min(), known.max())
        for name, look in looks.items():
            axes = _heat_map(plane.sel(filter=name), pair, norm, label)
            add_title(axes, f"{look.name}\n{held}".strip())
            caption = "Darker is better, on one scale for all filters." + _HELD * bool(held)
            if plane["failed"].sel(filter=name).any():
                caption += " A star marks failed trials."
            yield Chart(file_name(f"map {name}", taken), f"Map of {look.name}", caption, axes)
