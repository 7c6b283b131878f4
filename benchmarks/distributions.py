"""How the cost of `inma.pmf` and `inma.bivariate_pmf` grows with the mean of a cell.

Run it as ``python benchmarks/distributions.py``. Each row has a process of its own, so the cold
time includes compilation and the peak memory includes JAX itself. The peer inverts the pgf with
SciPy's FFT on a grid that holds all the mass. That is the quickest way to an absolute error near
1e-16, but leaves noise in place of the small probabilities, and has no derivatives.
"""

import argparse
import json
import math

import jax
import numpy as np
from measuring import in_own_process, machine, peak_mib, print_table, seconds, warm_times
from scipy import fft

import inma_jax as inma

BETA = np.array([[1.0, 0.5], [0.25, 0.75]])
LAG = (0, 1)
MEANS = {"marginal": (100, 1000, 10_000), "bivariate": (40, 400)}
# Each law with its pgf in NumPy, from the innovations' mean.
LAWS = {
    "Poisson": lambda m: (inma.Poisson(m), lambda u: np.exp(m * (u - 1))),
    "NegativeBinomial": lambda m: (inma.NegativeBinomial(m, m), lambda u: (2 - u) ** -m),
    "Binomial": lambda m: (
        inma.Binomial(n := math.ceil(2 * m), m / n),
        lambda u: (1 + m / n * (u - 1)) ** n,
    ),
}


def peer(kind, pgf, max_count):
    points = fft.next_fast_len(max_count + 1, real=True)
    steps = np.exp(-2j * np.pi * np.arange(points) / points) - 1
    half = steps[: points // 2 + 1]
    if kind == "marginal":
        values = math.prod(pgf(1 + beta * half) for beta in BETA.flat)
        return fft.irfft(values, points)[: max_count + 1]
    u, v, values = steps[:, None], half[None], 1
    for left, right in BETA:
        shared = pgf((1 + right * u) * (1 + left * v))
        values = values * pgf(1 + left * u) * pgf(1 + right * v) * shared
    return fft.irfft2(values, (points, points))[: max_count + 1, : max_count + 1]


def measure(kind, name, mean):
    jax.config.update("jax_enable_x64", True)
    law, pgf = LAWS[name](mean / BETA.sum())
    model = inma.INMA(BETA, law)
    # The variance is at most twice the mean, so this is 8 standard deviations and more.
    max_count = math.ceil(mean + 8 * math.sqrt(2 * mean)) + 20

    def ours():
        if kind == "marginal":
            return inma.pmf(model, max_count)
        return inma.bivariate_pmf(model, LAG, max_count)

    cold, peak = seconds(ours), peak_mib()
    times = warm_times({"ours": ours, "peer": lambda: peer(kind, pgf, max_count)}, rounds=3)
    gap = np.abs(ours() - peer(kind, pgf, max_count)).max()
    warm = (f"{1e3 * time:.2f}" for time in times.values())
    return [kind, name, f"{mean:,}", f"{cold:.1f}", f"{peak:.0f}", *warm, f"{gap:.0e}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the smallest means only")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.row:
        print(json.dumps(measure(*json.loads(arguments.row))))
        return
    print(machine())
    rows = (
        in_own_process(__file__, "--row", json.dumps([kind, name, mean]))
        for kind, means in MEANS.items()
        for name in LAWS
        for mean in (means[:1] if arguments.quick else means)
    )
    header = ["pmf", "innovations", "mean", "cold s", "peak MiB", "warm ms", "SciPy FFT ms"]
    print_table([*header, "largest gap"], rows, labels=2)


if __name__ == "__main__":
    main()
