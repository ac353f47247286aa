"""Labelled results: tables, arrays, and the files that they are stored in."""

from jaxse.results.base import Result, read_result
from jaxse.results.benchmark import Benchmark
from jaxse.results.estimate import Estimate
from jaxse.results.reproduction import Reproduction
from jaxse.results.study import Study
from jaxse.results.sweep import Sweep
from jaxse.results.tuning import Tuning

__all__ = [
    "Benchmark",
    "Estimate",
    "Reproduction",
    "Result",
    "Study",
    "Sweep",
    "Tuning",
    "read_result",
]
