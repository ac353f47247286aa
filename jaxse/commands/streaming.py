"""The streaming estimator: feed one frame, get the state."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxse.commands.estimate import choose_filter
from jaxse.commands.recording import (
    LONG_GAP,
    check_fit,
    require_observable,
    with_known_columns,
    without_truth,
)
from jaxse.engine.replay import before_first_frame, take_frames
from jaxse.errors import InputError
from jaxse.filters import Filter, Frame
from jaxse.grid.model import network_model
from jaxse.io.networks import load_network
from jaxse.io.scenario.reading import ScenarioSource
from jaxse.io.tables import Recording, read_measurements
from jaxse.results.arrays import per_bus
from jaxse.results.estimate import states_table
from jaxse.simulation.meters import join, with_known_values


def _meter_names(recording: Recording) -> list[tuple]:
    """Each channel's label, and its place among those that share one."""
    labels = recording.labels.fillna("")
    return list(labels.assign(twin=labels.groupby(list(labels)).cumcount()).itertuples(index=False))


class Estimator:
    """Keeps a filter's state between frames.

    Later frames may leave meters out. One that brings a new meter restarts the filter, so list
    every meter in the first frame, with a blank value where it has no reading yet.
    """

    def __init__(
        self,
        network: Any,
        filter: str | Filter | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        scenario: ScenarioSource | None = None,
        bus_sign: Any = "consumption",
        allow_unobservable: bool = False,
    ) -> None:
        self._network = load_network(network)
        self._bare = without_truth(choose_filter(filter, options, scenario)[1])
        self._bus_sign, self._allow_unobservable = bus_sign, allow_unobservable
        self._columns: dict[tuple, int] = {}
        self._metered: Any = None
        self._time: Any = None
        self._interval: float | None = None
        self._scan_gap, self._since_scan = 1.0, 0.0

    def _add_meters(self, recording: Recording, names: list[tuple]) -> None:
        is_new = np.array([name not in self._columns for name in names])
        known = [self._metered] if self._columns else []
        metered = join([*known, recording.channels[is_new]])
        channels = with_known_values(self._network, metered)
        model = network_model(self._network, channels)
        if not self._allow_unobservable:
            require_observable(self._network, model, np.ones(len(channels), bool))
        self._filter = self._bare.prepare(self._network, channels)
        self._metered, self._channels, self._model = metered, channels, jax.device_put(model)
        self._carried = before_first_frame(self._filter, self._model)
        for name in names:
            self._columns.setdefault(name, len(self._columns))

    def _steps_since_last(self, time: Any, is_timed: bool) -> float:
        if self._time is None or not is_timed:
            return 1.0
        gap = time - self._time
        gap = gap.total_seconds() if isinstance(gap, pd.Timedelta) else float(gap)
        if gap <= 0:
            raise InputError(f"the frame at {time} is not after the last, at {self._time}: drop it")
        self._interval = self._interval or gap
        return gap / self._interval

    def update(self, readings: pd.DataFrame) -> pd.DataFrame:
        """The state of every bus after one frame, which is a measurement table with a single time.

        The first two times set the length of a step; without a `time` column each frame is one
        step. A frame that is refused leaves the estimator as it was.
        """
        recording = read_measurements(readings, self._network, bus_sign=self._bus_sign)
        if len(recording.times) != 1:
            raise InputError(f"a frame has one time, not {len(recording.times)}: feed them in turn")
        is_timed = "time" in [
            str(name).strip().lower() for name in getattr(readings, "columns", ())
        ]
        is_timed = is_timed or isinstance(recording.times, pd.DatetimeIndex)
        dt, names = self._steps_since_last(recording.times[0], is_timed), _meter_names(recording)
        with jax.enable_x64(True):
            if is_new := not self._columns.keys() >= set(names):
                self._add_meters(recording, names)
            columns = [self._columns[name] for name in names]
            values, sigma = (
                np.full((1, len(self._metered)), np.nan),
                self._metered.sigma[None].copy(),
            )
            values[:, columns], sigma[:, columns] = recording.values, recording.sigma
            values, sigma = with_known_columns(self._network, self._channels, values, sigma)
            if is_new:
                check_fit(self._channels, self._model, Frame(values[0], sigma[0]), self._bus_sign)
            is_scan = np.isfinite(values).mean(1) >= 0.5
            after_gap = np.array([dt > LONG_GAP * max(self._scan_gap, self._since_scan)])
            frames = Frame(values, sigma, np.array([dt]), is_scan)
            self._carried, (reading, _) = take_frames(
                self._filter, self._model, self._carried, frames, after_gap
            )
        self._time, self._since_scan = (
            recording.times[0],
            self._since_scan + (1 if after_gap else dt),
        )
        if is_scan:
            self._scan_gap, self._since_scan = self._since_scan, 0.0
        voltages = per_bus(self._network, np.asarray(reading.estimate), None)
        spreads = per_bus(self._network, np.asarray(reading.std), 0.0)
        return states_table(
            {"time": recording.times, "bus": self._network.bus_ids}, *voltages, *spreads
        )
