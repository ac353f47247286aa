from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxse.errors import InputError, JaxseWarning
from jaxse.grid.channels import Channels, Device, Kind
from jaxse.grid.network import Network, Terminal
from jaxse.io.tables import measurement_table, read_measurements

COLUMNS = ["time", "measurement_type", "element_type", "element", "side", "value", "std_dev"]

# Buses 20, 21 and 22 are fused, bus 40 is dead and node 3 has no bus.
# Line 1 is out of service, and line 2 is open at its `to` end.
NETWORK = Network(
    name="the test grid",
    base_mva=10.0,
    ybus=sparse.csr_array(-50j * (4 * np.eye(4) - 1)),
    base_kv=np.array([110.0, 20.0, 20.0, 20.0]),
    load=np.array([0, 0.5 + 0.2j, 0, 0]),
    generation=np.zeros(4, dtype=complex),
    is_slack=np.array([True, False, False, False]),
    holds_voltage=np.array([True, False, False, False]),
    vm=np.ones(4),
    va=np.zeros(4),
    terminals=(
        Terminal("trafo", 0, "hv"),
        Terminal("trafo", 0, "lv"),
        Terminal("line", 0, "from"),
        Terminal("line", 0, "to"),
        Terminal("line", 2, "from"),
    ),
    terminal_node=np.array([0, 1, 1, 2, 2]),
    terminal_admittance=sparse.csr_array((5, 4), dtype=complex),
    bus_ids=np.array([10, 22, 20, 21, 30, 40]),
    bus_node=np.array([0, 1, 1, 1, 2, -1]),
    bus_injects=np.array([True, False, True, True, False, False]),
)
VOLTAGE = (0, "v", "bus", 10, None, 1.02, 0.004)


def table(*rows):
    return pd.DataFrame(rows, columns=COLUMNS)


def read(*rows, network=NETWORK, **options):
    return read_measurements(table(*rows), network, **options)


def channels(*entries):
    kind, location, sigma, device = map(np.array, zip(*entries, strict=True))
    return Channels(kind, location, sigma, device, np.ones(len(kind), dtype=int))


def test_every_quantity_comes_in_per_unit_and_radians():
    rows = [
        VOLTAGE,
        (0, "va", "bus", 10, None, -30.0, 0.18),
        (0, "p", "bus", 10, None, -5.0, 0.1),
        (0, "q", "bus", 10, None, 2.0, 0.1),
        (0, "p", "trafo", 0, "lv", -4.0, 0.2),
        (0, "q", "line", 0, "to", 1.0, 0.2),
        (0, "i", "line", 0, "from", 0.1, 0.001),
        (0, "ia", "line", 0, "from", 90.0, 0.18),
    ]
    recording = read(*rows)
    expected = [1.02, -np.pi / 6, 0.5, -0.2, -0.4, 0.1, 0.2 * np.sqrt(3), np.pi / 2]
    assert_allclose(recording.values, [expected])
    assert recording.channels.kind.tolist() == list(Kind)
    assert recording.channels.location.tolist() == [0, 0, 0, 0, 1, 3, 2, 2]
    assert recording.channels.device.tolist() == [1, 1, 0, 0, 0, 0, 1, 1]
    assert_allclose(recording.values[0] * recording.scale, [row[5] for row in rows])
    assert_allclose(recording.sigma[0] * abs(recording.scale), [row[6] for row in rows])
    assert recording.labels.fillna("").to_numpy().tolist() == [
        [*row[1:4], row[4] or ""] for row in rows
    ]


def test_generation_sign_flips_only_bus_power():
    rows = (0, "p", "bus", 10, None, 5.0, 0.1), (0, "p", "trafo", 0, "hv", 5.0, 0.1)
    assert_allclose(read(*rows).values, [[-0.5, 0.5]])
    assert_allclose(read(*rows, bus_sign="generation").values, [[0.5, 0.5]])
    with pytest.raises(InputError, match="bus_sign"):
        read(*rows, bus_sign="load")


def test_blank_and_absent_readings_are_missing_and_steps_may_be_uneven():
    recording = read(
        (7.5, "v", "bus", 10, None, 1.03, 0.008),
        (2.0, "v", "bus", 10, None, 1.01, 0.004),
        (2.5, "v", "bus", 10, None, None, None),
        (7.5, "v", "bus", 30, None, 0.99, 0.002),
    )
    assert recording.times.tolist() == [2.0, 2.5, 7.5]
    assert recording.elapsed.tolist() == [0, 0.5, 5.5]
    assert_array_equal(recording.values, [[1.01, np.nan], [np.nan, np.nan], [1.03, 0.99]])
    assert_array_equal(recording.sigma, [[0.004, 0.002], [0.004, 0.002], [0.008, 0.002]])


def test_a_blank_frame_keeps_its_channels():
    with pytest.warns(JaxseWarning, match="every value is blank"):
        recording = read((0, "v", "bus", 10, None, np.nan, 0.004))
    assert recording.channels.sigma.tolist() == [0.004]


