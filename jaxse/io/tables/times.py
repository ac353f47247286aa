"""The time of each row, from whichever columns give it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from jaxse.errors import InputError
from jaxse.io.tables.dates import is_compact_date, read_stamps
from jaxse.io.tables.numbers import is_number, read_ids, read_numbers
from jaxse.io.tables.table import Table, is_blank, listing, warn

_TIME_KEYS = ("time", "timestamp", "datetime")
_COUNTER_KEYS = ("step", "timestep", "t", "hour", "period")
_CALENDAR_KEYS = ("year", "month", "day")
TIME_KEYS = frozenset((*_TIME_KEYS, *_COUNTER_KEYS, *_CALENDAR_KEYS, "date", "minute"))

PERIODS_PER_DAY = (24, 48, 96, 144, 288, 1440)
_SERIAL_DAYS = (36526, 54789)  # 2000 to 2050, as spreadsheets count


@dataclass(frozen=True, eq=False)
class RowTimes:
    times: pd.Index  # distinct and ascending
    frame: np.ndarray  # of each row, a position in `times`
    columns: tuple[int, ...]  # that the times came from
    whole_days: bool = False  # the columns name a day, and no time within it

    def as_days(self) -> "RowTimes":
        at_midnight = self.times.dtype.kind == "M" and (self.times == self.times.normalize()).all()
        return replace(self, whole_days=bool(at_midnight))


def elapsed(times: pd.Index) -> np.ndarray:
    if times.dtype.kind in "mM":
        stamps = np.asarray(times.values)
        return (stamps - stamps[0]) / np.timedelta64(1, "s")
    numbers = times.to_numpy()
    return (numbers - numbers[0]).astype(float)


def read_times(table: Table) -> RowTimes | None:
    """None where no column is named like a time."""
    time = table.find(*_TIME_KEYS)
    direct = None if time is None else read_time_column(table, time)
    if direct and direct.times.dtype.kind != "m":
        return direct

    days = _read_days(table)
    if days is None:
        counter = table.find(*_COUNTER_KEYS)
        if not direct and {"year", "month"} <= set(table.keys):
            raise InputError(f"{table.source} has a year and a month but no `day` column. Add it.")
        return direct or (None if counter is None else read_time_column(table, counter))
    if days.times.dtype.kind != "M":
        if direct:
            raise table.error(0, days.columns[0], "is not a date. Write it like 2024-01-31.")
        return days
    within = direct or _read_time_within_day(table)
    if within is None:
        return days.as_days()
    stamps = days.times.normalize()[days.frame] + within.times[within.frame]
    return _sorted(stamps, days.columns + within.columns)


def read_time_column(table: Table, column: int) -> RowTimes:
    cells = table.columns[column]
    codes, distinct = cells.factorize()
    no_time = "is no time. Fill it in, or remove the row if it holds no data."
    table.refuse(codes < 0, column, no_time)

    if isinstance(cells.dtype, pd.PeriodDtype):
        times = distinct.to_timestamp()
    elif cells.dtype.kind in "mM" and not isinstance(cells.dtype, pd.ArrowDtype):
        times = distinct
    else:
        # Each spelling is parsed once, at the row where it first appears.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        once = replace(
            table, names=[table.names[column]], columns=[cells.iloc[first]], rows=table.rows[first]
        )
        once.refuse(np.array([is_blank(cell) for cell in distinct.tolist()]), 0, no_time)
        times = _parse(once)
    ordered = _sorted(pd.Index(times), (column,))
    return replace(ordered, frame=ordered.frame[codes])


def _sorted(times: pd.Index, columns: tuple[int, ...]) -> RowTimes:
    frame, distinct = times.factorize(sort=True)
    return RowTimes(distinct.rename("time"), frame, columns)


def _parse(table: Table) -> pd.Index:
    """The times in a table of one column."""
    cells = table.columns[0].tolist()
    if all(isinstance(cell, timedelta) for cell in cells):
        return pd.to_timedelta(cells)
    is_numeric = table.columns[0].dtype.kind in "iuf" or is_number(str(cells[-1]))
    if not (is_numeric or is_number(str(cells[0]))) or all(is_compact_date(str(c)) for c in cells):
        return read_stamps(table, 0)

    # Nanoseconds since 1970 have more digits than a float keeps.
    with suppress(ValueError, OverflowError):
        return pd.Index(np.array([int(str(cell)) for cell in cells], dtype=np.int64))
    numbers = read_numbers(table, [0])[:, 0]
    table.refuse(np.isnan(numbers), 0, "is no time. Fill it in, or remove the row.")
    if len(numbers) > 1 and _SERIAL_DAYS[0] < numbers.min() <= numbers.max() < _SERIAL_DAYS[1]:
        minutes = numbers * 1440
        if np.abs(minutes - minutes.round()).max() < 0.02:
            warn(
                table.source,
                f"times such as {cells[0]} in row {table.rows[0]} look like a spreadsheet's serial "
                "dates, and are read as plain numbers. If they are dates, format them as dates.",
            )
    return pd.Index(numbers)


def _read_days(table: Table) -> RowTimes | None:
    columns = tuple(n for key in _CALENDAR_KEYS if (n := table.find(key)) is not None)
    if len(columns) < len(_CALENDAR_KEYS):
        date = table.find("date") if "date" in table.keys or len(columns) > 1 else table.find("day")
        return None if date is None else read_time_column(table, date)
    year, month, day = (read_ids(table, column) for column in columns)
    days = pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce")
    table.refuse(
        days.isna().to_numpy(),
        None,
        "year, month and day do not make a date. Correct them; a year has four digits.",
    )
    return _sorted(pd.Index(days), columns)


def _read_time_within_day(table: Table) -> RowTimes | None:
    if (hour := table.find("hour")) is not None:
        hours = read_time_column(table, hour)
        if hours.times.dtype.kind == "m":
            return hours
        count = read_numbers(table, [hour])[:, 0]
        table.refuse((count < 0) | (count > 24), hour, "is not an hour from 0 to 24. Correct it.")
        if (minute := table.find("minute")) is None:
            return _sorted(pd.to_timedelta(60 * count, "min"), (hour,))
        return _sorted(pd.to_timedelta(60 * count + read_ids(table, minute), "min"), (hour, minute))
    if (period := table.find("period")) is None:
        return None
    number = read_ids(table, period)
    if number.min() < 1 or number.max() not in PERIODS_PER_DAY:
        raise InputError(
            f"{table.source}: the periods run from {number.min()} to {number.max()}, so their "
            f"length is unknown. Count them from 1 to one of {listing(PERIODS_PER_DAY)}, "
            "or give a `time` column."
        )
    return _sorted(pd.to_timedelta((number - 1) * (1440 // number.max()), "min"), (period,))
