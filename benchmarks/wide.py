"""`Thinned` fields with wide windows beside NumPy: ``python benchmarks/wide.py [NAME ...]``.

Each row draws the grids of one bootstrap, in a process of its own, and builds its tables anew in
every call.
"""

import argparse
import json

import jax
import numpy as np
from measuring import in_own_process, machine, peak_mib, print_table, seconds, warm_times

import inma_jax as inma

REPLICATES = 999
# reach, height, scale, the innovations' mean and size (None for Poisson), shape
WORKLOADS = {
    "sparse": (8, 0.6, (2.6, 3.4), 0.05, 0.03, (65, 20)),
    "mild": (8, 0.5, (2.5, 3.2), 1.25, 5.0, (80, 16)),
    "Poisson": (8, 0.15, (1.2, 1.6), 2.0, None, (40, 25)),
    "hundreds": (8, 0.9, (4.0, 5.2), 4.0, 0.1, (19, 6)),
    "thousands": (8, 0.5, (2.4, 3.1), 50.0, 0.02, (14, 12)),
    "thousands, 49×49": (24, 0.4, (2.4, 3.1), 50.0, 0.02, (14, 12)),
}


def measure(name):
    reach, height, scale, mean, size, shape = WORKLOADS[name]
    key, rng, window = jax.random.key(0), np.random.default_rng(0), inma.ExponentialWindow(reach)
    beta, keep = window.beta(height=height, scale=scale), rng.uniform(0.2, 1, shape)
    law = inma.Poisson(mean) if size is None else inma.NegativeBinomial(mean, size)
    model = inma.Thinned(inma.INMA(beta, law, origin=window.origin), keep)
    runs = {"ours": lambda: inma.simulate(key, model, replicates=REPLICATES)}
    result = {"cold": seconds(runs["ours"]), "peak": peak_mib(), "mean": mean * float(beta.sum())}

    import peers
    from speed import IN_NUMPY

    draw = IN_NUMPY["Poisson"](mean) if size is None else IN_NUMPY["NegativeBinomial"](mean, size)
    for peer, sparse in (("NumPy", False), ("NumPy, skipping zeros", True)):
        arguments = rng, np.asarray(beta, float), draw, keep, REPLICATES, sparse
        runs[peer] = lambda arguments=arguments: peers.numpy_thinned(*arguments)
    require_same_law({peer: np.asarray(run(), float) for peer, run in runs.items()})
    return result | warm_times(runs, rounds=3)


def require_same_law(fields):
    """Compare ranks, since a few huge innovations rule the moments."""
    from scipy.stats import mannwhitneyu

    def summary(x):
        return np.stack([x.mean((1, 2)), np.diff(x, axis=1).var((1, 2))], axis=1)

    for peer, x in fields.items():
        if mannwhitneyu(summary(x), summary(fields["ours"])).pvalue.min() < 1e-6:
            raise SystemExit(f"{peer} disagrees with inma_jax")


def row(name):
    result = in_own_process(__file__, "--row", name)
    ratios = (result[peer] / result["ours"] for peer in ("NumPy", "NumPy, skipping zeros"))
    costs = f"{result['cold']:.1f}", f"{result['peak']:.0f}", f"{result['ours']:.3f}"
    return name, f"{result['mean']:.1f}", *costs, *(f"{ratio:.1f}×" for ratio in ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"rows to run: {'; '.join(WORKLOADS)}")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.row:
        print(json.dumps(measure(options.row)))
        return
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"no row is named {unknown.pop()!r}")
    print(machine())
    header = ["workload", "field mean", "cold s", "peak MiB", "warm s", "over NumPy"]
    print_table([*header, "over NumPy skipping zeros"], map(row, options.names or WORKLOADS))


if __name__ == "__main__":
    main()
