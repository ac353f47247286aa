"""python -m bench [filters] [static] [papers] [process] [precision]

Run it with nothing else running. Each part has a process of its own and an empty cache.
"""

import importlib
import os
import subprocess
import sys
import tempfile

PARTS = ("process", "filters", "static", "papers", "precision")


def run_part(name):
    if name == "process":  # its children would inherit the size of a process with JAX loaded
        return importlib.import_module("bench.process").main()
    import jax

    from jaxse.cache import compile_cache
    from jaxse.engine.cpu import core_count

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", core_count())  # for the peers
    with compile_cache():
        return importlib.import_module(f"bench.{name}").main()


def main(parts):
    import jax

    from jaxse.commands.bench import hardware

    print(
        hardware(), "JAX", jax.__version__, "Python", sys.version.split()[0], end="\n\n", flush=True
    )
    for name in parts or PARTS:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAXSE_CACHE": cache}
            subprocess.run(
                [sys.executable, "-m", "bench", "--part", name], env=environment, check=True
            )


if __name__ == "__main__":
    run_part(sys.argv[2]) if sys.argv[1:2] == ["--part"] else main(sys.argv[1:])
