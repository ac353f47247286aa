"""`init`: a commented scenario to start from."""

import os
from pathlib import Path

from jaxse.errors import InputError
from jaxse.files import write_text


def init(path: str | os.PathLike[str] = "scenario.toml") -> Path:
    """Write the scenario to a new file, and return its path."""
    path = Path(path)
    if path.exists():
        raise InputError(f"{path} exists already: name a new file")
    write_text(path, Path(__file__).with_name("template.toml").read_text(encoding="utf-8"))
    return path
