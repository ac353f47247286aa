"""Getting one independent, single-threaded XLA runtime per core.

JAX's CPU device spreads every small operation over a shared thread pool, and the hand-overs cost
more than they gain. Private runtimes avoid that, and need no global setting made before JAX starts.
"""

import functools
import os
import threading
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxse.cache import jax_settings, read_program, write_program

_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # or `stored` is gone before fusion
    # The library is fast at matrix products, and slow at the short sums of a sparse one.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_environment = threading.Lock()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def core_device(index: int) -> Any:
    """The device of a runtime of its own; JAX's shared one if this JAX cannot make another."""
    shared = jax.local_devices(backend="cpu")[0]  # first, so that it keeps its usual threads
    with _environment:
        before = os.environ.get("PJRT_NPROC")
        os.environ["PJRT_NPROC"] = "1"  # read once, when a runtime is made
        try:
            from jaxlib.xla_client import make_cpu_client

            runtime: Any = make_cpu_client(asynchronous=False, num_devices=1)
            return runtime.devices()[0]
        except (ImportError, TypeError):
            return shared
        finally:
            os.environ.pop("PJRT_NPROC")
            if before is not None:
                os.environ["PJRT_NPROC"] = before


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the tuning options that the installed XLA knows. None changes a result."""
    on_cpu = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    probe = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), "int32", sharding=on_cpu))

    def is_known(name: str) -> bool:
        try:
            probe.compile({name: _OPTIONS[name]})
        except (RuntimeError, ValueError):
            return False
        return True

    return {name: value for name, value in _OPTIONS.items() if is_known(name)}


def portable_program(lowered: Any) -> bytes:
    """Machine code that any core's runtime can load, from the disk cache where it is there."""
    key = f"{jax.__version__} {jaxlib.__version__} {os.environ.get('XLA_FLAGS')} {_OPTIONS}"
    key += str(jax.config.values.get("jax_disable_most_optimizations"))
    key += lowered.as_text()
    if (program := read_program(key)) is None:
        # A program that came from JAX's own cache cannot be serialised again.
        with jax_settings(jax_enable_compilation_cache=False):
            program = serialize_executable.serialize(lowered.compile(compiler_options()))[0]
        write_program(key, program)
    return program


def load_program(lowered: Any, program: bytes, device: Any) -> Any:
    return serialize_executable.deserialize_and_load(
        program, lowered.in_tree, lowered.out_tree, device.client, [device]
    )
