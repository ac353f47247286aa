"""`bench`: speed, compile time and memory on the user's own hardware."""

import itertools
import os
import pickle
import platform
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from jaxse.cache import compile_cache
from jaxse.commands.execution import (
    PRECISIONS,
    check_precision,
    open_workspace,
    progress_bars,
    require_count,
    require_one_of,
)
from jaxse.commands.run import COVARIANCES, sharing_filters
from jaxse.engine.block import Plan
from jaxse.engine.cpu import core_count
from jaxse.engine.metrics import STUDY_METRICS
from jaxse.engine.sizing import choose_block_size
from jaxse.engine.workers import find_devices
from jaxse.errors import InputError
from jaxse.files import write_text
from jaxse.filters import make_filter
from jaxse.grid.network import Network
from jaxse.io.networks import load_network
from jaxse.io.scenario.setup import load_scenario
from jaxse.results import Benchmark


def hardware(devices: Sequence[str] = ("auto",)) -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).split(": ")[1]
    kinds = [device.device_kind for name in devices for device in find_devices(name)]
    return {
        "processor": processor,
        "cores": core_count(),
        "memory_gb": psutil.virtual_memory().total / 2**30,
        "system": f"{platform.system()} {platform.machine()}",
        "devices": [f"{kinds.count(kind)} × {kind}" for kind in dict.fromkeys(kinds)],
    }


def _measure(network: Network, setting: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Full metering and a slight trend, with every metric, as `run` would compute them."""
    steps = 50 if network.node_count <= 500 else 10
    scenario = {"steps": steps, "load": {"change": 0.01, "dispatch": "proportional"}}
    label, execution = (
        setting["filter"],
        {k: setting[k] for k in ("device", "precision", "block_size")},
    )
    setup = load_scenario(scenario, filters={label: {"start": "truth"}}, network=network)
    check_precision(setup, execution)  # type: ignore[arg-type]
    experiment, filter = setup.experiment(), setup.filters[label]
    shared = bool(sharing_filters(setup.filters, experiment, setting["covariance"]))
    plan = Plan(STUDY_METRICS, shared, detail=True)
    with open_workspace(dict, 0, **execution) as workspace:
        runner = workspace.runner
        size = runner.block_size or choose_block_size(
            experiment, shared, 2**20, runner.workers.hardware
        )
        runner.block_size, one_round = size, size * runner.workers.count
        first = runner.run(filter, experiment, plan, range(one_round))
        trials = one_round * max(round(seconds / first.seconds), 1)
        tally, elapsed, _ = runner.run(filter, experiment, plan, range(trials))
    on_device = (find_devices(setting["device"])[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {
        "block_size": size,
        "states": network.state_count,
        "channels": len(setup.channels),
        "trial_steps_per_second": trials * steps / elapsed,
        "compile_seconds": first.compile_seconds,
        "failed_trials": int((tally.per_trial["status"] > 0).sum()),
        "peak_device_memory_mb": on_device and on_device / 2**20,
    }


def _in_own_process(network: Network, setting: dict[str, Any], seconds: float) -> dict[str, Any]:
    """A fresh process and an empty cache make memory and compile time this setting's alone."""
    with tempfile.TemporaryDirectory() as folder:
        exchange, peak = Path(folder) / "exchange", 0
        exchange.write_bytes(pickle.dumps((network, setting, seconds)))
        environment = os.environ | {"JAXSE_CACHE": folder, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        with psutil.Popen(
            [sys.executable, "-m", __name__, str(exchange)], env=environment
        ) as child:
            while child.poll() is None:
                with suppress(psutil.Error, subprocess.TimeoutExpired):
                    peak = max(peak, child.memory_info().rss)
                    child.wait(0.05)
        outcome = pickle.loads(exchange.read_bytes())
    if not isinstance(outcome, dict):
        return {"refused": f"its process ended with code {child.returncode}, perhaps out of memory"}
    return outcome | {"peak_memory_mb": peak / 2**20}


def bench(
    *,
    filters: Sequence[str] = ("ekf", "ukf", "mcc-ekf"),
    networks: Sequence[Any] = ("ieee30", "ieee118"),
    covariances: Sequence[str] = ("exact",),
    precisions: Sequence[str] = ("float64",),
    devices: Sequence[str] = ("auto",),
    block_sizes: Sequence[int | None] = (None,),
    seconds: float = 2.0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Benchmark:
    """Time every combination for about `seconds`. `out` is a JSON file."""
    for name in filters:
        make_filter(name)
    for covariance, precision, size in itertools.product(covariances, precisions, block_sizes):
        require_one_of("covariance", covariance, COVARIANCES)
        require_one_of("precision", precision, PRECISIONS)
        require_count("block_size", 1 if size is None else size)
    if out is not None and Path(out).suffix != ".json":
        raise InputError(f"--out {out}: name a JSON file, such as bench.json")
    machine, rows = hardware(devices), []
    axes = {
        "filter": filters,
        "covariance": covariances,
        "precision": precisions,
        "device": devices,
        "block_size": block_sizes,
    }
    cases: list[tuple] = list(itertools.product(map(load_network, networks), *axes.values()))
    with progress_bars(progress) as new_bar:
        report = new_bar("bench", len(cases))
        for network, *values in cases:
            setting = dict(zip(axes, values, strict=True))
            rows.append(
                {"network": network.name, **setting, **_in_own_process(network, setting, seconds)}
            )
            report(1)
    result = Benchmark({"hardware": machine, "rows": rows}, pd.DataFrame(rows).to_xarray())
    if out is not None:
        write_text(Path(out), result.to_json() + "\n")
    return result


def _serve(exchange: Path) -> None:
    try:
        with compile_cache():
            outcome = _measure(*pickle.loads(exchange.read_bytes()))
    except InputError as error:
        outcome = {"refused": str(error)}
    exchange.write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
