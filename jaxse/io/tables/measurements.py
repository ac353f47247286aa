"""A measurement table to a Recording."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxse.errors import InputError
from jaxse.grid.channels import CONSTRAINT_SIGMA, Channels, Device, Kind
from jaxse.grid.network import Network
from jaxse.io.tables.decode import TableSource, read_table
from jaxse.io.tables.fusion import Readings, sum_fused_injections
from jaxse.io.tables.limits import check_shape
from jaxse.io.tables.locate import locate_rows
from jaxse.io.tables.numbers import read_numbers
from jaxse.io.tables.ordering import refuse_time_jumps, spread
from jaxse.io.tables.plausibility import warn_of_units
from jaxse.io.tables.recording import (
    BusSign,
    Recording,
    channel_labels,
    is_injection,
    unit_scale,
)
from jaxse.io.tables.table import DETECT, Table, TableFormat, column_key, listing, warn
from jaxse.io.tables.times import TIME_KEYS, RowTimes, elapsed, read_times

_REQUIRED = ("measurement_type", "element_type", "element", "value", "std_dev")
_KNOWN_KEYS = TIME_KEYS | {"side", *map(column_key, _REQUIRED)}
_NOISE_SIGMAS = 5


def read_measurements(
    source: TableSource | Mapping[str, Any],
    network: Network,
    *,
    bus_sign: BusSign = "consumption",
    table_format: TableFormat = DETECT,
) -> Recording:
    """Read a file, a DataFrame, or the `measurement` table of a pandapower net.

    A table without a time column is one snapshot, at time 0.
    """
    if isinstance(source, Mapping):
        if "measurement" not in source:
            raise InputError("Measurements are a path, a DataFrame or a pandapower net.")
        source = source["measurement"]
    table = read_table(source, table_format, _KNOWN_KEYS)
    if missing := [name for name in _REQUIRED if table.find(column_key(name)) is None]:
        raise InputError(
            f"{table.source} lacks the columns {listing(missing)}. Its header has "
            f"{listing(map(repr, table.names))}; add or rename columns."
        )
    snapshot = RowTimes(pd.Index([0], name="time"), np.zeros(len(table.rows), dtype=int), ())
    row_times = read_times(table) or snapshot
    readings = _gather(table, network, row_times, bus_sign)
    readings = sum_fused_injections(table.source, network, readings)
    if not len(readings.kind):
        raise InputError(f"{table.source} has no reading that {network.name} can use.")
    return _in_per_unit(table.source, network, row_times.times, readings, bus_sign)


def _gather(table: Table, network: Network, row_times: RowTimes, bus_sign: BusSign) -> Readings:
    """Check each row, and arrange the rows as frames × meters."""
    sigma_column = table.keys.index("stddev")
    numbers = read_numbers(table, [table.keys.index("value"), sigma_column])
    value, sigma = numbers.T
    is_read = ~np.isnan(value)
    places, place = locate_rows(table, network, np.abs(value) > _NOISE_SIGMAS * sigma)
    table.refuse(sigma < 0, sigma_column, "is negative. A standard deviation is positive.")
    table.refuse(is_read & np.isnan(sigma), sigma_column, "is no standard deviation. Give one.")

    frame = row_times.frame
    if not (live := place >= 0).all():
        table, numbers, place, frame = table.take(live), numbers[live], place[live], frame[live]
        (value, sigma), is_read = numbers.T, is_read[live]
    kind, location, bus = places.T
    table.refuse(
        is_read & (sigma == 0) & ~(is_injection(kind)[place] & (value == 0)),
        sigma_column,
        "is allowed only for a zero injection: p or q of 0 at a bus. Give the meter's accuracy.",
    )
    table.refuse(
        np.isnan(unit_scale(network, kind, location, bus_sign))[place],
        None,
        f"a current in kA needs a base voltage, and {network.name} gives 0 kV there. "
        "Set baseKV in the network, or remove the currents.",
    )

    frame_count = len(row_times.times)
    check_shape(table.source, frame_count, len(places))
    meter, meter_place = _tell_meters_apart(table, frame, place, len(places))
    check_shape(table.source, frame_count, len(meter_place))
    refuse_time_jumps(table, row_times.times, frame, meter)

    mend = ", or tell two meters apart in a `name` column"
    if not row_times.columns:
        mend += ", or add a `time` column"
    shape = frame_count, len(meter_place)
    values, sigmas = spread(
        table, shape, frame, meter, np.where(is_read[:, None], numbers, np.nan), mend
    )
    # A blank reading may still state its meter's accuracy.
    spare = np.flatnonzero(~is_read & (sigma > 0))
    spare = spare[np.isnan(values[frame[spare], meter[spare]])]
    sigmas[frame[spare], meter[spare]] = sigma[spare]

    rank = np.arange(len(meter_place)) - np.searchsorted(meter_place, meter_place)
    return Readings(
        kind[meter_place], location[meter_place], bus[meter_place], rank, values, sigmas
    )


def _tell_meters_apart(
    table: Table, frame: np.ndarray, place: np.ndarray, place_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's meter, and each meter's place.

    Names count only where one quantity is read twice in a frame, so they may be free text.
    """
    name_column = table.find("name")
    if name_column is None:
        return place, np.arange(place_count)
    repeats = pd.Index(frame * place_count + place).duplicated()
    if not repeats.any():
        return place, np.arange(place_count)
    code, names = table.words(name_column)
    name_rank = np.argsort(np.argsort(names))[code] * np.isin(place, place[repeats])
    distinct, meter = np.unique(place * len(names) + name_rank, return_inverse=True)
    return meter, distinct // len(names)


