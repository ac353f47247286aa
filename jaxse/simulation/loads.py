"""Load factors over time, and the injections that follow from them."""

import numpy as np

from jaxse.grid.network import Network

WALK_LIMITS = (0.7, 1.3)


def trend(knots: int, change: float) -> np.ndarray:
    return 1 + change * np.linspace(0, 1, knots)[:, None]


def fluctuation(knots: int, nodes: int, amplitude: float, rng: np.random.Generator) -> np.ndarray:
    return 1 + rng.uniform(-amplitude, amplitude, (knots, nodes))


def walk(knots: int, nodes: int, amplitude: float, rng: np.random.Generator) -> np.ndarray:
    factors = np.ones((knots, nodes))
    for knot, move in enumerate(fluctuation(knots - 1, nodes, amplitude, rng), start=1):
        factors[knot] = np.clip(factors[knot - 1] * move, *WALK_LIMITS)
    return factors


def knot_count(steps: int, spacing: int) -> int:
    """How many knots, `spacing` steps apart, cover the steps."""
    return -(-(steps - 1) // spacing) + 1


def interpolate(knots: np.ndarray, steps: int, spacing: int) -> np.ndarray:
    """Straight lines between knots that are `spacing` steps apart."""
    before, past = np.divmod(np.arange(steps), spacing)
    after = np.minimum(before + 1, len(knots) - 1)
    return knots[before] + (past / spacing)[:, None] * (knots[after] - knots[before])


def dispatched_generation(network: Network, load: np.ndarray, proportional: bool) -> np.ndarray:
    """Generation at each step. If proportional, units follow their island's total active load."""
    generation = np.broadcast_to(network.generation, load.shape).copy()
    if proportional:
        members = network.island[:, None] == np.unique(network.island)[None, :]
        nominal = network.load.real @ members
        change = load.real @ members - nominal
        share = np.divide(change, nominal, out=np.zeros_like(change), where=nominal != 0)
        generation += network.holds_voltage * network.generation.real * (share @ members.T)
    return generation
