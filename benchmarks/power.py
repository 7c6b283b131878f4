"""A power study by `inma.power` and by vectorised NumPy, timed warm in the same run.

Run it as ``python benchmarks/power.py``. Both sides draw the fields, break the ties once, count the
ordinal types once for all four ordinal tests, and add the ACF test.
"""

import argparse
import statistics
import time

import jax
import numpy as np
from measuring import machine

import inma_jax as inma

BETA = np.array([[1.0, 0.383], [0.383, 0.783]])
MEAN, SIDE, LEVEL = 2.0, 21, 0.05
TESTS = ("tau_hat", "kappa_hat", "tau_tilde", "kappa_tilde", "acf")
NUMPY_CHUNK = 250  # Fields at a time: few enough to stay in the cache.


def with_inma(seed, replicates):
    model = inma.INMA(BETA, inma.Poisson(MEAN))
    result = inma.power(
        jax.random.key(seed), model, (SIDE, SIDE), TESTS, replicates, LEVEL, progress=False
    )
    return np.asarray(result.power)


def with_numpy(seed, replicates):
    rng = np.random.default_rng(seed)
    critical = statistics.NormalDist().inv_cdf(1 - LEVEL / 2)
    rejections = np.zeros(len(TESTS))
    for first in range(0, replicates, NUMPY_CHUNK):
        fields = numpy_fields(rng, min(NUMPY_CHUNK, replicates - first))
        scores = np.stack([*ordinal_scores(rng, fields), acf_score(fields)])
        rejections += np.count_nonzero(np.abs(scores) >= critical, axis=1)
    return rejections / replicates


def numpy_fields(rng, count):
    innovations = rng.poisson(MEAN, (count, SIDE + 1, SIDE + 1))
    fields = np.zeros((count, SIDE, SIDE), innovations.dtype)
    for (i, j), beta in np.ndenumerate(BETA):
        source = innovations[:, 1 - i : SIDE + 1 - i, 1 - j : SIDE + 1 - j]
        fields += source if beta == 1 else rng.binomial(source, beta)
    return fields


def ordinal_scores(rng, fields):
    x = fields + rng.random(fields.shape)
    across, down = x[:, :, :-1] < x[:, :, 1:], x[:, :-1] < x[:, 1:]
    first, second = across[:, :-1] != across[:, 1:], down[:, :, :-1] != down[:, :, 1:]
    blocks, f = (SIDE - 1) ** 2, 1 - 1 / (SIDE - 1)
    p2 = np.count_nonzero(first ^ second, axis=(1, 2)) / blocks
    p3 = np.count_nonzero(first & second, axis=(1, 2)) / blocks
    p1 = 1 - p2 - p3
    contrasts = p1 - 1 / 3, p2 - p3, p3 - 1 / 3, p1 - p2
    variances = 2 / 9 + f / 45, 2 / 3 + f / 9, 2 / 9 + 2 * f / 45, 2 / 3 + 2 * f / 45
    return [c * np.sqrt(blocks / v) for c, v in zip(contrasts, variances, strict=True)]


def acf_score(fields):
    z = fields - fields.mean(axis=(1, 2), keepdims=True)
    acf = np.einsum("rst,rst->r", z[:, 1:, 1:], z[:, :-1, :-1]) / np.einsum("rst,rst->r", z, z)
    cells, pairs = SIDE**2, (SIDE - 1) ** 2
    return (acf + pairs / (cells * (cells - 1))) * cells / np.sqrt(pairs)


def timed(study, seed, replicates):
    start = time.perf_counter()
    rates = study(seed, replicates)
    return time.perf_counter() - start, rates


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    replicates, studies = options.replicates, {"inma.power": with_inma, "NumPy": with_numpy}
    print(machine(), f"{replicates:,} fields of {SIDE}×{SIDE}; median of {options.repeats}.")
    cold = {name: timed(study, 0, replicates)[0] for name, study in studies.items()}
    runs = {name: [] for name in studies}
    for seed in range(1, options.repeats + 1):  # In turns, so that both meet the same load.
        for name, study in studies.items():
            runs[name].append(timed(study, seed, replicates))
    warm = {name: statistics.median(seconds for seconds, _ in runs[name]) for name in studies}
    rates = {name: np.mean([rate for _, rate in runs[name]], axis=0) for name in studies}

    print(f"{'':12}{'first (s)':>10}{'warm (s)':>10}", *(f"{test:>11}" for test in TESTS))
    for name in studies:
        print(
            f"{name:12}{cold[name]:10.3f}{warm[name]:10.4f}", *(f"{r:11.4f}" for r in rates[name])
        )
    print(f"inma.power is {warm['NumPy'] / warm['inma.power']:.1f} times as fast, warm")

    ours, theirs = rates.values()
    pooled = (ours + theirs) / 2
    error = np.sqrt(2 * pooled * (1 - pooled) / (replicates * options.repeats))
    if np.any(np.abs(ours - theirs) > 5 * error):
        raise SystemExit("the two studies disagree by more than 5 standard errors")


if __name__ == "__main__":
    main()