def _in_per_unit(
    source: str, network: Network, times: pd.Index, readings: Readings, bus_sign: BusSign
) -> Recording:
    kind, location, bus, _, values, sigma = readings
    scale = unit_scale(network, kind, location, bus_sign)
    values /= scale
    sigma /= np.abs(scale)
    is_exact = sigma == 0
    sigma[is_exact] = CONSTRAINT_SIGMA
    typical_sigma = np.nan_to_num(_typical(sigma), nan=1.0)  # 1 where nothing is ever read
    np.copyto(sigma, typical_sigma, where=np.isnan(sigma))

    is_read = ~np.isnan(values)
    if not is_read.any():
        warn(source, "every value is blank.")
    device = _guess_devices(kind, location)
    is_constraint = is_exact.any(axis=0) & (is_exact == is_read).all(axis=0)
    is_empty = ~np.isin(location, network.bus_node[network.bus_injects]) & is_injection(kind)
    device[is_constraint | (is_empty & (values == 0).all(axis=0))] = Device.VIRTUAL
    channels = Channels(kind, location, typical_sigma, device, np.ones(len(kind), dtype=int))

    angles = values[:, channels.is_angle]
    values[:, channels.is_angle] = angles - 2 * np.pi * np.round(angles / (2 * np.pi))
    warn_of_units(source, network, channels, _typical(np.abs(values)))
    labels = channel_labels(network, kind, location, bus)
    return Recording(times, elapsed(times), channels, values, sigma, labels, scale)


def _typical(frames: np.ndarray) -> np.ndarray:
    """The lower median of each column's numbers, or NaN."""
    middle = np.maximum((~np.isnan(frames)).sum(axis=0) - 1, 0) // 2
    return np.sort(frames, axis=0)[middle, np.arange(frames.shape[1])]


def _guess_devices(kind: np.ndarray, location: np.ndarray) -> np.ndarray:
    """An angle, and the magnitude beside it, come from a PMU."""
    device = np.full(len(kind), int(Device.RTU))
    for magnitude, angle in ((Kind.VM, Kind.VA), (Kind.CURRENT, Kind.CURRENT_ANGLE)):
        has_angle = np.isin(location, location[kind == angle])
        device[has_angle & ((kind == magnitude) | (kind == angle))] = Device.PMU
    return device
