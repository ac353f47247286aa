"""Whole commands as a user waits for them, and how time and memory grow with the trials."""

import json
import os
import subprocess
import sys
import time

from bench.timing import print_markdown


def command(text):
    """Seconds, peak megabytes and standard output of one `jaxse` process."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "jaxse", *text.split()], stdout=subprocess.PIPE
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, text
    return time.perf_counter() - began, usage.ru_maxrss / 1024, output


def main():
    rows = []
    for text in ("--help", "run ieee30 --trials 100", "tune ieee30 --filter ekf --method search"):
        first, again = command(text), command(text)
        rows.append([f"`jaxse {text}`", f"{first[0]:.1f}", f"{again[0]:.1f}"])
    print_markdown(["command", "first time [s]", "again [s]"], rows)

    rows = []
    for trials in (100_000, 1_000_000):
        _, memory, output = command(
            f"run ieee30 --filters ekf --covariance shared --trials {trials} --json"
        )
        seconds = json.loads(output)["filters"]["ekf"]["seconds"]
        rows.append([f"{trials:,}", f"{seconds:.1f}", f"{memory:,.0f}"])
    print_markdown(["shared-covariance trials on IEEE 30", "seconds", "peak memory [MB]"], rows)
