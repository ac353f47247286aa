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
    if name != "process":  # that one measures its children, which would inherit this one's size
        import jax

        from jaxse.engine.cpu import core_count

        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", core_count())  # for the peers
    importlib.import_module(f"bench.{name}").main()


def main(parts):
    import jax

    from jaxse.commands.bench import hardware

    print(
        hardware(), "JAX", jax.__version__, "Python", sys.version.split()[0], end="\n\n", flush=True
    )
    for name in parts or PARTS:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAXSE_CACHE": cache, "TF_CPP_MIN_LOG_LEVEL": "3"}
            subprocess.run(
                [sys.executable, "-m", "bench", "--part", name], env=environment, check=True
            )


if __name__ == "__main__":
    run_part(sys.argv[2]) if sys.argv[1:2] == ["--part"] else main(sys.argv[1:])
