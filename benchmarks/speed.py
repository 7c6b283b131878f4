"""Simulation and fitting beside their peers: ``python benchmarks/speed.py [NAME ...]``.

Each row runs in a process of its own, on whatever device JAX finds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from measuring import in_own_process, machine, peak_mib, print_table, seconds, warm_times

import inma_jax as inma

SHAPE = (50, 50)
ORDER_1 = np.array([[1, 0.383], [0.383, 0.783]])
ORDER_3 = np.array(
    [
        [1, 0.412, 0.032, 0.024],
        [0.412, 0.809, 0.235, 0.11],
        [0.032, 0.235, 0.184, 0.159],
        [0.024, 0.11, 0.159, 0.188],
    ]
)
WIDE = np.array([[0.2, 0.5, 0.1], [0.3, 1, 0.6], [0.1, 0.4, 0.2]])
IN_NUMPY = {
    "Poisson": lambda mean: lambda rng, n: rng.poisson(mean, n),
    "NegativeBinomial": lambda m, k: lambda rng, n: rng.negative_binomial(k, k / (k + m), n),
    "Binomial": lambda trials, p: lambda rng, n: rng.binomial(trials, p, n),
    "ZeroInflatedPoisson": lambda m, p: lambda rng, n: rng.poisson(m, n) * (rng.random(n) >= p),
}
# beta, law and parameters, coupling, replicates
WORKLOADS = {
    "A": (ORDER_1, ("Poisson", 2), "Independence", 1000),
    "B": (ORDER_3, ("Poisson", 1.2), "Independence", 400),
    "C": (ORDER_1, ("Poisson", 100), "Independence", 400),
    "A, 10 times the fields": (ORDER_1, ("Poisson", 2), "Independence", 10_000),
    "mean 0.2": (ORDER_1, ("Poisson", 0.2), "Independence", 1000),
    "3×3 window, mean 10": (WIDE, ("Poisson", 10), "Independence", 400),
    "negative binomial (10, 2)": (ORDER_1, ("NegativeBinomial", 10, 2), "Independence", 1000),
    "binomial (8, 0.5)": (ORDER_1, ("Binomial", 8, 0.5), "Independence", 1000),
    "zero-inflated (5, 0.4)": (ORDER_1, ("ZeroInflatedPoisson", 5, 0.4), "Independence", 1000),
    "spread": (ORDER_1 / 2.6, ("NegativeBinomial", 5, 2), "Spread", 1000),
    "nested": (WIDE, ("Poisson", 2), "Nested", 400),
    "3×3 window, mean 0.2": (WIDE, ("Poisson", 0.2), "Independence", 1000),
    "3×3 window, mean 2": (WIDE, ("Poisson", 2), "Independence", 400),
    "A inside jit": (ORDER_1, ("Poisson", 2), "Independence", 1000),
    "vmap over 100 means": (ORDER_1, ("Poisson", None), "Independence", 1000),
    "mean 10,000": (ORDER_1, ("Poisson", 1e4), "Independence", 400),
    "mean 1,000,000": (ORDER_1, ("Poisson", 1e6), "Independence", 400),
    "heavy tail (10, 0.05)": (ORDER_1, ("NegativeBinomial", 10, 0.05), "Independence", 400),
    "beyond tables (1e6, 0.5)": (ORDER_1, ("NegativeBinomial", 1e6, 0.5), "Independence", 50),
}
FEW = 40  # Fields for jax.random, which is too slow for more, and no faster a cell with them.
SWEPT_MEANS = np.linspace(0.1, 10, 100)


def simulation(name):
    beta, (law, *parameters), thinning, replicates = WORKLOADS[name]
    key, rng, cells = jax.random.key(0), np.random.default_rng(0), replicates * np.prod(SHAPE)
    swept = parameters == [None]
    each = replicates // len(SWEPT_MEANS) if swept else replicates

    def build(*parameters):
        return inma.INMA(beta, getattr(inma, law)(*parameters), getattr(inma, thinning)())

    def draw(key, *parameters):
        return inma.simulate(key, build(*parameters), SHAPE, each)

    if swept:
        draw, arguments = jax.jit(jax.vmap(draw)), (jax.random.split(key, 100), SWEPT_MEANS)
    else:
        draw, arguments = jax.jit(draw) if "jit" in name else draw, (key, *map(float, parameters))
    runs = {"ours": lambda: draw(*arguments)}
    result = {"cold": seconds(runs["ours"]), "peak": peak_mib()}

    import peers

    sets = [[mean] for mean in SWEPT_MEANS] if swept else [parameters]
    runs["NumPy"] = lambda: [
        peers.numpy_fields(rng, beta, IN_NUMPY[law](*p), thinning, SHAPE, each) for p in sets
    ]
    if name in ("A", "B", "C"):
        mean, fixed_beta = float(*parameters), tuple(map(tuple, beta))
        runs["Numba"] = lambda: peers.numba_fields(beta, mean, *SHAPE, replicates)
        runs["jax.random"] = lambda: peers.plain_jax_fields(key, fixed_beta, mean, SHAPE, FEW)
    require_same_law({peer: run() for peer, run in runs.items()})
    times = warm_times(runs, rounds=2 if cells > 10**7 else 5)
    if "jax.random" in times:
        times["jax.random"] *= replicates / FEW
    return result | {"ns": {peer: 1e9 * time / cells for peer, time in times.items()}}


def require_same_law(fields):
    """A peer that drew something else would make its ratio meaningless."""

    def summary(x):
        x = np.asarray(x, float).reshape(-1, *SHAPE)
        return np.stack([x.mean((1, 2)), np.diff(x, axis=1).var((1, 2))], axis=1)

    ours = summary(fields["ours"])
    for peer, x in fields.items():
        theirs = summary(x)
        gaps = theirs - ours[: len(theirs)]
        if np.any(abs(gaps.mean(axis=0)) > 5 * gaps.std(axis=0) / np.sqrt(len(gaps))):
            raise SystemExit(f"{peer} disagrees with inma_jax")


def yule_walker():
    model = inma.INMA(ORDER_1, inma.Poisson(2.0))
    fields = inma.simulate(jax.random.key(0), model, (20, 20), 10_000)
    result = {"cold": seconds(lambda: inma.fit(fields)), "peak": peak_mib()}

    import peers

    solved = []
    runs = {
        "ours": lambda: inma.fit(fields),
        "peer": lambda: solved.append(peers.scipy_fits(np.asarray(fields))[2] < 1e-5),
    }
    times = warm_times(runs, rounds=2)
    share = np.mean(np.asarray(inma.fit(fields).status)[solved[0]] == inma.Status.CONVERGED)
    return result | times | {"note": f"SciPy loop; we solve {share:.2%} of what it solves"}


def bootstrap():
    key, fit = jax.random.key(0), inma.fit(inma.datasets.yeast()[::-1])
    runs = {"ours": lambda: inma.bootstrap(key, fit, 2000)}
    result = {"cold": seconds(runs["ours"]), "peak": peak_mib()}

    import peers

    def loop():
        law = IN_NUMPY["Poisson"](float(fit.model.innovations.mean))
        beta, rng = np.asarray(fit.model.beta, float), np.random.default_rng(0)
        fields = peers.numpy_fields(rng, beta, law, "Independence", (20, 20), 2000)
        estimates = np.column_stack(peers.scipy_fits(fields)[:2])
        return estimates.std(axis=0), np.quantile(estimates, [0.025, 0.975], axis=0)

    return result | warm_times(runs | {"peer": loop}, 3) | {"note": "NumPy and a SciPy loop"}


def command():
    with tempfile.TemporaryDirectory() as cache:
        options = {"env": os.environ | {"XDG_CACHE_HOME": cache}, "stdout": subprocess.DEVNULL}

        def python(*arguments):
            return lambda: subprocess.check_call([sys.executable, *arguments], **options)

        runs = {
            "ours": python("-m", "inma_jax", "fit", "yeast"),
            "peer": python("-c", "import jax, optax"),
        }
        cold = seconds(runs["ours"])
        return {"cold": cold, "note": "`import jax, optax`"} | warm_times(runs, rounds=5)


def streamed():
    model, key = inma.INMA(ORDER_1, inma.Poisson(2.0)), jax.random.key(0)
    time = seconds(lambda: inma.monte_carlo(key, model, SHAPE, lambda _, x: x.max(), 400_000))
    return {"cold": time, "peak": peak_mib()}


def tiled():
    model, key = inma.INMA(ORDER_1, inma.Poisson(2.0)), jax.random.key(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "field.npy"
        time = seconds(lambda: inma.simulate_to_file(key, model, (30_000, 30_000), path))
    return {"cold": time, "peak": peak_mib()}


JOBS = {
    "Yule–Walker, 10,000 fields of 20×20": yule_walker,
    "bootstrap of the yeast, 2,000 refits": bootstrap,
    "inma fit yeast": command,
    "monte_carlo, 1e9 cells": streamed,
    "one field of 30,000×30,000 to a file": tiled,
}


def simulation_row(name, result):
    ns = result["ns"]
    ratios = (ratio(ns.get(peer), ns["ours"]) for peer in ("NumPy", "Numba", "jax.random"))
    first = f"{result['cold']:.1f}", f"{result['peak']:.0f}"
    return name, *first, f"{ns['ours']:.1f}", *ratios


def job_row(name, result):
    def show(field, form):
        return format(result[field], form) if field in result else ""

    speed = ratio(result.get("peer"), result.get("ours"))
    return (
        name,
        result.get("note", ""),
        show("cold", ".1f"),
        show("peak", ".0f"),
        show("ours", ".3f"),
        speed,
    )


def ratio(peer, ours):
    return "" if peer is None else f"{peer / ours:.{0 if peer > 9.5 * ours else 2}f}×"


def draw_plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 1 + 0.27 * len(results)), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="nanoseconds a cell, warm (less is faster)")
    styles = {
        "ours": ("o", "#0072B2"),
        "NumPy": ("s", "#D55E00"),
        "Numba": ("^", "#009E73"),
        "jax.random": ("D", "#CC79A7"),
    }
    for peer, (marker, colour) in styles.items():
        times = [result["ns"].get(peer, np.nan) for result in results.values()]
        label = "inma_jax" if peer == "ours" else peer
        ax.plot(times, list(results), marker, color=colour, label=label)
    ax.invert_yaxis()
    ax.grid(color="0.92")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="rows to run, by name or a word of it")
    parser.add_argument("--plot", help="a picture of the simulation rows")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.row:
        print(json.dumps(JOBS[options.row]() if options.row in JOBS else simulation(options.row)))
        return

    def measured(rows):
        def wanted(row):
            return any(n == row or (len(n) > 1 and n in row) for n in options.names or [row])

        return {row: in_own_process(__file__, "--row", row) for row in rows if wanted(row)}

    print(machine())
    if results := measured(WORKLOADS):
        header = ["workload", "cold s", "peak MiB", "warm ns a cell"]
        header += ["over NumPy", "over Numba", "over jax.random"]
        print_table(header, [simulation_row(*item) for item in results.items()])
        if options.plot:
            draw_plot(results, options.plot)
    if results := measured(JOBS):
        header = ["job", "peer", "cold s", "peak MiB", "warm s", "over the peer"]
        print_table(header, [job_row(*item) for item in results.items()], labels=2)


if __name__ == "__main__":
    main()
