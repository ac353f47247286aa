"""`estimate`: a filter over a user's recorded readings."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from jaxse.cache import compile_cache
from jaxse.commands.execution import progress_bars, require_count, save_with_report
from jaxse.commands.recording import LoadedRecording, load_recording
from jaxse.engine.identity import digest
from jaxse.engine.replay import Reading, before_first_frame, take_frames
from jaxse.errors import InputError, JaxseWarning
from jaxse.files import write_text
from jaxse.filters import Filter, make_filter, smoother
from jaxse.filters.kalman import KalmanFilter
from jaxse.filters.options import options_of
from jaxse.io.networks import load_network
from jaxse.io.scenario.reading import ScenarioSource
from jaxse.io.scenario.setup import load_scenario
from jaxse.io.store import claim_folder
from jaxse.io.tables import TableFormat
from jaxse.results.arrays import trajectory_variables
from jaxse.results.base import csv_text
from jaxse.results.estimate import Estimate

DEFAULT_FILTER = "load-space"
_FRAMES_AT_ONCE = 256
_MOST_BYTES = 4 * 2**30
_UNSEEN_STD = 0.1  # pu or rad


def choose_filter(
    filter: str | Filter | None, options: Mapping[str, Any] | None, scenario: ScenarioSource | None
) -> tuple[str, Filter]:
    """A filter by name, as an object, or from a scenario's table, with `options` on top."""
    if isinstance(filter, Filter):
        if options or scenario:
            raise InputError("a Filter object has its options already: drop options and scenario")
        return type(filter).__name__, filter
    if scenario is None:
        return filter or DEFAULT_FILTER, make_filter(filter or DEFAULT_FILTER, **(options or {}))
    labels = [filter] if filter else list(load_scenario(scenario).bare_filters)
    if len(labels) > 1:
        raise InputError(
            f"{scenario} has several filters: choose one of {', '.join(labels)} with --filter"
        )
    overrides = {f'filters."{labels[0]}".{key}': value for key, value in (options or {}).items()}
    return labels[0], load_scenario(scenario, overrides, filters=labels).bare_filters[labels[0]]


def _replay(
    filter: Filter, loaded: LoadedRecording, horizon: int, smooth: bool, progress: bool | None
) -> tuple[Reading, tuple | None]:
    steps, n = len(loaded.after_gap), loaded.model.state_count
    if (needed := 8 * steps * n * (3 * n * smooth + 4 * horizon)) > _MOST_BYTES:
        raise InputError(
            f"smoothing and forecasting {steps} frames would need {needed / 2**30:.0f} GB, and the "
            f"limit is {_MOST_BYTES / 2**30:.0f} GB: split the readings, or shorten the horizon"
        )
    size, parts = min(steps, _FRAMES_AT_ONCE), []
    with jax.enable_x64(True), progress_bars(progress) as new_bar:
        model, report = jax.device_put(loaded.model), new_bar("estimate", steps)
        carried = before_first_frame(filter, model)
        for first in range(0, steps, size):
            # The last stretch repeats its final frame, so that one program serves them all.
            rows = np.minimum(np.arange(first, first + size), steps - 1)
            frames, after_gap = jax.tree.map(
                lambda a, rows=rows: a[rows], (loaded.frames, loaded.after_gap)
            )
            carried, outputs = take_frames(
                filter, model, carried, frames, after_gap, horizon, smooth
            )
            parts.append(jax.block_until_ready(outputs))
            report(min(size, steps - first))
        readings, states = jax.tree.map(lambda *rows: jax.numpy.concatenate(rows)[:steps], *parts)
        smoothed = None
        if smooth and isinstance(filter, KalmanFilter):
            smoothed = smoother.smooth(filter, model, states, loaded.frames, readings.restarted)
        return jax.tree.map(np.asarray, (readings, smoothed))


def _time_coordinates(times: pd.Index) -> tuple[Any, dict[str, str]]:
    """NetCDF has no time zones, so the zone is kept beside the times."""
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        return times.tz_convert(None).to_numpy(), {"time_zone": str(times.tz)}
    return times.to_numpy(), {}