def test_a_net_is_one_snapshot_and_a_side_may_be_a_bus():
    rows = table((0, "p", "line", 0, 30, 1.0, 0.1), (0, "p", "trafo", 0, 21.0, 2.0, 0.1))
    net = {"measurement": rows.drop(columns="time").assign(name=None)}
    recording = read_measurements(net, NETWORK)
    assert recording.times.tolist() == [0]
    assert recording.labels.side.tolist() == ["lv", "to"]
    assert_allclose(recording.values, [[0.2, 0.1]])


def test_angles_wrap():
    degrees = [179.0, 181.0, 359.0, -200.0, 725.0]
    recording = read(*((t, "va", "bus", 10, None, a, 0.1) for t, a in enumerate(degrees)))
    assert_allclose(np.degrees(recording.values[:, 0]), [179, -179, -1, 160, 5])


def test_zero_sigma_on_a_zero_injection_is_a_constraint():
    recording = read((0, "p", "bus", 30, None, 0.0, 0.0))
    assert recording.sigma.tolist() == [[1e-6]]
    assert recording.channels.device.tolist() == [Device.VIRTUAL]


def test_fused_buses_sum_power_and_keep_voltages_apart():
    recording = read(
        (0, "v", "bus", 20, None, 1.01, 0.004),
        (0, "v", "bus", 21, None, 1.02, 0.004),
        (0, "p", "bus", 20, None, 1.0, 0.3),
        (0, "p", "bus", 21, None, 2.0, 0.4),
        (0, "p", "bus", 22, None, 0.0, 0.0),
    )
    assert recording.channels.location.tolist() == [1, 1, 1]
    assert recording.labels.element.tolist() == [20, 21, 20]
    assert_allclose(recording.values, [[1.01, 1.02, -0.3]])
    assert_allclose(recording.sigma, [[0.004, 0.004, 0.05]])


def test_an_incomplete_sum_is_left_out():
    first = (0, "p", "bus", 20, None, 1.0, 0.3)
    with pytest.warns(JaxseWarning, match="missing at the buses 21,"):
        assert read(VOLTAGE, first).channels.kind.tolist() == [Kind.VM]
    with pytest.warns(JaxseWarning, match="missing at the buses 21,"):
        recording = read(first, (1, *first[1:]), (1, "p", "bus", 21, None, 2.0, 0.4))
    assert_allclose(recording.values, [[np.nan], [-0.3]])


@pytest.mark.parametrize(
    ("row", "name"),
    [
        (("v", "bus", 40, None, 0.0, 0.01), "bus 40"),
        (("p", "line", 1, "from", 1.0, 0.01), "line 1 from"),
        (("p", "line", 2, "to", 1.0, 0.01), "line 2 to"),
        (("p", "line", 2, 10, 1.0, 0.01), "line 2 10"),
        (("p", "line", 3, "to", 0.01, 0.01), "line 3 to"),
    ],
)
def test_readings_on_dead_elements_are_left_out(row, name):
    with pytest.warns(JaxseWarning, match=rf"{name} \(row 1\)"):
        assert read(VOLTAGE, (0, *row)).values.tolist() == [[1.02]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("v", "bus", 99, None, 1.0, 0.01), "'99' is not a bus"),
        (("v", "bus", 30.5, None, 1.0, 0.01), "'30.5' is not an id"),
        (("p", "line", 99, "to", 1.0, 0.01), "'99' is not a line"),
        (("p", "branch", 1, "to", 1.0, 0.01), "'branch' is not an element type.*trafo, line"),
        (("p", "line", 0, "hv", 1.0, 0.01), "'hv' is not a side"),
        (("p", "line", 0, 10, 1.0, 0.01), "is not a side"),
        (("p", "line", 0, None, 1.0, 0.01), "a blank is not a side"),
        (("f", "bus", 30, None, 50.0, 0.01), "'f' is not one of"),
        (("i", "bus", 30, None, 1.0, 0.01), "'i' is not read at a bus"),
        (("v", "line", 0, "to", 1.0, 0.01), "'v' is not read on a line"),
        (("v", "bus", 30, None, 1.0, -0.01), "'-0.01' is negative"),
        (("v", "bus", 30, None, 1.0, None), "a blank is no standard deviation"),
        (("v", "bus", 30, None, 1.0, 0.0), "only for a zero injection"),
        (("p", "bus", 30, None, 1.0, 0.0), "only for a zero injection"),
        (("v", "bus", 30, None, np.inf, 0.01), "'inf' is not finite"),
        (("v", "bus", 10, None, 1.03, 0.004), "1.03 conflicts with 1.02 in row 0"),
        (("v", "bus", 10, None, 1.02, 0.005), "0.005 conflicts with 0.004 in row 0"),
    ],
)
def test_a_bad_row_is_refused_by_number(row, message):
    with pytest.raises(InputError, match=f"row 1.*{message}"):
        read(VOLTAGE, (0, *row))


