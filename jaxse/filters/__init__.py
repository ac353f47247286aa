"""Filters, and the parts that the Kalman-type ones are built from."""

from jaxse.filters.base import Filter, Frame, Info
from jaxse.filters.options import choice, count, flag, number, with_parameters
from jaxse.filters.presets import make_filter, register_filter
from jaxse.filters.static import starting_state

__all__ = [
    "Filter",
    "Frame",
    "Info",
    "choice",
    "count",
    "flag",
    "make_filter",
    "number",
    "register_filter",
    "starting_state",
    "with_parameters",
]
