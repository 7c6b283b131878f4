"""Regression and prediction on simulated grids: ``python benchmarks/regression.py [PART ...]``.

The parts are coverage, checks, speed and scale.
"""

import argparse
import json
import warnings

import jax
import numpy as np
from measuring import in_own_process, machine, peak_mib, print_table, seconds, warm_times

import inma_jax as inma

KEY, WINDOW = jax.random.key(0), inma.ExponentialWindow(8)
SMOOTH = {"window": WINDOW, "innovations": inma.NegativeBinomial}
EFFECT = -0.5


def strips(shape, width=5):
    """A treatment in every other strip of columns."""
    return np.indices(shape)[1] // width % 2 * 1.0


def field(mean, height=0.2, scale=(2.0, 3.0), excess=4.0, window=WINDOW):
    beta = window.beta(height=height, scale=scale)
    mean /= float(beta.sum())
    return inma.INMA(beta, inma.NegativeBinomial(mean, mean / excess), origin=window.origin)


def treated(model, shape):
    return inma.Thinned(model, np.exp(EFFECT * strips(shape)))


def coverage():
    small = inma.INMA([[1.0, 0.6], [0.3, 0.5]], inma.Poisson(2.0))
    settings = [
        ("order (1, 1), Poisson", small, (30, 40), {"method": "whittle"}, 1000),
        ("exponential window", field(4.0), (65, 20), SMOOTH, 1000),
        ("exponential window", field(4.0), (40, 60), SMOOTH, 1000),
        ("exponential window", field(10.0), (12, 20), SMOOTH, 500),
    ]

    def row(name, model, shape, options, replicates):
        x, shares = inma.simulate(KEY, treated(model, shape), shape, replicates), []
        for how in (options, {"order": (0, 0), "innovations": inma.Poisson}):
            table = inma.fit(x, covariates={"strip": strips(shape)}, **how).effect_table()
            shares.append(
                np.sum((table.lower["strip"] <= EFFECT) & (table.upper["strip"] >= EFFECT))
            )
        return name, "{}×{}".format(*shape), replicates, *(f"{n / replicates:.1%}" for n in shares)

    header = ["field", "grid", "fields", "95% interval covers", "Poisson regression's"]
    print_table(header, (row(*setting) for setting in settings), 2)


def checks(shape=(24, 20), fields=100, faulty=10):
    """How often each check rejects at 5% and at 1%, with the strips and a smooth window fitted."""
    window, rng = inma.ExponentialWindow(4), np.random.default_rng(0)
    truth, (s, t) = treated(field(5.0, scale=(1.2, 2.0), window=window), shape), np.indices(shape)

    def thinned(keep):
        model = inma.Thinned(truth.field, truth.keep * keep)
        return inma.simulate(KEY, model, shape, faulty)

    cases = {
        "none": (inma.simulate(KEY, truth, shape, fields), {}),
        "an omitted trend": (thinned(np.exp(-1.5 * s / shape[0])), {}),
        "a wrong law: Poisson": (thinned(1.0), {"innovations": inma.Poisson}),
        "a wrong law: a third more zeros": (
            thinned(1.0) * rng.binomial(1, 2 / 3, (faulty, *shape)),
            {},
        ),
        "a chessboard of 2×2 squares": (thinned(np.where((s // 2 + t // 2) % 2, 1, 0.4)), {}),
    }

    def row(name, grids, options):
        options = SMOOTH | {"window": window, "covariates": {"strip": strips(shape)}} | options
        p = np.array([
            inma.diagnose(jax.random.key(i), inma.fit(x, **options), x, 199, max_count=127).p_values
            for i, x in enumerate(np.asarray(grids))
        ]).round(3)  # fmt: skip
        p = np.column_stack([p, p.min(axis=1)])
        return name, len(p), *(f"{np.mean(c <= 0.05):.0%} / {np.mean(c <= 0.01):.0%}" for c in p.T)

    header = ["fault", "fields", "dispersion", "zeros", "correlation", "trend", "any"]
    print_table(header, (row(name, *case) for name, case in cases.items()))


def speed(shape=(65, 20), batch=200):
    from scipy_regression import fit_smooth

    lead = np.indices(shape)[0] // 13 % 2 * 1.0
    covariates = {"spray": strips(shape), "lead": lead, "both": strips(shape) * lead}
    x = np.asarray(inma.simulate(KEY, treated(field(1.4), shape), shape, batch))

    def ours(x):
        return inma.fit(x, covariates=covariates, **SMOOTH)

    def peer():
        return [fit_smooth(grid, [*covariates.values()], WINDOW.reach[0]) for grid in x[:10]]

    found = ours(x).window
    for i, (_, height, scale) in enumerate(peer()):
        if not np.allclose([height, *scale], [found["height"][i], *found["scale"][i]], rtol=0.05):
            raise SystemExit(f"SciPy disagrees with inma_jax on grid {i}")
    compiled = jax.jit(ours)
    runs = {
        "SciPy": peer,
        "one call a grid": lambda: [ours(grid) for grid in x[:10]],
        "one call a grid, under `jit`": lambda: [compiled(grid) for grid in x[:10]],
        f"a batch of {batch}": lambda: ours(x),
    }
    times = {n: t / (batch if "batch" in n else 10) for n, t in warm_times(runs, rounds=5).items()}
    rows = ((n, f"{1e3 * t:.2f}", f"{times['SciPy'] / t:.1f}×") for n, t in times.items())
    print_table(["fit", "ms a grid", "speed over SciPy"], rows)


def at_scale(side):
    shape, rng = (side, side), np.random.default_rng(0)
    truth = np.asarray(inma.simulate(KEY, treated(field(4.0), shape), shape), float)
    x = np.where(rng.random(shape) < 0.2, np.nan, truth)

    def fit():
        return inma.fit(x, covariates={"strip": strips(shape)}, **SMOOTH)

    fitted = fit()
    result, hidden = inma.predict(fitted, x, 0.9), np.isnan(x)
    covered = np.mean(((result.lower <= truth) & (truth <= result.upper))[hidden])
    times = [min(seconds(run) for _ in range(2)) for run in (fit, lambda: inma.predict(fitted, x))]
    return [*times, peak_mib(), float(covered)]


def scale():
    def row(side):
        fit, predict, peak, covered = in_own_process(__file__, "--side", side)
        times = (f"{t:.2f}" for t in (fit, predict, fit + predict))
        return f"{side:,}×{side:,}", *times, f"{peak:,.0f}", f"{covered:.1%}"

    header = [
        "grid, 20% missing",
        "fit s",
        "predict s",
        "both s",
        "peak MiB",
        "90% intervals cover",
    ]
    print_table(header, map(row, (316, 1000)))


def main():
    parts = {part.__name__: part for part in (coverage, checks, speed, scale)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--side", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is named {unknown.pop()!r}")
    warnings.simplefilter("ignore", inma.FitWarning)
    if options.side:
        print(json.dumps(at_scale(options.side)))
        return
    print(machine())
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
