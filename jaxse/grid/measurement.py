"""The measurement function h of a network, and its Jacobian.

A channel reads only its own node and that node's neighbours. Give every channel its own copy of
those voltages, and one reverse pass of autodiff yields all the Jacobian's nonzeros at once.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxse.grid.channels import Channels, Kind
from jaxse.grid.elementary import sincos
from jaxse.grid.network import Network
from jaxse.grid.sparse import bucketed, per_row, stored, take


def _places(network: Network, channels: Channels) -> np.ndarray:
    """Each channel's place, counting nodes first and then terminals."""
    return channels.location + network.node_count * channels.at_terminal


def channel_nodes(network: Network, channels: Channels) -> np.ndarray:
    """The node at which each channel sits."""
    nodes = np.concatenate([np.arange(network.node_count), network.terminal_node])
    return nodes[_places(network, channels)]


def channel_admittance(network: Network, channels: Channels) -> sparse.csr_array:
    """The current behind each channel, from node voltages. A voltage channel's row is empty."""
    rows = sparse.csr_array(sparse.vstack([network.ybus, network.terminal_admittance]))
    has_current = sparse.diags_array((channels.kind >= Kind.P).astype(float))
    return sparse.csr_array(has_current @ rows[_places(network, channels)])


def channel_gain(network: Network, channels: Channels) -> np.ndarray:
    """About how far each channel moves when voltages move by one."""
    return abs(channel_admittance(network, channels)).sum(1) + 1


def _rectangular(vm: Array, va: Array) -> tuple[Array, Array]:
    sine, cosine = stored(sincos(stored(va)))
    return vm * cosine, vm * sine


def _polar(real: Array, imag: Array) -> tuple[Array, Array]:
    """Magnitude and angle, with zero slope where there is no current to have a direction."""
    flows = real**2 + imag**2 > 1e-20
    real, imag = jnp.where(flows, real, 1.0), jnp.where(flows, imag, 0.0)
    return jnp.where(flows, jnp.sqrt(real**2 + imag**2), 0.0), jnp.arctan2(imag, real)


class _Group(eqx.Module):
    """Power and current channels with about as many nodes each: a column each, own node first.

    A reactive channel's admittances are turned by 90°, which makes it an active one.
    """

    nodes: np.ndarray
    conductance: np.ndarray
    susceptance: np.ndarray
    kind: np.ndarray | None  # None if all are powers

    def __call__(self, real: Array, imag: Array, own_real: Array, own_imag: Array) -> Array:
        """The readings, from the voltage at each entry of `nodes` and at its first row."""
        g, b = per_row(self.conductance, real), per_row(self.susceptance, real)
        i_real, i_imag = g * real - b * imag, b * real + g * imag
        power = (own_real[None] * i_real + own_imag[None] * i_imag).sum(0)
        if self.kind is None:
            return power
        magnitude, angle = _polar(i_real.sum(0), i_imag.sum(0))
        kind = per_row(self.kind, power)
        current = jnp.where(kind == Kind.CURRENT.value, magnitude, angle)
        return jnp.where(kind >= Kind.CURRENT.value, current, power)

    def at(self, real: Array, imag: Array) -> Array:
        """The readings, from the voltage at every node."""
        rows = (self.nodes, self.nodes[0])
        return self(*(take(part, nodes) for nodes in rows for part in (real, imag)))

    def linearise(self, real: Array, imag: Array) -> tuple[Array, tuple[Array, Array]]:
        """The readings, and their derivatives by the voltage at each entry of `nodes`."""
        copies = stored((take(real, self.nodes), take(imag, self.nodes)))
        value, pull_back = jax.vjp(lambda re, im: self(re, im, re[0], im[0]), *copies)
        return value, stored(pull_back(jnp.ones_like(value)))


