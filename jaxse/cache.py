"""Where compiled programs and converted networks are kept between runs."""

import os
from pathlib import Path

import platformdirs


def cache_folder(name: str) -> Path | None:
    """A folder in the user's cache, or None where it cannot be written: a cache is optional."""
    folder = Path(os.environ.get("JAXSE_CACHE") or platformdirs.user_cache_dir("jaxse")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
