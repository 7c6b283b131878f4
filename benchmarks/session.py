"""Memory maps and memory in a long session: grids of many shapes, in one process.

    python benchmarks/session.py [SHAPES] [--budget EQUATIONS]

Each grid goes through `fit`, `predict` and `diagnose` with their default settings, except that a
smooth window is checked with few refits, which would otherwise take nearly all the time. Counting
memory maps needs Linux. With a small budget, a few shapes show where the figures level off.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from measuring import machine, peak_mib

import inma_jax as inma
from inma_jax._core import compilation

MAPS = Path("/proc/self/maps")


def grids(count):
    """Counts with missing cells, each with the options of its fit."""
    random = np.random.default_rng(0)
    side = 30 + int(count**0.5)
    shapes = random.permutation(list(itertools.product(range(10, side), repeat=2)))[:count]
    for index, (rows, columns) in enumerate(shapes):
        shocks = random.poisson(2.0, (rows + 1, columns + 1))
        x = (shocks[1:, 1:] + random.binomial(shocks[:-1, 1:] + shocks[1:, :-1], 0.4)).astype(float)
        x.flat[random.choice(x.size, 1 + index % 7, replace=False)] = np.nan
        options = {}
        if index % 4 == 1:
            options["covariates"] = {"lead": random.normal(size=x.shape)}
        if index % 6 == 3 or index % 12 == 5:
            options["window"] = inma.ExponentialWindow(4)
        yield x, options


def maps():
    return MAPS.read_bytes().count(b"\n") if MAPS.exists() else 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shapes", type=int, nargs="?", default=100)
    parser.add_argument("--budget", type=int, default=compilation.BUDGET)
    arguments = parser.parse_args()
    count, compilation.BUDGET = arguments.shapes, arguments.budget
    print(machine())
    warnings.simplefilter("ignore", UserWarning)
    start, most = time.perf_counter(), 0

    def on_compiled(event, seconds, **_):  # The peak comes before older programs are let go.
        nonlocal most
        if event.endswith("backend_compile_duration"):
            most = max(most, maps())

    jax.monitoring.register_event_duration_secs_listener(on_compiled)
    for index, (x, options) in enumerate(grids(count), 1):
        fit = inma.fit(x, **options)
        few = {"replicates": 199} if "window" in options else {}
        jax.block_until_ready(inma.predict(fit, x))
        jax.block_until_ready(inma.diagnose(jax.random.key(0), fit, x, **few))
        most = max(most, maps())
        print(
            f"{index:4} {x.shape!s:9} {' '.join(options):18} {maps():7,} maps, "
            f"peak {peak_mib():6,.0f} MiB, {time.perf_counter() - start:5.0f} s",
            flush=True,
        )
    print(
        f"{count} shapes: at most {most:,} memory maps and {peak_mib() / 1024:.2f} GiB, "
        f"in {(time.perf_counter() - start) / 60:.1f} minutes"
    )


if __name__ == "__main__":
    main()
