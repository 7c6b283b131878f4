"""Timing, memory and tables for the benchmarks."""

import itertools
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def warm_times(functions, rounds):
    """The median time of each. They take turns, so that all meet the same load."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            spent = 0.0
            for _ in range(7):  # A quick one repeats, as its single times are the noisiest.
                times[name].append(seconds(function))
                if (spent := spent + times[name][-1]) > 0.15:
                    break
    return {name: statistics.median(values) for name, values in times.items()}


def peak_mib():
    """The most memory held so far: the process's, or on an accelerator the device's."""
    if on_device := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return on_device / 2**20
    if sys.platform == "linux":  # There, getrusage starts from the peak of the parent process.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def in_own_process(script, *arguments):
    """The JSON that the script prints last. A process of its own makes its first call cold."""
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, text=True).splitlines()[-1])


def machine():
    code = "import jax; print(jax.local_device_count(), '×', jax.devices()[0].device_kind)"
    devices = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    return (
        f"Device: {devices}, {platform.machine()}, {os.cpu_count()} cores. "
        f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}."
    )


def print_table(header, rows, labels=1):
    """As Markdown, with the first `labels` columns on the left."""
    rule = ["---"] * labels + ["--:"] * (len(header) - labels)
    for row in itertools.chain([[], header, rule], rows):
        print(f"| {' | '.join(map(str, row))} |" if row else "", flush=True)
