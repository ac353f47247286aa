"""How many trials run at once, and how many make up a task."""

from typing import Any, NamedTuple

import psutil

from jaxse.engine.experiment import Experiment
from jaxse.engine.job import Job
from jaxse.errors import InputError

_CACHE_BYTES = 2**20  # a CPU block is fastest while its matrices fit a core's own cache
_TASK_FLOPS = 2e9  # a few tenths of a second, so that little is lost to an interruption


def _exact_bytes(n: int, m: int) -> int:
    return 8 * (10 * n * n + 4 * n * m)


def _trial_bytes(experiment: Experiment, shared: bool) -> int:
    """About what one more trial in a block costs."""
    n, m = experiment.model.state_count, len(experiment.model.sigma)
    return 8 * (16 * n + 8 * m) if shared else _exact_bytes(n, m)


def require_memory(states: int, channels: int, memory: int | None = None) -> None:
    """Refuse a filter that cannot fit in `memory` bytes; by default, in this machine's."""
    memory = memory or psutil.virtual_memory().total
    if (needed := _exact_bytes(states, channels)) > memory:
        raise InputError(
            f"a filter over {states} states and {channels} channels needs about "
            f"{needed / 2**30:.0f} GB, and there are {memory / 2**30:.0f} GB: reduce the network, "
            "or use a larger machine"
        )


class Hardware(NamedTuple):
    platform: str
    memory: int  # bytes

    @staticmethod
    def of(device: Any) -> "Hardware":
        limit = (device.memory_stats() or {}).get("bytes_limit")
        return Hardware(device.platform, limit or psutil.virtual_memory().total)


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)


def choose_block_size(experiment: Experiment, shared: bool, trials: int, device: Hardware) -> int:
    """A CPU wants blocks that stay in its cache; an accelerator wants all that fit its memory."""
    n, memory = experiment.model.state_count, device.memory
    require_memory(n, len(experiment.model.sigma), memory)
    fits_memory = _power_of_two(memory / 8 / _trial_bytes(experiment, shared))
    per_group = -(-trials // experiment.paths) if shared else trials
    enough = _power_of_two(2 * per_group - 1)
    if device.platform != "cpu":
        return min(fits_memory, enough, 16384)
    if not experiment.is_random:
        return 1
    if shared:  # wide enough that the one exact filter is a small share of the work
        return min(fits_memory, enough, 256)
    return min(_power_of_two(_CACHE_BYTES / (8 * 8 * n * n)), 8)


def workers_that_fit(job: Job, device: Hardware) -> int:
    """How many blocks can be under way at once on one device."""
    block = _trial_bytes(job.experiment, job.plan.shared) * job.block_size
    return max(device.memory // (2 * (block + _trial_bytes(job.experiment, False))), 1)


def task_size(job: Job, trials: int) -> int:
    """Trials per task. It ignores the hardware, so a resumed study splits the same way."""
    experiment = job.experiment
    n, m = experiment.model.state_count, len(experiment.model.sigma)
    unit = job.block_size * (experiment.paths if job.plan.shared else 1)
    per_trial = experiment.steps * job.candidates * (4 * n * m if job.plan.shared else 8 * n**3)
    # Short jobs are split finely, so that all the workers finish together.
    return unit * max(int(min(_TASK_FLOPS / per_trial, trials / 32) // unit), 1)
