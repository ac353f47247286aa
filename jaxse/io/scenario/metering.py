"""A scenario's meters, noise and meter faults, as arrays."""

import math

import numpy as np

from jaxse.errors import suggestion
from jaxse.grid.channels import Channels, Device, Kind
from jaxse.grid.measurement import channel_nodes
from jaxse.grid.network import Network
from jaxse.io.scenario.reading import ScenarioFile
from jaxse.io.scenario.schema import Distribution, MeterGroup, Selection
from jaxse.simulation import meters
from jaxse.simulation.events import GrossError, Loss
from jaxse.simulation.noise import Component, stream_key


def nodes_of(file: ScenarioFile, key: str, network: Network, buses: list[int]) -> np.ndarray:
    node_of_bus = dict(zip(network.bus_ids.tolist(), network.bus_node.tolist(), strict=True))
    for bus in buses:
        if bus not in node_of_bus:
            ids = f"{network.bus_ids.min()} to {network.bus_ids.max()}"
            raise file.error(key, f"{network.name} has no bus {bus}: its ids run from {ids}")
        if node_of_bus[bus] < 0:
            raise file.error(key, f"bus {bus} is out of service or not supplied: remove it")
    return np.unique([node_of_bus[bus] for bus in buses])


def _sigmas(sigma: float | dict | None) -> dict[Kind, float]:
    if isinstance(sigma, dict):
        return {Kind[name.upper()]: value for name, value in sigma.items()}
    return {} if sigma is None else dict.fromkeys(Kind, sigma)


def _on_branches(file: ScenarioFile, key: str, network: Network, group: MeterGroup) -> np.ndarray:
    types = {terminal.element_type for terminal in network.terminals}
    element_type = group.element_type or ("branch" if "branch" in types else "line")
    if element_type not in types:
        raise file.error(
            f"{key}.element_type", f"{element_type!r}: {suggestion(element_type, types)}"
        )
    ids = np.array([t.element if t.element_type == element_type else -1 for t in network.terminals])
    for missing in sorted(set(group.branches or ()) - set(ids[ids >= 0])):
        problem = f"{network.name} has no {element_type} {missing} in service: remove it"
        raise file.error(f"{key}.branches", problem)
    return np.isin(ids, group.branches or ())


def _group_nodes(
    file: ScenarioFile, key: str, network: Network, group: MeterGroup, named: set[int]
) -> np.ndarray:
    everywhere = meters.real_nodes(network)
    if isinstance(group.buses, list):
        return nodes_of(file, f"{key}.buses", network, group.buses)
    if group.largest_generators is not None:
        generators = everywhere[network.holds_voltage[everywhere]]
        if group.largest_generators > len(generators):
            problem = f"{network.name} has only {len(generators)} generator buses: ask for fewer"
            raise file.error(f"{key}.largest_generators", problem)
        by_size = np.argsort(-network.generation.real[generators], kind="stable")
        return np.sort(generators[by_size[: group.largest_generators]])
    if group.buses == "rest":
        return np.setdiff1d(everywhere, list(named))
    return everywhere if group.buses == "all" else everywhere[:0]


def build_channels(file: ScenarioFile, network: Network) -> Channels:
    table, is_from_end = file.scenario.meters, meters.from_ends(network)
    groups, named = [], set[int]()
    if table.placement == "full":
        groups.append(meters.full_metering(network, _sigmas(table.sigma), table.period))
    for index, group in enumerate(table.groups):
        key = f"meters.groups.{index}"
        nodes = _group_nodes(file, key, network, group, named)
        if group.buses not in ("all", "rest"):
            named.update(nodes.tolist())
        if group.branches is None:
            metered = np.isin(network.terminal_node, nodes)
        else:
            metered = _on_branches(file, key, network, group)
        if group.ends != "all":
            metered &= is_from_end == (group.ends == "from")
        kinds = [Kind[name.upper()] for name in group.quantities or ()]
        placed = meters.place_meters(
            nodes,
            np.flatnonzero(metered),
            Device[group.device.upper()],
            kinds,
            _sigmas(group.sigma),
            group.period,
        )
        if nowhere := [kind.name.lower() for kind in kinds if kind not in placed.kind]:
            raise file.error(
                f"{key}.quantities", f"this group has no place for {nowhere[0]}: remove it"
            )
        if not len(placed):
            raise file.error(key, "this group places no meter: remove it")
        groups.append(placed)
    return meters.with_known_values(network, meters.join(groups))


def _selected(
    file: ScenarioFile, key: str, network: Network, channels: Channels, selection: Selection
) -> np.ndarray:
    chosen = channels.device != Device.VIRTUAL
    if selection.quantities is not None:
        chosen &= np.isin(channels.kind, [Kind[name.upper()] for name in selection.quantities])
    if selection.devices is not None:
        chosen &= np.isin(channels.device, [Device[name.upper()] for name in selection.devices])
    if selection.buses is not None:
        nodes = nodes_of(file, f"{key}.buses", network, selection.buses)
        chosen &= np.isin(channel_nodes(network, channels), nodes)
    if not chosen.any():
        raise file.error(key, "no meter matches its quantities, devices and buses: widen them")
    return chosen


def _components(noise: Distribution, weight: float = 1.0) -> list[Component]:
    if noise.components is not None:
        return [c for part in noise.components for c in _components(part, weight * part.weight)]
    dof, scale = noise.dof or 1.0, noise.scale
    if scale is None and noise.variance is None and noise.model in ("cauchy", "student-t"):
        scale = 1.0
    if scale is None:
        squared_scale = {"gaussian": 1.0, "laplace": 0.5, "student-t": (dof - 2) / dof}[noise.model]
        scale = math.sqrt(squared_scale * (1.0 if noise.variance is None else noise.variance))
    family = "student-t" if noise.model == "cauchy" else noise.model
    return [Component(family, weight, noise.mean, scale, dof)]


def build_mixtures(
    file: ScenarioFile, network: Network, channels: Channels
) -> tuple[list[list[Component]], np.ndarray]:
    """The noise mixtures, and which one each channel draws from."""
    noise = file.scenario.noise
    assigned = np.where(channels.device == Device.VIRTUAL, -1, 0)
    for index, override in enumerate(noise.overrides):
        assigned[_selected(file, f"noise.overrides.{index}", network, channels, override)] = (
            index + 1
        )
    return [_components(table) for table in (noise, *noise.overrides)], assigned


def build_meter_events(
    file: ScenarioFile, network: Network, channels: Channels, seed: tuple[int, ...]
) -> tuple[GrossError | Loss, ...]:
    events: list[GrossError | Loss] = []
    for index, event in enumerate(file.scenario.events):
        if event.changes_truth:
            continue
        first = np.asarray(file.scenario.warmup + event.step)
        last = np.asarray(first + min(event.duration or 1, file.scenario.steps))
        struck = _selected(file, f"events.{index}", network, channels, event)
        if event.kind == "lost":
            key = stream_key(*seed, 1, index) if event.probability < 1 else None
            events.append(Loss(first, last, struck, np.asarray(event.probability), key))
        else:
            factor = np.asarray(1.0 if event.factor is None else event.factor)
            events.append(
                GrossError(first, last, struck, factor, (event.size or 0) * channels.sigma)
            )
    return tuple(events)
