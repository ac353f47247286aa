"""Channels and their values to a measurement table."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxse.errors import InputError
from jaxse.grid.channels import CONSTRAINT_SIGMA, Channels, Device, Kind
from jaxse.grid.network import Network
from jaxse.io.tables.recording import channel_labels, is_injection, unit_scale


def measurement_table(
    network: Network, channels: Channels, values: ArrayLike, times: ArrayLike
) -> pd.DataFrame:
    """The table that `read_measurements` turns back into these frames × channels.

    It gains a `name` column only where two channels read the same quantity.
    """
    values, stamps = np.asarray(values, dtype=float), pd.Index(times)
    if values.shape != (len(stamps), len(channels)):
        raise InputError(
            f"values has the shape {values.shape}. Give one row for each of the {len(stamps)} "
            f"times, and one column for each of the {len(channels)} channels."
        )
    channel, bus, is_filler = _lines(network, channels)
    kind, location = np.asarray(channels.kind)[channel], np.asarray(channels.location)[channel]
    labels = channel_labels(network, kind, location, bus)
    scale = unit_scale(network, kind, location, "consumption")
    if np.isnan(scale).any():
        _, family, element, _ = labels.iloc[np.isnan(scale).argmax()]
        raise InputError(
            f"The current on {family} {element} cannot be written in kA, because {network.name} "
            "gives 0 kV as its base voltage. Set baseKV in the network, or meter no currents."
        )

    frame, line = np.nonzero(~np.isnan(values[:, channel]))
    value = np.where(is_filler[line], 0.0, values[frame, channel[line]] * scale[line])
    sigma = np.asarray(channels.sigma)[channel]
    is_exact = is_filler | (is_injection(kind) & (sigma == CONSTRAINT_SIGMA))
    table = labels.take(line).reset_index(drop=True)
    table.insert(0, "time", stamps[frame])
    table["value"] = value + 0.0  # turns -0.0 into 0.0
    table["std_dev"] = np.where(is_exact[line] & (value == 0), 0.0, (sigma * np.abs(scale))[line])
    if labels.duplicated().any():
        rank = labels.groupby(list(labels.columns), dropna=False).cumcount()
        table["name"] = np.array([f"meter {n + 1}" for n in rank], dtype=object)[line]
    return table


def _lines(network: Network, channels: Channels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each line of a frame: its channel, its bus or -1, and whether it is a filler.

    A fused node's injection goes on one bus, and exact zeros on the others complete the sum.
    """
    buses_of_node: dict[int, list[int]] = {}
    for bus in np.argsort(~network.bus_injects, kind="stable").tolist():
        buses_of_node.setdefault(int(network.bus_node[bus]), []).append(bus)

    lines = []
    fields = (np.asarray(a).tolist() for a in (channels.kind, channels.location, channels.device))
    for channel, (kind, location, device) in enumerate(zip(*fields, strict=True)):
        if kind >= Kind.P_FLOW:
            lines.append((channel, -1, False))
        elif location in buses_of_node:
            first, *others = buses_of_node[location]
            lines.append((channel, first, False))
            if kind in (Kind.P, Kind.Q):
                lines += [(channel, bus, True) for bus in others if network.bus_injects[bus]]
        elif device != Device.VIRTUAL:
            raise InputError(
                f"Channel {channel} meters node {location} of {network.name}, which is inside an "
                "element and has no bus to name in a table. Place meters at buses."
            )
    columns = np.array(lines, dtype=int).reshape(-1, 3).T
    return columns[0], columns[1], columns[2].astype(bool)
