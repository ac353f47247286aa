"""The Cramér-Rao bound of a scenario, where its noise and load models define one."""

import numpy as np

from jaxse.engine.bound import LoadMotion, cramer_rao_bound, is_affordable
from jaxse.engine.experiment import Simulated
from jaxse.grid.sensitivity import sensitivity
from jaxse.io.scenario.metering import build_mixtures
from jaxse.io.scenario.setup import Setup
from jaxse.io.scenario.truth import knot_spacing
from jaxse.simulation.loads import dispatched_generation
from jaxse.simulation.noise import fisher_information, mean_absolute


def scenario_bound(setup: Setup, experiment: Simulated) -> dict[str, float] | None:
    """None for a profile or a grid event, which have no prior, and for noise without a density."""
    scenario, network, load = setup.scenario, setup.network, setup.scenario.load
    mixtures, assigned = build_mixtures(setup.file, network, setup.channels)
    if (
        load.model == "profile"
        or any(event.changes_truth for event in scenario.events)
        or any(part.scale == 0 for mixture in mixtures for part in mixture)
        or not is_affordable(
            experiment, int(np.count_nonzero(network.load)) if load.is_random else 1
        )
    ):
        return None
    one_by_one = np.diag(network.load)[network.load != 0]
    moves = one_by_one if load.is_random else one_by_one.sum(0, keepdims=True)
    generation = dispatched_generation(
        network, network.load + moves, load.dispatch == "proportional"
    )
    change = (generation - network.generation - moves).T
    slopes = sensitivity(network, experiment.truth[0, experiment.steps // 2])
    directions = slopes.p @ change.real + slopes.q @ change.imag
    if load.is_random:
        walks, spacing = load.model == "walk", knot_spacing(setup.file, setup.channels)
        motion = LoadMotion(directions, spacing, float(walks), load.amplitude**2 / 3, not walks)
    else:
        size = None if load.model == "trend" else 0.0
        motion = LoadMotion(directions, max(experiment.steps - 1, 1), 0.0, size, False)
    # The last entries serve constraints, whose mixture is -1.
    information = np.array([*map(fisher_information, mixtures), 1.0])[assigned]
    mean_noise = np.array([*map(mean_absolute, mixtures), 0.0])[assigned]
    return cramer_rao_bound(experiment, motion, information, mean_noise)
