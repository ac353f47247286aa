"""A scenario's loads and grid events, solved into true states."""

import warnings

import numpy as np

from jaxse.errors import InputError, JaxseWarning
from jaxse.grid.channels import Channels
from jaxse.grid.network import Network
from jaxse.grid.powerflow import PowerFlow, power_flow
from jaxse.io.scenario.metering import nodes_of
from jaxse.io.scenario.reading import ScenarioFile
from jaxse.simulation import loads

_MOST_BYTES = 4 * 2**30


def knot_spacing(file: ScenarioFile, channels: Channels) -> int:
    """Steps between the moves of a random load, or between the rows of a profile."""
    slow = channels.period[~channels.is_fast]
    return int(slow.min()) if len(slow) and file.scenario.load.moves == "scan" else 1


def _profile_factors(file: ScenarioFile, network: Network, knots: int) -> np.ndarray:
    from jaxse.io.tables import TableFormat, read_profile  # pandas is slow to import

    load = file.scenario.load
    table_format = TableFormat(load.date_order, load.decimal, load.encoding, load.sheet)  # type: ignore[arg-type]
    profile = read_profile(
        file.folder / str(load.file), columns=load.columns, table_format=table_format
    )
    gaps = np.diff(profile.elapsed)
    interval = np.median(gaps) if len(gaps) else 1.0
    available = int(profile.elapsed[-1] / interval + 1e-6) + 1
    if load.first_row + knots > available:
        raise file.error(
            "load.file",
            f"the study needs {knots} rows from row {load.first_row}, and {load.file} has "
            f"{available}: lower steps or load.first_row",
        )
    times = interval * (load.first_row + np.arange(knots))
    used = (profile.elapsed[1:] > times[0]) & (profile.elapsed[:-1] < times[-1])
    if not np.allclose(gaps[used], interval):
        message = f"{load.file} has uneven times; it is interpolated onto its usual interval"
        warnings.warn(message, JaxseWarning, stacklevel=1)
    series = np.stack([np.interp(times, profile.elapsed, column) for column in profile.values.T], 1)

    if profile.buses is None:
        if series.shape[1] != 1:
            raise file.error("load.columns", "these columns are not bus ids: choose one of them")
        members = np.ones((1, network.node_count))
    else:
        nodes = [nodes_of(file, "load.file", network, [bus])[0] for bus in profile.buses.tolist()]
        members = np.eye(network.node_count)[nodes]
        if unloaded := profile.buses[network.load[nodes] == 0].tolist():
            raise file.error(
                "load.file", f"bus {unloaded[0]} has no load to scale: remove its column"
            )
        if len(set(nodes)) < len(nodes):
            raise file.error(
                "load.file", "two of its buses are joined by a switch: merge their columns"
            )
    unit = {
        "peak": np.abs(series).max(0),
        "mean": series.mean(0),
        "factor": np.ones(len(members)),
        "mw": members @ network.load.real * network.base_mva,
    }[load.scale]
    if (unit == 0).any():
        raise file.error("load.scale", f'"{load.scale}" would divide by zero: use "factor"')
    return 1 + (series / unit - 1) @ members


def _load_factors(
    file: ScenarioFile, network: Network, channels: Channels, rng: np.random.Generator
) -> np.ndarray:
    scenario, load = file.scenario, file.scenario.load
    steps = scenario.warmup + scenario.steps
    if load.model in ("constant", "trend"):
        return loads.trend(steps, load.change if load.model == "trend" else 0.0)
    spacing = knot_spacing(file, channels)
    count = loads.knot_count(steps, spacing)
    if load.model == "profile":
        knots = _profile_factors(file, network, count)
    else:
        model = loads.walk if load.model == "walk" else loads.fluctuation
        knots = model(count, network.node_count, load.amplitude, rng)
    return loads.interpolate(knots, steps, spacing)


def _event_factors(file: ScenarioFile, network: Network, kind: str, fits: np.ndarray) -> np.ndarray:
    """Per step and node, the product of 1 + change over the events of one kind."""
    scenario = file.scenario
    factors = np.ones((scenario.warmup + scenario.steps, network.node_count))
    for index, event in enumerate(scenario.events):
        if event.kind != kind:
            continue
        key, nodes = f"events.{index}.buses", np.flatnonzero(fits)
        if event.buses is not None:
            nodes = nodes_of(file, key, network, event.buses)
        if not len(nodes) or not fits[nodes].all():
            choices = network.bus_ids[network.at_buses(fits) == 1].tolist()
            raise file.error(key, f"a {kind} changes nothing there: choose from {choices[:30]}")
        first = scenario.warmup + event.step
        factors[first : first + (event.duration or scenario.steps), nodes] *= 1 + (
            event.change or 0
        )
    return factors


def build_truth(
    file: ScenarioFile, network: Network, channels: Channels, seed: tuple[int, ...], paths: int
) -> np.ndarray:
    """True states, by path and step."""
    scenario = file.scenario
    steps = scenario.warmup + scenario.steps
    if (needed := 8 * steps * network.state_count * (paths + 8)) > _MOST_BYTES:
        raise file.error(
            "steps",
            f"the true states would need {needed / 2**30:.0f} GB, and the limit is "
            f"{_MOST_BYTES / 2**30:.0f} GB: lower steps or load.paths",
        )
    generates = (network.generation.real != 0) & ~network.is_slack
    load_steps = _event_factors(file, network, "load-step", network.load != 0)
    generation_steps = _event_factors(file, network, "generation-step", generates)
    set_points = network.vm * _event_factors(file, network, "setpoint-step", network.holds_voltage)
    proportional = scenario.load.dispatch == "proportional"

    solve = PowerFlow(network)
    truth = np.empty((paths, steps, network.state_count))
    for path in range(paths):
        rng = np.random.default_rng([*seed, 2, path])
        load = network.load * _load_factors(file, network, channels, rng) * load_steps
        generation = loads.dispatched_generation(network, load, proportional) * generation_steps
        truth[path] = solve(generation - load, set_points)
        if (unsolved := np.flatnonzero(np.isnan(truth[path, :, 0]))).size:
            raise _no_solution(file, network, load[unsolved[0]], unsolved[0] - scenario.warmup)
    return truth


def _no_solution(file: ScenarioFile, network: Network, load: np.ndarray, step: int) -> InputError:
    table = file.scenario.load
    if np.isnan(power_flow(network)).any():
        problem = f"the power flow of {network.name} has no solution as it stands: mend the network"
        return file.error("network.case", problem)
    key = {"trend": "load.change", "profile": "load.scale", "constant": "events"}
    share = load.real.sum() / (network.load.real.sum() or 1.0)
    mend = "lower the load" + (
        ', or set load.dispatch = "proportional"' * (table.dispatch == "slack")
    )
    problem = f"the power flow has no solution at step {step}, at {share:.0%} of the base load"
    return file.error(key.get(table.model, "load.amplitude"), f"{problem}: {mend}")
