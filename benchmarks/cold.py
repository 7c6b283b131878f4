"""The wait for the compiler, with empty caches: ``python benchmarks/cold.py [FOLDER]``.

FOLDER holds beall.webworms.txt, which docs/real-grids.md lists; without it, its rows are left out.
Every figure comes from a fresh process, and the unit is the time to import jax and optax.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import machine, print_table

WEBWORMS = "beall.webworms.txt"
SIMULATION = """
import json, time
import jax, optax
import inma_jax as inma

beta, simulate = [[1, 0.383], [0.383, 0.783]], inma.simulate

def draw(mean, replicates):
    return simulate(jax.random.key(0), inma.INMA(beta, inma.Poisson(mean)), (50, 50), replicates)

def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments).block_until_ready()
    return time.perf_counter() - start
"""
CONCRETE = "print(json.dumps([seconds(draw, 2.0, 1000), seconds(draw, 2.0, 700)]))"
TRACED = "print(json.dumps([seconds(jax.jit(draw, static_argnums=1), 2.0, 1000)]))"
SIMULATION_TARGETS = {
    "the first `simulate`, after the imports": 1,
    "the same with another number of replicates": 0.15,
    "the first `simulate` of a traced model": 4,
}


def fresh_python(*arguments):
    """The seconds that a process takes with nothing compiled, and what it prints."""
    kept = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        text = subprocess.check_output(
            [sys.executable, *map(str, arguments)], env=kept | {"XDG_CACHE_HOME": cache}
        )
        return time.perf_counter() - start, text


def commands(folder):
    """Each row's target, and the arguments of its `inma fit`."""
    rows = {"`inma fit yeast`, the whole command": (4, ["yeast"])}
    if folder:
        flags = [folder / WEBWORMS, "--value", "y"]
        rows["`inma fit` of the webworms with `--select`"] = 12, [*flags, "--select"]
        rows["the same with `--auto`"] = 20, [*flags, "--auto"]
    return rows


def one_round(fits):
    """The seconds of the imports, and then of each row."""
    times = [fresh_python("-c", "import jax, optax")[0]]
    for script in (CONCRETE, TRACED):
        times += json.loads(fresh_python("-c", SIMULATION + script)[1])
    return times + [fresh_python("-m", "inma_jax", "fit", *flags)[0] for flags in fits]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is their median")
    options = parser.parse_args()
    if options.folder and not (options.folder / WEBWORMS).is_file():
        parser.error(f"{options.folder} does not hold {WEBWORMS}")
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    print(machine())
    fits = commands(options.folder)
    targets = SIMULATION_TARGETS | {name: target for name, (target, _) in fits.items()}
    rounds = [one_round([flags for _, flags in fits.values()]) for _ in range(options.rounds)]
    unit, *times = map(statistics.median, zip(*rounds, strict=True))
    print(f"One unit, `import jax, optax`, is {unit:.2f} s.")
    print_table(
        ["cold", "s", "units", "target"],
        [
            (name, f"{seconds:.2f}", f"{seconds / unit:.2f}", target)
            for (name, target), seconds in zip(targets.items(), times, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
