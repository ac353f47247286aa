"""The timings that Johnson and Wang publish: a scan cycle, and a step on case141."""

import jaxse
from bench.timing import print_markdown
from jaxse.engine.cpu import core_count


def milliseconds_per_step(scenario, filters, trials, **overrides):
    """What one trial on one core takes: the study's time, times the cores, over its trial-steps."""
    study = jaxse.run(scenario, filters=filters, trials=trials, overrides=overrides)
    steps = trials * (overrides["steps"] + overrides.get("warmup", 0)) / core_count()
    return {label: 1e3 * study.summary["filters"][label]["seconds"] / steps for label in filters}


def main():
    cores, johnson = core_count(), ["ckf", "isckf", "load-space"]
    on_300 = {"network.case": "ieee300", "load.amplitude": 0.005, "steps": 50}
    cycles = {
        "IEEE 30": milliseconds_per_step("johnson-ieee30", johnson, 4 * cores, steps=500),
        "IEEE 300": milliseconds_per_step("johnson-nrpg246", johnson, cores, **on_300),
    }
    rows = [[name, *(f"{50 * ms:,.1f}" for ms in times.values())] for name, times in cycles.items()]
    print_markdown(["ms per scan cycle of 50 frames, one core", *johnson], rows)

    wang = milliseconds_per_step("wang-case141", ["ekf", "ckf", "pf"], cores, steps=30, warmup=0)
    # Over many steps, so that the EKF which warms it up hardly counts.
    wang |= milliseconds_per_step("wang-case141", ["kkpf"], cores, steps=500, warmup=0)
    print_markdown(
        ["ms per step on case141, one core", *wang], [["", *(f"{ms:.2f}" for ms in wang.values())]]
    )
