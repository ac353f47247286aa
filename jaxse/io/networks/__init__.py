"""Read a network from wherever the user keeps it."""

from pathlib import Path
from typing import Any

from jaxse.errors import InputError
from jaxse.grid.network import Network
from jaxse.io.networks.bundled import BUNDLED, load_bundled

__all__ = ["BUNDLED", "load_network"]


def load_network(source: Any, *, folder: Path | None = None) -> Network:
    if isinstance(source, Network):
        return source
    if source not in BUNDLED:
        raise InputError(f"Unknown network {source!r}. Choose from {', '.join(BUNDLED)}.")
    return load_bundled(source)
