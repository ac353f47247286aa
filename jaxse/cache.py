"""Where compiled programs and converted networks are kept between runs."""

import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

from jaxse.files import replacing

_MOST_BYTES = 2**30


def cache_folder(name: str) -> Path | None:
    """A folder in the user's cache, or None where it cannot be written: a cache is optional."""
    folder = Path(os.environ.get("JAXSE_CACHE") or platformdirs.user_cache_dir("jaxse")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def _processor() -> str:
    """Machine code must not move to another kind of CPU, as it could in a shared home folder."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.processor()
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())


def _program_path(key: str) -> Path | None:
    folder = cache_folder("programs")
    return folder and folder / hashlib.sha256(f"{_processor()} {key}".encode()).hexdigest()


def read_program(key: str) -> bytes | None:
    """What `write_program` stored under this key, unless it is gone or damaged."""
    if path := _program_path(key):
        with suppress(OSError):
            stored = path.read_bytes()
            os.utime(path)
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    return None


def write_program(key: str, program: bytes) -> None:
    """Store it, and drop the least recently used programs past the size limit."""
    if path := _program_path(key):
        with suppress(OSError):
            with replacing(path) as partial:
                partial.write_bytes(hashlib.sha256(program).digest() + program)
            total = 0
            for other in sorted(path.parent.iterdir(), key=lambda p: -p.stat().st_mtime):
                if (total := total + other.stat().st_size) > _MOST_BYTES:
                    other.unlink()


@contextmanager
def jax_settings(**settings: Any) -> Iterator[None]:
    """Change JAX's global settings for a while."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads its cache settings only once

    before = {name: jax.config.values[name] for name in settings}
    try:
        apply(settings)
        yield
    finally:
        apply(before)


@contextmanager
def compile_cache() -> Iterator[None]:
    """Turn on JAX's own disk cache for a while, unless the user has one already."""
    import jax

    values = jax.config.values
    with ExitStack() as stack:
        if jax.__version_info__ < (0, 10) and values["jax_logging_level"] in (None, "NOTSET"):
            # These releases log a false alarm about CPU features for each program that they load.
            stack.enter_context(jax_settings(jax_logging_level="WARNING"))
            stack.enter_context(jax_settings(jax_logging_level="CRITICAL"))
        if not values["jax_compilation_cache_dir"] and (folder := cache_folder("jax")):
            stack.enter_context(
                jax_settings(
                    jax_compilation_cache_dir=str(folder),
                    jax_persistent_cache_min_compile_time_secs=0.1,
                )
            )
        yield
