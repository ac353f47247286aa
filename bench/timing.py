"""Contenders take turns and keep their best round, so a busy spell hurts none of them alone."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxse.engine.cpu import core_count


@dataclass
class Contender:
    name: str
    run: Callable[[], float]  # returns seconds, compile time apart
    trial_steps: int
    compile_seconds: float = 0.0
    seconds: float = np.inf

    @property
    def microseconds(self):
        return 1e6 * self.seconds / self.trial_steps


def timed(function, *arguments):
    began = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - began


def race(contenders, rounds=3):
    for _ in range(rounds):
        for contender in contenders:
            contender.seconds = min(contender.seconds, contender.run())
    return {contender.name: contender for contender in contenders}


def matrix_peak():
    """GFLOP/s of a large float64 product on all cores: the better of XLA's and the BLAS's."""
    size = 1024 * core_count()
    matrix, product = np.random.default_rng(0).random((size, size)), jax.jit(lambda a: a @ a)
    on_device = jax.device_put(matrix)
    seconds = [min(timed(product, on_device), timed(np.matmul, matrix, matrix)) for _ in range(4)]
    return 2e-9 * size**3 / min(seconds)


def print_markdown(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
