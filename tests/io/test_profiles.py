from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxse.errors import InputError, JaxseWarning
from jaxse.io.tables import read_profile

OUTSIDE_DATA = Path(__file__).parents[3] / "shared" / "data"
HOURS = pd.date_range("2024-03-01", periods=48, freq="h")
COUNT = np.arange(48.0)


def outside(name):
    if not (OUTSIDE_DATA / name).exists():
        pytest.skip(f"{name} is absent")
    return OUTSIDE_DATA / name


def test_one_series_without_times_counts_steps():
    profile = read_profile(pd.DataFrame({"factor": [1.0, 1.1, 0.9]}))
    assert profile.elapsed.tolist() == [0, 1, 2]
    assert profile.values.tolist() == [[1.0], [1.1], [0.9]]
    assert (profile.names, profile.buses) == (("factor",), None)


@pytest.mark.parametrize("layout", ["wide", "named", "long"])
def test_one_series_per_bus(layout):
    wide = pd.DataFrame({"time": HOURS, 14: COUNT, 3: -COUNT})
    profile = read_profile(
        {
            "wide": wide,
            "named": wide.rename(columns={14: "Bus 14", 3: "bus_3"}),
            "long": wide.melt("time", var_name="bus"),
        }[layout]
    )
    assert profile.buses.tolist() == [3, 14]
    assert_array_equal(profile.values, np.c_[-COUNT, COUNT])
    assert_array_equal(profile.elapsed, 3600 * COUNT)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COUNT.reshape(2, 24), columns=range(1, 25)).assign(
            Year=2024, Month=3, Day=[1, 2]
        ),
        pd.DataFrame(COUNT.reshape(2, 24), columns=HOURS[:24].strftime("%H:%M")).assign(
            date=["2024-03-01", "2024-03-02"]
        ),
        pd.DataFrame(
            {"Year": 2024, "Month": 3, "Day": HOURS.day, "Period": HOURS.hour + 1, "MW": COUNT}
        ),
        pd.DataFrame(COUNT.reshape(2, 24), columns=np.arange(24.0)).assign(
            Datum=["01.03.2024", "02.03.2024"]
        ),
        pd.DataFrame({"date": HOURS.date, "hour": HOURS.hour, "MW": COUNT}),
    ],
)
def test_calendar_layouts(frame):
    profile = read_profile(frame.iloc[::-1, ::-1])
    assert profile.times.tolist() == HOURS.tolist()
    assert_array_equal(profile.values, COUNT[:, None])
    assert profile.buses is None


def test_columns_that_do_not_divide_a_day_are_not_taken_for_buses():
    frame = pd.DataFrame(np.ones((2, 23)), columns=range(1, 24))
    days = ["2024-03-01", "2024-03-02"]
    with pytest.raises(InputError, match="do not divide a day"):
        read_profile(frame.assign(date=days))
    with pytest.raises(InputError, match="no `day` column"):
        read_profile(frame.assign(Year=2024, Month=3))
    assert read_profile(frame.assign(time=days)).buses.tolist() == list(range(1, 24))


def test_several_named_columns_need_a_choice():
    frame = pd.DataFrame({"time": [0, 1], "home": [1, 2], "shop": [3, 4]})
    with pytest.raises(InputError, match=r"'home', 'shop'.*`columns`"):
        read_profile(frame)
    with pytest.raises(InputError, match=r"'farm'.*'home', 'shop'"):
        read_profile(frame, columns=["farm"])
    profile = read_profile(frame, columns=["Shop", "home"])
    assert (profile.names, profile.values.tolist()) == (("shop", "home"), [[3, 1], [4, 2]])


@pytest.mark.parametrize("outage", ["0D", "400D"])
@pytest.mark.parametrize(
    "order", [np.arange(48)[::-1], np.random.default_rng(0).permutation(48), np.r_[1, 0, 2:48]]
)
def test_unsorted_rows_read_like_sorted_ones(order, outage):
    times = HOURS[:24].append(HOURS[24:] + pd.Timedelta(outage))
    profile = read_profile(pd.DataFrame({"time": times, "load": COUNT}).iloc[order])
    assert profile.times.tolist() == times.tolist()
    assert_array_equal(profile.values[:, 0], COUNT)


@pytest.mark.parametrize(("wrong", "row"), [(slice(0, 24), 24), (slice(10, 11), 11)])
def test_a_wrong_year_is_refused_with_the_row(wrong, row):
    times = HOURS.to_numpy().copy()
    times[wrong] += np.timedelta64(365, "D")
    with pytest.raises(InputError, match=f"row {row}: time runs backwards"):
        read_profile(pd.DataFrame({"time": times, "load": COUNT}))


def test_times_of_day_that_cross_midnight_are_refused():
    with pytest.raises(InputError, match="row 2: time runs backwards"):
        read_profile(pd.DataFrame({"time": ["22:00", "23:00", "00:00", "01:00"], "load": 1}))


def test_duplicates_must_agree():
    assert read_profile(pd.DataFrame({"time": [0, 1, 1], "load": [5, 6, 6]})).values.size == 2
    with pytest.raises(InputError, match=r"row 2: 7.0 conflicts with 6.0 in row 1"):
        read_profile(pd.DataFrame({"time": [0, 1, 1], "load": [5, 6, 7]}))


def test_a_short_gap_is_interpolated_in_time():
    with pytest.warns(JaxseWarning, match=r"interpolated.*row 1"):
        profile = read_profile(pd.DataFrame({"time": [0, 1, 4], "load": [1, None, 5]}))
    assert profile.values[:, 0].tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    ("load", "row"), [([None, 1], 0), ([1, None], 1), ([1, *[None] * 4, 2], 1)]
)
def test_a_long_or_outer_gap_is_refused(load, row):
    with pytest.raises(InputError, match=rf"blank from.*\(row {row}\)"):
        read_profile(pd.DataFrame({"load": load}))


def test_too_many_series_are_refused():
    frame = pd.DataFrame({"time": 0, "bus": range(100_001), "value": 1.0})
    with pytest.raises(InputError, match=r"limit is 100,000 channels.*5 MB"):
        read_profile(frame)


def test_rts_gmlc():
    profile = read_profile(outside("rts-gmlc/RT_APS_Promod_2020.csv"))
    assert profile.values.shape == (366 * 288, 1)
    assert profile.values[[0, 1, 288], 0].tolist() == [2801, 2800, 2768]
    assert profile.times[-1] == pd.Timestamp("2020-12-31 23:55")
    assert set(np.diff(profile.elapsed)) == {300}


def test_simbench(tmp_path):
    path = outside("simbench/LoadProfile_first_week.csv")
    with pytest.raises(InputError, match="'G0_0_pload', 'G0_0_qload'"):
        read_profile(path)
    with pytest.raises(InputError, match="row 98: time runs backwards, from 2018-01-01 23:45"):
        read_profile(path, columns=["G0_0_pload"])
    (tmp_path / "mended.csv").write_text(path.read_text().replace(".2018", ".2016"))
    profile = read_profile(tmp_path / "mended.csv", columns=["G0_0_pload"])
    assert profile.values[[0, 96], 0].tolist() == [0.2377, 0.2407]
    assert set(np.diff(profile.elapsed)) == {900}
