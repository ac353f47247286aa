"""The static estimate of one frame on IEEE 30, against pandapower and power-grid-model."""

import warnings

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandapower.networks
import power_grid_model as pgm

import jaxse
from bench.timing import Contender, print_markdown, race, timed
from jaxse.engine.cpu import core_count

FRAMES = 2000
_VOLTS, _VOLT_AMPERES = 1e5, 1e8


def with_pandapower(truth):
    net, rng = pandapower.networks.case_ieee30(), np.random.default_rng(0)
    pp.runpp(net)
    power = net.res_bus[["p_mw", "q_mvar"]].copy()
    power.loc[net.shunt.bus] -= net.res_shunt[["p_mw", "q_mvar"]].to_numpy()
    for bus in net.bus.index:
        pp.create_measurement(
            net, "v", "bus", rng.normal(net.res_bus.vm_pu[bus], 0.006), 0.006, bus
        )
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        for bus, value in power[f"{kind}_{unit}"].items():
            pp.create_measurement(net, kind, "bus", rng.normal(value), 1.0, bus)
        for table, side in (("line", "from"), ("trafo", "hv")):
            for index, value in net[f"res_{table}"][f"{kind}_{side}_{unit}"].items():
                pp.create_measurement(net, kind, table, rng.normal(value), 1.0, index, side)
    pandapower.estimation.estimate(net)
    assert np.abs(net.res_bus_est.vm_pu - truth[:30]).max() < 0.01
    return Contender(
        "pandapower.estimation, one process", lambda: timed(pandapower.estimation.estimate, net), 1
    )


def _table(dataset, component, shape, **columns):
    table = pgm.initialize_array(dataset, component, shape)
    for name, values in columns.items():
        table[name] = values
    return table


def with_power_grid_model(network, exact, sigma, truth, method):
    """Shunts are folded into the injections, since an unmetered shunt would hide its bus's."""
    buses, ends = np.arange(30), network.terminal_node.reshape(-1, 2)
    rows, branches = network.terminal_admittance.toarray(), 100 + np.arange(len(ends))
    from_rows, to_rows, index = rows[::2], rows[1::2], np.arange(len(ends))
    ratio = np.sqrt(abs(to_rows[index, ends[:, 1]] / from_rows[index, ends[:, 0]]))
    series, ohms = -from_rows[index, ends[:, 1]] * ratio, _VOLTS**2 / _VOLT_AMPERES
    charging = 2 * (to_rows[index, ends[:, 1]] - series).imag
    vm, p, q, p_flow, q_flow = np.split(
        exact + sigma * np.random.default_rng(0).normal(size=(FRAMES, len(exact))),
        [30, 60, 90, 131],
        axis=1,
    )
    own = rows[np.arange(len(rows)), network.terminal_node]
    q = (
        q
        + (network.ybus.diagonal().imag - np.bincount(network.terminal_node, own.imag))
        * truth[:30] ** 2
    )
    powers = {
        "id": 500 + np.arange(71),
        "p_measured": _VOLT_AMPERES * np.hstack([p, p_flow]),
        "q_measured": _VOLT_AMPERES * np.hstack([q, q_flow]),
    }
    voltages = {"id": 400 + buses, "u_measured": _VOLTS * vm}
    places = [pgm.MeasuredTerminalType.node] * 30 + [pgm.MeasuredTerminalType.branch_from] * 41
    impedance = {
        "r1": ohms * (1 / series).real,
        "x1": ohms * (1 / series).imag,
        "g1": 0,
        "b1": charging / ohms,
    }
    connected = {"from_node": ends[:, 0], "to_node": ends[:, 1], "from_status": 1, "to_status": 1}
    tables = {
        "node": {"id": buses, "u_rated": _VOLTS},
        "generic_branch": {
            "id": branches,
            **connected,
            **impedance,
            "k": ratio,
            "theta": 0,
            "sn": 0,
        },
        "source": {"id": [200], "node": 0, "status": 1, "u_ref": 1.0},
        "sym_load": {"id": 300 + buses, "node": buses, "status": 1, "type": 0},
        "sym_voltage_sensor": {
            "id": voltages["id"],
            "measured_object": buses,
            "u_sigma": 0.006 * _VOLTS,
        },
        "sym_power_sensor": {
            "id": powers["id"],
            "measured_object": np.append(buses, branches),
            "measured_terminal_type": places,
            "power_sigma": 0.01 * 2**0.5 * _VOLT_AMPERES,
        },
    }
    model = pgm.PowerGridModel(
        {name: _table("input", name, len(t["id"]), **t) for name, t in tables.items()}
    )
    update = {
        "sym_voltage_sensor": _table("update", "sym_voltage_sensor", (FRAMES, 30), **voltages),
        "sym_power_sensor": _table("update", "sym_power_sensor", (FRAMES, 71), **powers),
    }

    def solve():
        return model.calculate_state_estimation(
            update_data=update, threading=core_count(), calculation_method=method,
            error_tolerance=1e-7, max_iterations=100, output_component_types=["node"],
        )  # fmt: skip

    assert np.abs(solve()["node"]["u_pu"] - truth[:30]).mean() < 2e-3
    return Contender(
        f"power-grid-model, {method}, batch on all cores", lambda: timed(solve), FRAMES
    )


def main():
    warnings.filterwarnings("ignore", module="pandapower")
    scenario = {"load": {"model": "constant"}, "filters": {"wls": {}}}
    model, _, truth, _ = jaxse.problem(scenario)

    def wls(trials, covariance):
        def seconds():
            return jaxse.run(scenario, trials=trials, covariance=covariance).summary["filters"][
                "wls"
            ]["seconds"]

        return Contender(f"jaxse wls, {covariance}", seconds, 50 * trials)

    network, exact = jaxse.load_network("ieee30"), np.asarray(model(truth[0]))
    contenders = [wls(96, "exact"), wls(2048, "shared"), with_pandapower(truth[0])] + [
        with_power_grid_model(network, exact, model.sigma, truth[0], method)
        for method in ("newton_raphson", "iterative_linear")
    ]
    rows = [[c.name, f"{c.microseconds:,.1f}"] for c in race(contenders).values()]
    print_markdown(["static estimate", "µs per frame"], rows)
