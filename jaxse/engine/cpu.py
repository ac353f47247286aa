"""Independent XLA runtimes for the CPU, one per core, and programs that any of them can load.

JAX's CPU device spreads every small operation over a shared thread pool, and the hand-overs cost
more than they gain. Private runtimes avoid that, and need no setting made before JAX starts.
"""

import functools
import os
import re
from typing import Any, NamedTuple

import jax
import jaxlib
from jax.experimental import serialize_executable

from jaxse.cache import jax_settings, read_program, write_program

# A loaded program takes about a thousand memory maps, and Linux allows a process 65,530.
MOST_RUNTIMES = 16

_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander",  # or `stored` is gone before fusion
    # The library is fast at matrix products, and slow at the short sums of a sparse one.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Other routines, such as the SVD, may hand work to the pool and wait for it from inside the pool.
_KEEPS_TO_ITS_THREAD = re.compile(r"lapack_.(potrf|trsm|geqrf|orgqr|getrf)_ffi")


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Runtime(NamedTuple):
    """One of the private runtimes, which `callers` threads run programs on."""

    number: int
    callers: int = 1


@functools.cache
def _private_device(number: int, threads: int) -> Any:
    """JAX's shared device stands in if this JAX cannot make another."""
    shared = jax.local_devices(backend="cpu")[0]  # first, so that it keeps its usual threads
    before = os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = str(threads)  # read once, when a runtime is made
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


class PortableProgram:
    """Machine code, taken from the disk cache where it is there."""

    def __init__(self, lowered: Any) -> None:
        text, self._trees = lowered.as_text(), (lowered.in_tree, lowered.out_tree)
        routines = re.findall(r"custom_call @(\w+)", text)
        self._needs_spare_threads = not all(map(_KEEPS_TO_ITS_THREAD.fullmatch, routines))
        flags = os.environ.get("XLA_FLAGS"), jax.config.values.get("jax_disable_most_optimizations")
        key = f"{jax.__version__} {jaxlib.__version__} {flags} {_OPTIONS} {text}"
        if (code := read_program(key)) is None:
            # A program that came from JAX's own cache cannot be serialised again.
            with jax_settings(jax_enable_compilation_cache=False):
                code = serialize_executable.serialize(lowered.compile(compiler_options()))[0]
            write_program(key, code)
        self._code = code

    def load(self, runtime: Runtime) -> tuple[Any, Any]:
        """The program in that runtime, and the device that its inputs must be on."""
        threads = runtime.callers * (4 if self._needs_spare_threads else 1)
        device = _private_device(runtime.number, threads)
        program = serialize_executable.deserialize_and_load(
            self._code, *self._trees, device.client, [device]
        )
        return program, device
