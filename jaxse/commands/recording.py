"""A user's readings made ready for a filter: frames, their timing, and checks of the whole."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxse.engine.sizing import require_memory
from jaxse.errors import InputError, JaxseWarning
from jaxse.filters import Filter, Frame
from jaxse.filters.static import robust_estimate
from jaxse.grid.channels import Channels, Device, Kind
from jaxse.grid.model import Model, network_model
from jaxse.grid.network import Network
from jaxse.grid.observability import blind_spots
from jaxse.io.tables import Recording, TableFormat, read_measurements
from jaxse.simulation.meters import with_known_values

LONG_GAP = 20  # scan intervals; past this, a trend is a worse guide than a fresh start
_POOR_FIT = 2.0  # mean of log(1 + e²); sound readings give about 0.4


@dataclass(frozen=True, eq=False)
class LoadedRecording:
    network: Network
    recording: Recording
    channels: Channels  # the recording's, then the network's known values
    model: Model
    frames: Frame
    after_gap: np.ndarray
    interval: float

    def usable(self, filter: Filter) -> Filter:
        return without_truth(filter).prepare(self.network, self.channels)


def without_truth(filter: Filter) -> Filter:
    if filter.start == "truth" or filter.oracle_aided:
        raise InputError('recordings have no true states: use start = "wls", and no oracle history')
    return filter


def with_known_columns(
    network: Network, channels: Channels, values: np.ndarray, sigma: np.ndarray
) -> tuple:
    """Frames × channels tables, widened by the values that the network itself fixes."""
    known = np.tile([known.value for known in network.known_values], (len(values), 1))
    known_sigma = np.tile(channels.sigma[values.shape[1] :], (len(values), 1))
    return np.hstack([values, known]), np.hstack([sigma, known_sigma])


def _rates(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's period, and which frames are scans.

    Rates count as mixed when a good share of the channels is far rarer than the rest.
    """
    counts = present.sum(0)
    is_slow = counts <= 0.55 * counts.max()
    single_rate = np.ones(len(counts), int), np.ones(len(present), bool)
    if (is_slow & (counts > 0)).mean() < 0.2:
        return single_rate
    slow_readings = present[:, is_slow].sum(1)
    scan = 2 * slow_readings >= slow_readings.max()
    # Only if no slow reading falls between scans may those frames skip the slow channels.
    if slow_readings[~scan].any():
        return single_rate[0], scan
    frames_per_scan = np.median(np.diff(np.flatnonzero(scan))) if scan.sum() > 1 else len(scan)
    return np.where(is_slow, max(int(frames_per_scan), 2), 1), scan


def check_fit(channels: Channels, model: Model, frame: Frame, bus_sign: str) -> None:
    """Warn if a static estimate cannot explain a frame, and say so if the opposite sign can."""

    def misfit(values: np.ndarray) -> float:
        candidate = Frame(values, frame.sigma)
        fitted = _fitted(model, candidate)
        errors = np.asarray(fitted)[~np.isnan(values) & (channels.device != Device.VIRTUAL)]
        return float(np.nan_to_num(np.mean(np.log1p(errors**2)), nan=np.inf))

    values = np.asarray(frame.values)
    with jax.enable_x64(True):
        as_given = misfit(values)
        if as_given < 0.6:
            return
        flipped = misfit(np.where(np.isin(channels.kind, (Kind.P, Kind.Q)), -values, values))
    if flipped < 0.6 * as_given:
        other = "generation" if bus_sign == "consumption" else "consumption"
        message = f"bus powers fit far better with the opposite sign: try --bus-sign {other}"
    elif as_given > _POOR_FIT:
        message = "the readings fit this network badly: check units, ids, std_dev and switch states"
    else:
        return
    warnings.warn(message, JaxseWarning, stacklevel=1)


@jax.jit
def _fitted(model: Model, frame: Frame) -> jax.Array:
    return frame.whitened(model, model(robust_estimate(model, frame).estimate))


def require_observable(network: Network, model: Model, used: np.ndarray) -> None:
    if blind := blind_spots(network, model, model.nominal, used):
        raise InputError(
            f"with these readings {blind}: add readings or pseudo-measurements there, "
            "or pass --allow-unobservable to accept a guess with a wide standard deviation"
        )


def load_recording(
    network: Network,
    measurements: Any,
    bus_sign: Any = "consumption",
    table_format: TableFormat | None = None,
    allow_unobservable: bool = False,
) -> LoadedRecording:
    table_format = table_format or TableFormat()
    recording = read_measurements(
        measurements, network, bus_sign=bus_sign, table_format=table_format
    )
    require_memory(network.state_count, len(recording.channels))
    period, scan = _rates(~np.isnan(recording.values))
    channels = with_known_values(network, dataclasses.replace(recording.channels, period=period))
    values, sigma = with_known_columns(network, channels, recording.values, recording.sigma)
    model = network_model(network, channels)
    if not allow_unobservable:
        require_observable(network, model, ~np.isnan(values).all(0))
    fullest = np.argmax(np.isfinite(values).sum(1))
    check_fit(channels, model, Frame(values[fullest], sigma[fullest]), bus_sign)

    gaps, scan_gaps = np.diff(recording.elapsed), np.diff(recording.elapsed[scan])
    interval = float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0
    longest = LONG_GAP * (np.quantile(scan_gaps, 0.5, method="lower") if len(scan_gaps) else np.inf)
    frames = Frame(values, sigma, np.append(1.0, gaps / interval), scan)
    after_gap = np.append(False, gaps > longest)
    return LoadedRecording(network, recording, channels, model, frames, after_gap, interval)
