"""Labelled results: tables, arrays, and the files that they are stored in."""

from jaxse.results.base import Result, read_result
from jaxse.results.estimate import Estimate
from jaxse.results.study import Study
from jaxse.results.sweep import Sweep
from jaxse.results.tuning import Tuning

__all__ = ["Estimate", "Result", "Study", "Sweep", "Tuning", "read_result"]
