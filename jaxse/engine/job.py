"""A job is one program with its inputs. A task is a range of its trials, run on one device."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxse.engine import cpu
from jaxse.engine.block import Plan, run_block
from jaxse.engine.experiment import Experiment
from jaxse.engine.identity import digest, foreign_classes, release, tracing_context
from jaxse.engine.tally import Tally, merge
from jaxse.filters.base import Filter

_compiling = threading.Lock()


@contextmanager
def computing_in(precision: str) -> Iterator[None]:
    """Set the precision for this thread only. GPUs must not round matrix products further."""
    with jax.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        yield


class _Signature(NamedTuple):
    """All that shapes a program, and no numeric value."""

    structure: Any
    constants: tuple
    shapes: tuple
    plan: Plan
    precision: str

    def program(self, arrays: list) -> Tally:
        leaves = [c if a is None else a for a, c in zip(arrays, self.constants, strict=True)]
        filter, experiment, parameters, trials, real = jax.tree.unflatten(self.structure, leaves)
        return run_block(filter, parameters, experiment, trials, real, self.plan)

    def lower(self, device: Any) -> Any:
        sharding = cpu.sharding_on(device)
        arrays = [s and jax.ShapeDtypeStruct(*s, sharding=sharding) for s in self.shapes]
        return jax.jit(self.program).lower(arrays)


@lru_cache(maxsize=64)
def _portable(signature: _Signature) -> cpu.PortableProgram:
    """Tracing takes seconds, so jaxse's own filters skip it when they are in the disk cache."""
    is_ours = not foreign_classes(signature.structure) and not any(signature.constants)
    name = f"{tracing_context()} {signature}" if is_ours else None
    return cpu.portable_program(lambda: signature.lower(jax.local_devices(backend="cpu")[0]), name)


@lru_cache(maxsize=cpu.MOST_RUNTIMES)
def _compiled(signature: _Signature, place: Any) -> tuple[Any, Any]:
    """The program for a private runtime or a JAX device, and the device for its inputs."""
    if isinstance(place, cpu.Runtime):
        return _portable(signature).load(place)
    options = cpu.compiler_options() if place.platform == "cpu" else None
    return signature.lower(place).compile(options), place


@dataclass(frozen=True, eq=False)
class Job:
    filter: Filter
    experiment: Experiment
    plan: Plan
    block_size: int
    precision: str = "float64"
    parameters: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def candidates(self) -> int:
        return max((len(values) for values in self.parameters.values()), default=1)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for jobs that give the same results."""
        inputs = (self.filter, self.parameters, self.experiment)
        # A later release may mend a result, and must not mix its own with an earlier one's.
        return digest(inputs, f"{self.plan} {self.precision} {release()}")

    def differs_in_values_only(self, other: "Job") -> bool:
        """Whether `other`'s program and arrays on a device serve this job too."""

        def form(job: Job) -> tuple:
            return job.plan, job.block_size, job.precision, sorted(job.parameters), job.candidates

        same_arrays = self.filter is other.filter and self.experiment is other.experiment
        return same_arrays and form(self) == form(other)

    def _blocks(self, trials: range) -> Iterator[np.ndarray]:
        """Trials that share a gain must share a path too."""
        groups = self.experiment.paths if self.plan.shared else 1
        for offset in range(min(groups, len(trials))):
            members = np.array(trials[offset::groups], np.uint32)
            yield from np.split(members, range(self.block_size, len(members), self.block_size))

    def load(self, place: Any) -> "LoadedJob":
        """Copy the inputs to a device or runtime, and compile for it unless that is done."""
        padding = np.zeros(self.block_size, np.uint32)
        leaves, structure = jax.tree.flatten(
            (self.filter, self.experiment, self.parameters, padding, padding > 0)
        )
        leaves = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        with computing_in(self.precision), _compiling:
            arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
            as_used = jax.dtypes.canonicalize_dtype
            shapes = tuple(None if a is None else (a.shape, as_used(a.dtype)) for a in arrays)
            signature = _Signature(structure, constants, shapes, self.plan, self.precision)
            began = time.perf_counter()
            program, device = _compiled(signature, place)
            seconds = time.perf_counter() - began
            arrays = jax.device_put([None if a is None else np.asarray(a) for a in arrays], device)
        return LoadedJob(self, program, arrays[: -2 - len(self.parameters)], seconds)


@dataclass(frozen=True)
class LoadedJob:
    job: Job
    program: Any
    arrays: list  # of the filter and the experiment
    compile_seconds: float

    def run(self, trials: range) -> Tally:
        blocks = list(self.job._blocks(trials))
        tally = merge(self._run_block(block) for block in blocks)
        order = np.argsort(np.concatenate(blocks))
        per_trial = {name: values[..., order] for name, values in tally.per_trial.items()}
        return tally._replace(per_trial=per_trial)

    def _run_block(self, trials: np.ndarray) -> Tally:
        slots = np.arange(self.job.block_size)
        padded = trials[np.minimum(slots, len(trials) - 1)]
        parameters = jax.tree.leaves(self.job.parameters)
        with computing_in(self.job.precision):
            outputs = self.program([*self.arrays, *parameters, padded, slots < len(trials)])
        tally = jax.tree.map(np.asarray, outputs)
        return tally._replace(
            per_trial={k: v[..., : len(trials)] for k, v in tally.per_trial.items()}
        )
