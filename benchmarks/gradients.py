"""Gradients of `inma.expectation`: against the exact formulas, and their time and memory.

Run it as ``python benchmarks/gradients.py``, or name one part: ``accuracy`` or ``scale``.
"""

import argparse
import json
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from measuring import in_own_process, machine, peak_mib, print_table, seconds

import inma_jax as inma

SHAPE, RUNS, REPLICATES = (4, 5), 40, 10_000
STRONG, WEAK = [[1.0, 0.4], [0.0, 0.7]], [[0.4, 0.25], [0.125, 0.225]]
KEEP = np.linspace(0.2, 1, 20).reshape(SHAPE)
MODELS = {
    "Poisson, with a 1 and a 0": inma.INMA(STRONG, inma.Poisson(0.5)),
    "negative binomial, `Spread` with sum 1": inma.INMA(
        WEAK, inma.NegativeBinomial(1.0, 2.0), inma.Spread()
    ),
    "zero-inflated, `Nested`": inma.INMA(STRONG, inma.ZeroInflatedPoisson(1.0, 0.3), inma.Nested()),
    "compound Poisson": inma.INMA(WEAK, inma.CompoundPoisson(0.8, [0.6, 0.3, 0.1])),
    "tabulated": inma.INMA(WEAK, inma.Tabulated([0.4, 0.3, 0.2, 0.1])),
    "binomial, `Thinned`": inma.Thinned(inma.INMA(STRONG, inma.Binomial(3, 0.2)), KEEP),
}
SIZES = [((15, 15), 10_000), ((15, 15), 100_000), ((45, 50), 10_000)]


def cell_statistics(_, x):
    """Of the last cell: three moments and two probabilities."""
    cell = x[-1, -1]
    return jnp.stack([cell, cell**2, cell * x[-2, -2], cell == 0, cell == 2])


def exact(model):
    mean, variance, pmf = inma.mean(model), inma.variance(model), inma.pmf(model, 2)
    covariance, neighbour = inma.acvf(model, (1, 1)), mean
    if isinstance(model, inma.Thinned):
        neighbour = mean[-2, -2]
        mean, variance, pmf, covariance = (x[-1, -1] for x in (mean, variance, pmf, covariance))
    return jnp.stack([mean, variance + mean**2, covariance + mean * neighbour, pmf[0], pmf[2]])


def jacobian(function, model):
    return jnp.hstack([x.reshape(5, -1) for x in jax.tree.leaves(jax.jacrev(function)(model))])


@jax.jit
def estimated(key, model):
    return jacobian(
        lambda model: inma.expectation(key, model, SHAPE, cell_statistics, REPLICATES).value, model
    )


def accuracy_row(name, model):
    runs = np.array([estimated(key, model) for key in jax.random.split(jax.random.key(0), RUNS)])
    defined = ~np.isnan(runs).all(axis=0)
    runs, truth = runs[:, defined], np.asarray(jacobian(exact, model))[defined]
    error = runs.std(axis=0, ddof=1) / np.sqrt(RUNS)
    # A probe of a cell that the statistic does not read gives exactly 0 every time.
    scores = (runs.mean(axis=0) - truth) / np.maximum(error, 1e-6)
    if not np.all(np.abs(scores) < 5):
        raise SystemExit(f"{name}: a gradient is over 5 standard errors from the exact one")
    figures = np.sqrt(np.mean(scores[error > 1e-6] ** 2)), np.abs(scores).max()
    sizes = f"{np.median(error[error > 1e-6]):.3f}", f"{np.abs(truth).max():.1f}"
    return name, defined.sum(), (~defined).sum(), *(f"{x:.1f}" for x in figures), *sizes


def accuracy():
    print(
        f"\n{RUNS} runs of {REPLICATES:,} fields of {SHAPE[0]}×{SHAPE[1]}; z is in standard errors."
    )
    header = ["model", "slopes", "NaN", "rms z", "largest z", "median error", "largest slope"]
    print_table(header, (accuracy_row(*item) for item in MODELS.items()))


def rejects(key, field):
    return inma.dependence_test(key, field, "acf").p_value <= 0.05


def measure(index):
    shape, replicates = SIZES[index]
    model = inma.INMA([[1.0, 0.2], [0.2, 0.2]], inma.Poisson(2.0))

    def power(model):
        return inma.expectation(jax.random.key(0), model, shape, rejects, replicates).value

    times = []
    for function in map(jax.jit, (power, jax.grad(power))):
        first, *warm = (seconds(lambda: function(model)) for _ in range(4))  # noqa: B023
        times.append(statistics.median(warm))
    print(json.dumps([first, *times, peak_mib()]))


def scale():
    def row(index):
        (rows, columns), replicates = SIZES[index]
        first, value, gradient, memory = in_own_process(__file__, "--measure", index)
        each = f"{gradient / (rows * columns * replicates) * 1e9:.0f}"
        times = f"{first:.1f}", f"{value:.2f}", f"{gradient:.2f}"
        return f"{replicates:,} × {rows}×{columns}", *times, each, f"{memory:.0f}"

    print("\nThe power of the ACF test, and its gradient in all five parameters.")
    times = ["first gradient (s)", "value (s)", "gradient (s)", "gradient (ns a cell)"]
    print_table(["fields", *times, "peak memory (MiB)"], map(row, range(len(SIZES))))


def main():
    parts = {"accuracy": accuracy, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--measure", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure is not None:
        return measure(options.measure)
    print(machine())
    for name in [options.part] if options.part else parts:
        parts[name]()


if __name__ == "__main__":
    main()