def estimate_dataset(
    loaded: LoadedRecording, readings: Reading, smoothed: tuple | None
) -> xr.Dataset:
    network, recording, variables = loaded.network, loaded.recording, dict[str, tuple]()
    series = {"": (readings.estimate, readings.std), "smoothed_": smoothed}
    if readings.forecast is not None:
        series["forecast_"] = (readings.forecast, readings.forecast_std)
    for prefix, pair in series.items():
        if pair is not None:
            dims = ("time", "horizon", "bus") if prefix == "forecast_" else ("time", "bus")
            variables |= trajectory_variables(network, pair[0], prefix + "{}", None, dims)
            variables |= trajectory_variables(network, pair[1], prefix + "{}_std", 0.0, dims)
    m, scale = len(recording.scale), recording.scale
    residual = np.asarray(readings.normalised_residual)[:, :m] * np.sign(scale)
    per_reading = {
        "value": recording.values * scale,
        "fitted": np.asarray(readings.fitted)[:, :m] * scale,
        "normalised_residual": residual,
        "weight": np.asarray(readings.weight)[:, :m],
    }
    variables |= {name: (("time", "channel"), values) for name, values in per_reading.items()}
    variables["restarted"] = ("time", readings.restarted)
    times, zone = _time_coordinates(recording.times)
    labels = {
        name: (
            "channel",
            column.to_numpy(int) if name == "element" else column.fillna("").to_numpy(str),
        )
        for name, column in recording.labels.items()
    }
    coordinates = {"time": times, "bus": network.bus_ids, **labels}
    if readings.forecast is not None:
        coordinates["horizon"] = np.arange(1, readings.forecast.shape[1] + 1)
    return xr.Dataset(variables, coordinates, zone)


def _warn_of_weak_frames(readings: Reading, times: pd.Index) -> int:
    failed = ~np.isfinite(readings.estimate).all(1)
    unseen = (readings.std > _UNSEEN_STD).any(1)
    for frames, problem in ((failed, "failed, and are blank"), (unseen, "leave some buses unseen")):
        if frames.any():
            message = (
                f"{frames.sum()} frames {problem}; the first is at time {times[np.argmax(frames)]}"
            )
            warnings.warn(message, JaxseWarning, stacklevel=1)
    return int(failed.sum())


def _output_paths(out: str | os.PathLike[str] | None, inputs: list[Any]) -> dict[str, Path]:
    if out is None:
        return {}
    path = Path(out)
    if path.is_dir() or path.suffix.lower() != ".csv":
        raise InputError(f"--out {out}: name a CSV file, such as states.csv")
    paths = {"states": path} | {
        name: path.with_suffix(f".{name}.csv") for name in ("suspects", "smoothed", "forecasts")
    }
    for source in (s for s in inputs if isinstance(s, str | os.PathLike)):
        if Path(source).resolve() in {path.resolve() for path in paths.values()}:
            raise InputError(f"--out {out} would overwrite the input {source}: choose another name")
    return paths


def estimate(
    network: Any,
    measurements: Any,
    *,
    filter: str | Filter | None = None,
    options: Mapping[str, Any] | None = None,
    scenario: ScenarioSource | None = None,
    horizon: int = 0,
    smooth: bool = False,
    bus_sign: str = "consumption",
    table_format: TableFormat | None = None,
    allow_unobservable: bool = False,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Track every bus voltage through recorded readings.

    `scenario` supplies the filter's options, as `tune` writes them. `horizon` adds forecasts up to
    that many frames ahead. `out` is the CSV of states; `report` is a folder for the full result.
    """
    require_count("horizon", horizon, least=0)
    paths = _output_paths(out, [network, measurements])
    label, bare = choose_filter(filter, options, scenario)
    if (horizon or smooth) and not isinstance(bare, KalmanFilter):
        raise InputError(
            f"{label} can neither forecast nor smooth: use a Kalman filter, such as ekf"
        )
    with compile_cache():
        loaded = load_recording(
            load_network(network), measurements, bus_sign, table_format, allow_unobservable
        )
        readings, smoothed = _replay(loaded.usable(bare), loaded, horizon, smooth, progress)
    summary = {
        "network": loaded.network.name,
        "filter": label,
        "options": options_of(bare),
        "frames": len(loaded.after_gap),
        "channels": len(loaded.recording.channels),
        "readings": np.isfinite(loaded.recording.values).sum(),
        "failed_frames": _warn_of_weak_frames(readings, loaded.recording.times),
        "restarts": readings.restarted[1:].sum(),
    }
    result = Estimate(summary, estimate_dataset(loaded, readings, smoothed))
    result.summary["suspect_readings"] = len(result.suspects)
    if report is not None:
        identity = {
            "command": "estimate",
            "options": summary["options"],
            "readings": digest(loaded.frames),
        }
        with claim_folder(report, identity, 0, resume=False) as folder:
            save_with_report(result, folder.path)
    for name, path in paths.items():
        if (table := getattr(result, name)) is not None:
            write_text(path, csv_text(table))
    return result