class NetworkFunction(eqx.Module):
    """States to readings. Batch axes trail."""

    angle_source: np.ndarray  # for each node, into the state's angles and then the references'
    reference_angles: np.ndarray
    groups: tuple[_Group, ...]
    channel_source: np.ndarray  # into all magnitudes, all angles, and the groups' readings

    def __init__(self, network: Network, channels: Channels) -> None:
        self.reference_angles = network.va[network.is_reference]
        self.angle_source = np.argsort(np.argsort(network.is_reference, kind="stable")).astype("i4")
        source = channels.kind * network.node_count + channels.location
        coupled, groups = np.flatnonzero(channels.kind >= Kind.P), list[_Group]()
        if len(coupled):
            members, groups = _grouped(network, channels[coupled])
            source[coupled[members]] = 2 * network.node_count + np.arange(len(coupled))
        self.groups, self.channel_source = tuple(groups), source.astype("i4")

    def _voltages(self, x: Array) -> tuple[Array, Array]:
        vm, free = jnp.split(x, [len(self.angle_source)])
        shape = (len(self.reference_angles), *x.shape[1:])
        fixed = jnp.broadcast_to(per_row(self.reference_angles, x).astype(x.dtype), shape)
        return vm, take(jnp.concatenate([free, fixed]), self.angle_source)

    def _readings(self, vm: Array, va: Array, of_groups: list[Array]) -> Array:
        return take(stored(jnp.concatenate([vm, va, *stored(of_groups)])), self.channel_source)

    def __call__(self, x: Float[Array, "n ..."]) -> Float[Array, "m ..."]:
        vm, va = self._voltages(x)
        real, imag = stored(_rectangular(vm, va))
        return self._readings(vm, va, [group.at(real, imag) for group in self.groups])

    def linearise(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Array]:
        """h(x), and the Jacobian's entries in the order of `layout`."""
        vm, va = self._voltages(x)
        rectangular, to_polar = jax.linearize(_rectangular, vm, va)
        ones, zeros = jnp.ones_like(vm), jnp.zeros_like(vm)
        (real, imag), *slopes = stored((rectangular, to_polar(ones, zeros), to_polar(zeros, ones)))
        values, entries = [], [jnp.ones(len(self.channel_source) - self._coupled_count, x.dtype)]
        for group in self.groups:
            value, (by_real, by_imag) = group.linearise(real, imag)
            values.append(value)
            for real_slope, imag_slope in slopes:
                entry = by_real * take(real_slope, group.nodes) + by_imag * take(
                    imag_slope, group.nodes
                )
                entries.append(entry.ravel())
        return self._readings(vm, va, values), jnp.concatenate([*stored(entries), zeros[:1]])

    @property
    def _coupled_count(self) -> int:
        return sum(group.nodes.shape[1] for group in self.groups)

    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each entry. Padding and reference angles have column -1."""
        nodes = len(self.angle_source)
        is_free = self.angle_source < nodes - len(self.reference_angles)
        column = np.concatenate(
            [np.arange(nodes), np.where(is_free, nodes + self.angle_source, -1)]
        )
        by_source = np.argsort(self.channel_source, kind="stable")
        direct, coupled = np.split(by_source, [len(by_source) - self._coupled_count])
        rows, columns = [direct], [column[self.channel_source[direct]]]
        for group in self.groups:
            members, coupled = np.split(coupled, [group.nodes.shape[1]])
            is_padding = group.nodes == group.nodes[:1]
            is_padding[0] = False
            for first_column in (0, nodes):
                rows.append(np.broadcast_to(members, group.nodes.shape).ravel())
                columns.append(np.where(is_padding, -1, column[first_column + group.nodes]).ravel())
        return np.concatenate(rows), np.concatenate(columns)


def _grouped(network: Network, channels: Channels) -> tuple[np.ndarray, list[_Group]]:
    """The groups, and the channels in the order that they hold them."""
    own, index = channel_nodes(network, channels), np.arange(len(channels))
    admittance = channel_admittance(network, channels)
    others = sparse.coo_array(admittance)
    keep = others.col != own[others.row]
    rows = np.concatenate([index, others.row[keep]])
    order = np.argsort(rows, kind="stable")
    nodes = np.concatenate([own, others.col[keep]])[order]
    values = np.append(np.concatenate([admittance[index, own], others.data[keep]])[order], 0.0)
    lengths = np.bincount(rows)
    members, terms = bucketed(np.cumsum(lengths) - lengths, lengths, most=3)
    groups = []
    for chosen, term in zip(members, terms, strict=True):
        kind = channels.kind[chosen]
        turned = values[term] * np.where(np.isin(kind, (Kind.Q, Kind.Q_FLOW)), 1j, 1)
        group_nodes = np.where(term >= 0, nodes[term], own[chosen]).astype("i4")
        kinds = kind.astype("i4") if (kind >= Kind.CURRENT).any() else None
        groups.append(_Group(group_nodes, turned.real, turned.imag, kinds))
    return np.concatenate(members), groups
