"""Where tasks run: threads over this machine's cores and devices, or a Dask cluster."""

import dataclasses
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

import jax
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import threadpool_limits

from jaxse.engine import cpu
from jaxse.engine.job import Job, LoadedJob
from jaxse.engine.sizing import Hardware, workers_that_fit
from jaxse.engine.tally import Tally
from jaxse.errors import InputError

Submit = Callable[[range], "Future[tuple[Tally, float]]"]


class Workers(Protocol):
    """`accept` returns a function that starts a task, and the seconds spent compiling so far.

    A task's result is its tally and any seconds that it spent compiling.
    """

    hardware: Hardware

    @property
    def count(self) -> int: ...

    def accept(self, job: Job) -> tuple[Submit, float]: ...

    def close(self) -> None: ...


def find_devices(name: str = "auto") -> list[Any]:
    """The local devices that "auto", "cpu", "gpu", or one such as "gpu:1" names."""
    platform, _, index = name.lower().partition(":")
    if platform not in ("auto", "cpu", "gpu", "cuda", "tpu") or not (index or "0").isdigit():
        raise InputError(f'device {name!r} is not known: use "auto", "cpu", "gpu" or "gpu:0"')
    try:
        devices = jax.local_devices(backend=None if platform == "auto" else platform)
    except RuntimeError:
        raise InputError(
            f"device {name!r}: JAX finds no such device here. For an NVIDIA GPU, run "
            '`pip install ".[cuda]"` in a jaxse checkout; otherwise use --device cpu'
        ) from None
    if index and int(index) >= len(devices):
        raise InputError(f"device {name!r}: there are only {len(devices)}, counted from 0")
    return [devices[int(index)]] if index else devices


class LocalWorkers:
    """A thread per core, or two per accelerator. Compiled programs release Python's lock."""

    def __init__(self, name: str = "auto", cores: int | None = None) -> None:
        devices = find_devices(name)
        self.hardware = Hardware.of(devices[0])
        if self.hardware.platform != "cpu":
            self.devices = devices * 2  # one block is fetched while the next one runs
        elif len(devices) > 1 and name != "auto":  # the user's own split of the CPU
            self.devices = devices
        else:
            cores = cores or cpu.core_count()
            callers = -(-cores // cpu.MOST_RUNTIMES)
            self.devices = [cpu.Runtime(core // callers, callers) for core in range(cores)]
        self.count = len(self.devices)
        self._pool = ThreadPoolExecutor(self.count, thread_name_prefix="jaxse")
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in self.devices:
            self._idle.put(device)
        self._blas = threadpool_limits(1, user_api="blas")
        self._last: dict[Any, LoadedJob] = {}

    def _load(self, job: Job, device: Any) -> LoadedJob:
        last = self._last.get(device)
        if last is not None and job.differs_in_values_only(last.job):
            return dataclasses.replace(last, job=job, compile_seconds=0.0)
        return job.load(device)

    def accept(self, job: Job) -> tuple[Submit, float]:
        loaded = self._last = {
            device: self._load(job, device) for device in dict.fromkeys(self.devices)
        }
        shares_memory = self.hardware.platform == "cpu"
        room = threading.Semaphore(
            workers_that_fit(job, self.hardware) if shares_memory else self.count
        )

        def run(trials: range) -> tuple[Tally, float]:
            device = self._idle.get()
            try:
                with room:
                    return loaded[device].run(trials), 0.0
            finally:
                self._idle.put(device)

        seconds = sum(copy.compile_seconds for copy in loaded.values())
        return lambda trials: self._pool.submit(run, trials), seconds

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._blas.restore_original_limits()


_accepting = threading.Lock()


@functools.cache
def _workers_of_this_process(device: str) -> LocalWorkers:
    from distributed import get_worker

    return LocalWorkers(device, get_worker().state.nthreads)


@functools.lru_cache(maxsize=4)
def _accepted(job: Job, device: str) -> tuple[Submit, list[float]]:
    submit, seconds = _workers_of_this_process(device).accept(job)
    return submit, [seconds]


def _run_on_worker(job: Job, trials: range, device: str) -> tuple[Tally, float]:
    """Only the first of a job's tasks on a worker compiles, and only it reports that time."""
    with _accepting:
        submit, unreported = _accepted(job, device)
        seconds = unreported.pop() if unreported else 0.0
    return submit(trials).result()[0], seconds


class ClusterWorkers:
    """Tasks on a Dask cluster. Dask reruns those of a worker that dies."""

    def __init__(self, scheduler: Any, device: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                'a scheduler needs Dask: run `pip install ".[cluster]"` in a jaxse checkout'
            ) from None
        self._device, self._owns_client = device, isinstance(scheduler, str)
        try:
            self._client = (
                Client(scheduler, set_as_default=False) if self._owns_client else scheduler
            )
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler!r}: {error}") from None
        self.hardware = self._client.submit(_hardware_of_worker, device, pure=False).result()

    @property
    def count(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def accept(self, job: Job) -> tuple[Submit, float]:
        # A task, unlike scattered data, is rebuilt when the worker that held it dies.
        held = self._client.submit(_identity, job, key=f"job-{job.fingerprint}-{job.block_size}")

        def submit(trials: range) -> Any:
            return self._client.submit(_run_on_worker, held, trials, self._device, pure=False)

        return submit, 0.0

    def close(self) -> None:
        if self._owns_client:
            self._client.close()


def _hardware_of_worker(device: str) -> Hardware:
    return Hardware.of(find_devices(device)[0])


def _identity(job: Job) -> Job:
    return job
