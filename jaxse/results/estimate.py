"""The result of `estimate`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxse.results.base import Result, counted, figure

SUSPECT_RESIDUAL = 4.0  # a sound reading passes this once in 16,000
_SHOWN_SUSPECTS = 10
_METER = ["measurement_type", "element_type", "element", "side"]


def states_table(
    axes: dict[str, Any], vm: np.ndarray, va: np.ndarray, vm_std: Any, va_std: Any
) -> pd.DataFrame:
    """The states format, from arrays in per unit and radians whose axes have these labels."""
    rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    wrapped = 180 - (180 - np.degrees(va)) % 360
    columns = {
        "vm_pu": vm,
        "va_degree": wrapped,
        "vm_std_pu": vm_std,
        "va_std_degree": np.degrees(va_std),
    }
    return rows.assign(**{name: np.ravel(values) for name, values in columns.items()})


def meter_names(readings: pd.DataFrame) -> list[str]:
    return [" ".join(map(str, row)).strip() for row in readings[_METER].to_numpy()]


class Estimate(Result):
    """States from recorded readings. The tables are in the user's ids and units."""

    kind = "estimate"

    @property
    def times(self) -> pd.Index:
        times, zone = self.dataset.indexes["time"], self.dataset.attrs.get("time_zone")
        return times.tz_localize("UTC").tz_convert(zone) if zone else times

    def _states(self, prefix: str) -> Any:
        if f"{prefix}vm" not in self.dataset:
            return None
        axes = {dim: self.dataset.indexes[dim] for dim in self.dataset[f"{prefix}vm"].dims}
        parts = (
            self.dataset[prefix + name].to_numpy() for name in ("vm", "va", "vm_std", "va_std")
        )
        return states_table({**axes, "time": self.times}, *parts)  # type: ignore[dict-item]

    @property
    def states(self) -> pd.DataFrame:
        return self._states("")

    @property
    def smoothed(self) -> pd.DataFrame | None:
        return self._states("smoothed_")

    @property
    def forecasts(self) -> pd.DataFrame | None:
        """Made at `time`, for `horizon` frames later."""
        return self._states("forecast_")

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """Readings far from the estimate, the farthest first."""
        residual = self.dataset["normalised_residual"].to_numpy()
        frames, channels = np.nonzero(np.abs(residual) > SUSPECT_RESIDUAL)
        figures = ("value", "fitted", "normalised_residual", "weight")
        table = pd.DataFrame(
            {"time": self.times[frames]}
            | {name: self.dataset[name].to_numpy()[channels] for name in _METER}
            | {name: self.dataset[name].to_numpy()[frames, channels] for name in figures}
        )
        return table.sort_values("normalised_residual", key=abs, ascending=False, ignore_index=True)

    @property
    def headline(self) -> str:
        summary, vm = self.summary, self.dataset["vm"]
        lowest, highest = figure(float(vm.min()), 4), figure(float(vm.max()), 4)
        return (
            f"{summary['filter']} estimated {vm.sizes['bus']} buses of {summary['network']} over "
            f"{counted(summary['frames'], 'frame')}: {lowest} to {highest} pu. "
            f"{len(self.suspects)} of {summary['readings']} readings are suspect."
        )

    @property
    def notes(self) -> list[str]:
        notes = {
            f"The {_SHOWN_SUSPECTS} most suspect are shown.": len(self.suspects) > _SHOWN_SUSPECTS,
            f"{self.summary['failed_frames']} frames failed, and are blank.": self.summary[
                "failed_frames"
            ],
            f"The filter restarted {self.summary['restarts']} times.": self.summary["restarts"],
        }
        return [note for note, applies in notes.items() if applies]

    def table(self) -> pd.DataFrame:
        """The most suspect readings."""
        shown = self.suspects.head(_SHOWN_SUSPECTS)
        meters = meter_names(shown)
        figures = {name: shown[name].map(lambda v: figure(v, 4)) for name in shown.columns[-4:]}
        table = pd.DataFrame({"time": shown["time"].astype(str), "meter": meters, **figures})
        return table.rename(columns={"normalised_residual": "residual [σ]"})

    def to_pandas(self) -> pd.DataFrame:
        """The states."""
        return self.states
