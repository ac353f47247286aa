"""Hashes that say when stored programs and stored results may be used again."""

import hashlib
import importlib.resources
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from types import CodeType
from typing import Any

import equinox as eqx
import jax
import numpy as np


@cache
def release() -> str:
    return version("jaxse")


def foreign_classes(structure: Any) -> list[type]:
    """The users' own module classes in a pytree's structure, and their bases."""
    node = structure.node_data()
    own = [] if node is None or not issubclass(node[0], eqx.Module) else node[0].__mro__
    ours = ("jaxse", "equinox", "builtins", "abc", "typing", "collections")
    found = [kind for kind in own if kind.__module__.partition(".")[0] not in ours]
    return found + [kind for child in structure.children() for kind in foreign_classes(child)]


def _instructions(code: CodeType) -> Iterator[str]:
    yield f"{code.co_code!r} {code.co_names}"
    for constant in code.co_consts:
        yield from _instructions(constant) if isinstance(constant, CodeType) else [repr(constant)]


def digest(tree: Any, salt: str = "") -> str:
    """A hash of a pytree's structure and values, and of the methods of users' own classes."""
    leaves, structure = jax.tree.flatten(tree)
    hashed = hashlib.sha256(f"{salt} {structure}".encode())
    for leaf in leaves:
        if eqx.is_array(leaf):
            hashed.update(f"{leaf.shape}{leaf.dtype}".encode() + np.asarray(leaf).tobytes())
        else:
            hashed.update(getattr(leaf, "__qualname__", repr(leaf)).encode())
    for kind in foreign_classes(structure):
        for name, member in vars(kind).items():
            if not name.startswith("__") and (code := getattr(member, "__code__", None)):
                hashed.update("".join(_instructions(code)).encode())
    return hashed.hexdigest()[:20]


def _sources(folder: Any) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes()
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)


# Read on import, so that it describes the code that is running even if the files change.
_SOURCE = hashlib.sha256(b"".join(_sources(importlib.resources.files("jaxse")))).hexdigest()


def tracing_context() -> str:
    """All that decides what tracing jaxse's own code yields, apart from its arguments."""
    settings = {k: v for k, v in jax.config.values.items() if "cache" not in k and "log" not in k}
    return f"{_SOURCE} {eqx.__version__} {sorted(settings.items())}"
