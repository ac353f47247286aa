"""A study's figures along steps and buses."""

import statistics
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from jaxse.engine.metrics import METRICS
from jaxse.errors import InputError
from jaxse.reporting.canvas import Chart, add_legend, count_ticks, finite, fit_scale, new_axes
from jaxse.reporting.series import (
    QUANTITIES,
    bus_axes,
    bus_position,
    draw_band,
    draw_line,
    in_shown_units,
    state_label,
)
from jaxse.reporting.study_scores import draw_bound
from jaxse.reporting.style import BOUND, REFERENCE, Look, metric_label
from jaxse.results import Study

_MOST_MARKED_BUSES = 40


def _step_axes(ylabel: str) -> Axes:
    axes = new_axes("time [steps]", ylabel)
    count_ticks(axes.xaxis)
    return axes


def _series(study: Study, looks: dict[str, Look], name: str) -> Iterator[tuple]:
    """The label, look and values of each filter that has any value of this variable."""
    for label, look in looks.items():
        values = study.dataset[name].sel(filter=label).to_numpy()
        if np.isfinite(values).any():
            yield label, look, values


def over_time(study: Study, looks: dict[str, Look]) -> Iterator[Chart]:
    steps = study.dataset["step"]
    for name in dict.fromkeys(["j", METRICS[study.summary["objective"]].source]):
        axes = _step_axes(metric_label(name))
        for label, look, mean in _series(study, looks, f"step_{name}"):
            spread = study.dataset[f"step_{name}_sd"].sel(filter=label)
            draw_band(axes, steps, mean, spread, look.colour)
            draw_line(axes, steps, mean, **look.line)
        if axes.lines:
            draw_bound(axes, study, name, "y", f"{BOUND} (all steps' mean)")
            fit_scale(axes, "y")
            add_legend(axes)
            caption = "The mean over trials, in a band of one standard deviation between trials."
            yield Chart(f"{name}_over_time", f"{name} over time", caption, axes)


def consistency(study: Study, looks: dict[str, Look]) -> Iterator[Chart]:
    axes = _step_axes("NEES per state")
    for _, look, mean in _series(study, looks, "step_nees"):
        draw_line(axes, study.dataset["step"], mean, **look.line)
    if axes.lines:
        axes.axhline(1, label="consistent", **REFERENCE)
        fit_scale(axes, "y")
        add_legend(axes)
        caption = (
            "Squared error over the variance that the filter claims, averaged over trials. "
            "Above 1 it is too sure of itself; below 1, too cautious."
        )
        yield Chart("nees", "NEES consistency", caption, axes)


def _hardest_bus(study: Study) -> int:
    errors = study.dataset.sel(filter=study.ranking[0])
    # A reference bus has no angle error, and its angle would make an empty figure.
    candidates = errors["bus_mae_vm"].where(errors["bus_mae_va"].notnull())
    return int(candidates.fillna(-1).to_numpy().argmax())


def _stay_near(axes: Axes, truth: np.ndarray, misses: list[float]) -> bool:
    """Narrow the view if a filter strays far past the middle filter's miss, and say if so."""
    reach = 8 * statistics.median_low(misses or [0]) + 0.2 * np.ptp(truth)
    low, high = axes.get_ylim()
    if not 0 < 2 * (np.ptp(truth) + 2 * reach) < high - low:
        return False
    axes.set_ylim(truth.min() - reach, truth.max() + reach)
    return True


def trajectories(study: Study, looks: dict[str, Look], bus: object) -> Iterator[Chart]:
    if not study.dataset.sizes["kept_trial"]:
        if bus is not None:
            raise InputError(f"bus = {bus}: this study kept no trajectory: run it with --keep 0")
        return
    buses = study.dataset["bus"].to_numpy().tolist()
    position = _hardest_bus(study) if bus is None else bus_position(buses, bus)
    kept = study.dataset.isel(kept_trial=0, bus=position)
    caption = f"True and estimated, in trial {int(kept['kept_trial'])}."
    if bus is None:
        caption += " This is the bus where the leading filter's magnitude errs most."
    for part, quantity in QUANTITIES.items():
        axes = _step_axes(state_label(part, buses[position]))
        truth, misses = in_shown_units(part, kept[f"true_{part}"]), []
        draw_line(axes, kept["step"], truth, label="true state", color="black", zorder=3)
        for label, look in looks.items():
            estimate = in_shown_units(part, kept[part].sel(filter=label))
            if np.isfinite(estimate).any():
                draw_line(axes, kept["step"], estimate, linewidth=0.9, **look.line)
                misses.append(np.quantile(finite(np.abs(estimate - truth)), 0.75))
        cut = " Wild estimates run off the edge." * _stay_near(axes, truth, misses)
        add_legend(axes)
        yield Chart(quantity, f"Voltage {quantity} at bus {buses[position]}", caption + cut, axes)


def errors_by_bus(study: Study, looks: dict[str, Look]) -> Iterator[Chart]:
    buses = study.dataset["bus"].to_numpy().tolist()
    is_small = len(buses) <= _MOST_MARKED_BUSES
    for part, quantity in QUANTITIES.items():
        axes = bus_axes(buses, metric_label(f"mae_{part}"))
        for _, look, errors in _series(study, looks, f"bus_mae_{part}"):
            marks = {"marker": look.marker, "markersize": 3} if is_small else {}
            draw_line(axes, range(len(buses)), errors, linewidth=0.9, **look.line, **marks)
        if axes.lines:
            fit_scale(axes, "y")
            add_legend(axes)
            caption = f"The {METRICS[f'mae_{part}'].description}, over steps and finished trials."
            title = f"{quantity.capitalize()} error by bus"
            yield Chart(f"{quantity}_error_by_bus", title, caption, axes)