def test_a_missing_column_is_named():
    with pytest.raises(InputError, match="lacks the columns std_dev"):
        read_measurements(table(VOLTAGE).drop(columns="std_dev"), NETWORK)


def test_a_repeated_row_counts_once_and_names_tell_meters_apart():
    assert read(VOLTAGE, VOLTAGE, (*VOLTAGE[:5], None, None)).values.tolist() == [[1.02]]
    rows = table(VOLTAGE, (*VOLTAGE[:5], 1.03, 0.001)).assign(name=["scada", "pmu"])
    assert read_measurements(rows, NETWORK).values.tolist() == [[1.03, 1.02]]
    assert read_measurements(rows.assign(time=[0, 1]), NETWORK).values.tolist() == [[1.02], [1.03]]


def test_currents_need_a_base_voltage():
    network = replace(NETWORK, base_kv=np.zeros(4))
    with pytest.raises(InputError, match=r"row 1.*baseKV"):
        read(VOLTAGE, (0, "i", "line", 0, "to", 0.1, 0.01), network=network)
    with pytest.raises(InputError, match=r"line 0.*baseKV"):
        measurement_table(network, channels((Kind.CURRENT, 3, 0.01, 0)), [[0.1]], [0])


@pytest.mark.parametrize(
    ("row", "unit"),
    [
        (("v", "bus", 10, None, 111.0, 0.4), "kV"),
        (("p", "bus", 10, None, -5000.0, 50.0), "kW"),
        (("q", "line", 0, "to", 900.0, 9.0), "kvar"),
        (("i", "line", 0, "to", 140.0, 1.0), "like A"),
    ],
)
def test_wrong_units_get_a_warning(row, unit):
    with pytest.warns(JaxseWarning, match=unit):
        recording = read((0, *row))
    assert_allclose(recording.values * recording.scale, [[row[4]]])


def test_meter_by_meter_order_with_an_outage_is_not_time_running_backwards():
    rows = [(t, "v", "bus", 10, None, 1.0, 0.01) for t in (1, 2, 3, 900, 901)]
    rows += [(t, "v", "bus", 30, None, 1.0, 0.01) for t in (0, 1, 2, 3, 900)]
    assert read(*rows).times.tolist() == [0, 1, 2, 3, 900, 901]
    with pytest.raises(InputError, match="row 2: time runs backwards, from 901 in row 1 to 1"):
        read(*rows[3:5], *rows[:3])


def test_a_written_table_reads_back_without_loss(tmp_path):
    written = channels(
        (Kind.VM, 1, 0.004, Device.RTU),
        (Kind.VM, 1, 0.001, Device.PMU),
        (Kind.VA, 2, 0.002, Device.PMU),
        (Kind.P, 1, 0.01, Device.RTU),
        (Kind.P, 1, 0.03, Device.AMI),
        (Kind.Q, 2, 1e-6, Device.VIRTUAL),
        (Kind.P_FLOW, 1, 0.008, Device.RTU),
        (Kind.CURRENT, 3, 0.008, Device.PMU),
        (Kind.CURRENT_ANGLE, 3, 0.002, Device.PMU),
        (Kind.P, 3, 1e-6, Device.VIRTUAL),
    )
    values = np.random.default_rng(0).uniform(0.1, 1, (4, len(written)))
    values[:, [5, 9]] = 0
    values[1, [0, 3, 6]] = np.nan
    times = pd.date_range("2024-03-01", periods=4, freq="20ms", tz="UTC")
    measurement_table(NETWORK, written, values, times).to_csv(tmp_path / "m.csv", index=False)

    recording = read_measurements(tmp_path / "m.csv", NETWORK)
    assert recording.times.tolist() == times.tolist()
    assert_allclose(recording.values, values[:, :-1], rtol=1e-14)
    assert_allclose(recording.channels.sigma, written.sigma[:-1], rtol=1e-14)
    assert_array_equal(recording.channels.location, written.location[:-1])
    assert recording.channels.device[5] == Device.VIRTUAL


def test_the_written_table_has_the_documented_columns_units_and_sign():
    written = measurement_table(NETWORK, channels((Kind.P, 0, 0.01, 0)), [[0.5], [np.nan]], [3, 4])
    assert written.columns.tolist() == COLUMNS
    assert written.drop(columns="side").to_numpy().tolist() == [[3, "p", "bus", 10, -5.0, 0.1]]
    with pytest.raises(InputError, match="no bus"):
        measurement_table(NETWORK, channels((Kind.VM, 3, 0.01, 0)), [[1.0]], [0])


def test_too_many_frames_times_channels_are_refused_with_the_memory():
    count = 10_001
    rows = pd.DataFrame([VOLTAGE] * (2 * count), columns=COLUMNS)
    rows = rows.assign(time=np.arange(2 * count) // 2, name=np.arange(2 * count))
    with pytest.raises(InputError, match=r"10,001 frames of 20,002 channels.*9\.6 GB"):
        read_measurements(rows, NETWORK)
