"""What can be proved about other hardware without having it."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxse
from jaxse.engine.block import Plan, run_block
from jaxse.engine.metrics import STUDY_METRICS
from jaxse.engine.sizing import Hardware, choose_block_size
from jaxse.filters.presets import PRESETS
from jaxse.io.scenario.setup import load_scenario
from tests.support import small

STUDY = Plan(STUDY_METRICS, detail=True)
PROGRAMS = {name: (name, STUDY, {}) for name in PRESETS} | {
    "shared": ("ekf", Plan(STUDY_METRICS, shared=True), {"alpha": np.array([0.2, 0.5])}),
    "gradient": ("mcc-ekf", Plan(("j",), gradient=True), {"bandwidth": np.array([2.0, 3.0])}),
}


@pytest.mark.parametrize("program", PROGRAMS)
def test_it_lowers_for_cuda_with_no_host_callback(program):
    name, plan, parameters = PROGRAMS[program]
    setup = load_scenario(small(), filters={name: {"start": "flat"}})
    inputs = (
        setup.filters[name],
        parameters,
        setup.experiment(),
        np.arange(4, dtype="u4"),
        np.ones(4, bool),
    )
    leaves, structure = jax.tree.flatten(inputs)
    block = jax.jit(
        lambda *leaves: jax.tree.leaves(run_block(*jax.tree.unflatten(structure, leaves), plan))
    )
    text = jax.export.export(block, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "lapack" not in text


ON_VIRTUAL_DEVICES = """
import json, jax, jaxse
from jaxse.engine.workers import LocalWorkers
from tests.support import small
jax.config.update("jax_disable_most_optimizations", True)
study = jaxse.run(small(trials=40), device="cpu")
print(json.dumps([LocalWorkers("cpu").devices == jax.devices(), study.dataset.j.values.tolist()]))
"""


@pytest.mark.parametrize("count", [2, 4])
def test_virtual_devices_give_the_same_results_as_one(count):
    environment = os.environ | {"XLA_FLAGS": f"--xla_force_host_platform_device_count={count}"}
    output = subprocess.check_output([sys.executable, "-c", ON_VIRTUAL_DEVICES], env=environment)
    used_them, j = json.loads(output)
    assert used_them
    np.testing.assert_allclose(j, jaxse.run(small(trials=40), device="cpu").dataset.j, rtol=1e-12)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
def test_an_absent_gpu_is_a_clear_error():
    with pytest.raises(jaxse.InputError, match=r"no such device.*\[cuda\]"):
        jaxse.run(small(), device="gpu")


def test_blocks_fit_the_cache_of_a_cpu_and_the_memory_of_a_gpu():
    experiment = load_scenario("ieee30").experiment()
    sizes = [
        choose_block_size(experiment, False, 10**6, Hardware(platform, gigabytes * 2**30))
        for platform, gigabytes in (("cpu", 64), ("gpu", 2), ("gpu", 16))
    ]
    assert sizes[0] <= 16 < sizes[1] == sizes[2] / 8
    with pytest.raises(jaxse.InputError, match="needs about"):
        choose_block_size(experiment, False, 1, Hardware("gpu", 2**16))


def test_importing_and_running_leave_jaxs_settings_as_they_were():
    before = dict(jax.config.values)
    with jax.enable_x64(False):
        assert jaxse.run(small()).dataset.j.dtype == np.float64
    assert dict(jax.config.values) == before
    code = "import jax; old = dict(jax.config.values); from jaxse import *; "
    code += "assert old.items() <= jax.config.values.items()"
    subprocess.run([sys.executable, "-c", code], check=True)
