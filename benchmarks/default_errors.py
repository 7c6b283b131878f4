"""The default errors, on counts that the model did not draw.

    python benchmarks/default_errors.py [FOLDER]

FOLDER holds the files that docs/real-grids.md lists. Without it, the real grids are left out.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import real_grids
from measuring import machine, print_table

import inma_jax as inma

TRIALS, FIELDS = 4000, 400
SHAPES = [(3, 6), (4, 6), (6, 8), (12, 12)]
LAWS = {
    "negative binomial, mean 10, size 1": lambda rng, n: rng.negative_binomial(1, 1 / 11, n),
    "log-normal Poisson, log mean 2 ± 0.7": lambda rng, n: rng.poisson(rng.lognormal(2, 0.7, n)),
    "Poisson(8) with 30% more zeros": lambda rng, n: rng.poisson(8, n) * (rng.random(n) > 0.3),
    "binomial(12, 0.7)": lambda rng, n: rng.binomial(12, 0.7, n),
    "negative binomial, mean 1, size 1": lambda rng, n: rng.negative_binomial(1, 0.5, n),
}


def false_positives(rng, x, **options):
    """The share significant at 5%, and the median error over quasi-Poisson's.

    In each grid, a random half of the observed plots gets a treatment that does nothing.
    """
    seen = ~np.isnan(x)
    ranks = np.where(seen, rng.random(x.shape), 2).reshape(len(x), -1).argsort().argsort()
    treated = ranks.reshape(x.shape) < seen.sum(axis=(1, 2), keepdims=True) // 2
    table = inma.fit(x, covariates={"treated": treated}, **options).effect_table()
    p, errors = table.p_value["treated"], table.standard_error["treated"]
    worked = np.isfinite(p)
    ratios = errors[worked] / quasi_poisson_error(x[worked], treated[worked])
    return np.mean(p[worked] < 0.05), np.median(ratios)


def quasi_poisson_error(x, treated):
    groups = [np.where(group, x, np.nan).reshape(len(x), -1) for group in (treated, ~treated)]
    squares = sum(
        np.nanvar(g, axis=1) / np.nanmean(g, axis=1) * np.isfinite(g).sum(1) for g in groups
    )
    dispersion = squares / (np.isfinite(x).sum(axis=(1, 2)) - 2)
    return np.sqrt(dispersion * sum(1 / np.nansum(g, axis=1) for g in groups))


def simulated(rng):
    def row(name, law):
        found = [false_positives(rng, law(rng, (TRIALS, *shape)) * 1.0) for shape in SHAPES]
        x = law(rng, (TRIALS, *SHAPES[-1])) * 1.0
        glm = false_positives(rng, x, order=(0, 0), innovations=inma.Poisson)[0]
        ratios = [ratio for _, ratio in found]
        shares = (f"{share:.1%}" for share in (*(share for share, _ in found), glm))
        return name, *shares, f"{min(ratios):.2f} to {max(ratios):.2f}"

    header = ["counts", *(f"{a * b} plots" for a, b in SHAPES), "`glm`, 144 plots"]
    print_table([*header, "error over quasi-Poisson's"], (row(*law) for law in LAWS.items()))


def patches(rng, x, shape):
    """Random parts of a grid that have no gap and some counts."""
    parts = np.lib.stride_tricks.sliding_window_view(x, shape).reshape(-1, *shape)
    parts = parts[np.isfinite(parts).all(axis=(1, 2)) & (np.mean(parts > 0, axis=(1, 2)) > 0.25)]
    return parts[rng.integers(len(parts), size=TRIALS)] if len(parts) else None


def real(rng, folder):
    def row(name):
        x = real_grids.read(folder, name)[0]
        parts = [patches(rng, x, shape) for shape in SHAPES[:2]]
        whole = np.broadcast_to(x, (TRIALS // 2, *x.shape))
        shares = ["" if part is None else f"{false_positives(rng, part)[0]:.1%}" for part in parts]
        glm = false_positives(rng, whole, order=(0, 0), innovations=inma.Poisson)[0]
        return name, *shares, f"{false_positives(rng, whole)[0]:.1%}", f"{glm:.1%}"

    header = ["grid", "parts of 18 plots", "of 24", "whole", "`glm`, whole"]
    print_table(header, map(row, real_grids.GRIDS))


def half_field(rng):
    cells = np.indices((30, 30)).reshape(2, -1).T
    distances, half = np.linalg.norm(cells[:, None] - cells, axis=2), np.indices((30, 30))[1] >= 15
    smooth = {"window": inma.ExponentialWindow(8)}
    settings = {}, smooth, smooth | {"innovations": inma.NegativeBinomial}

    def figures(x, options):
        fits = jax.device_get(inma.fit(x, covariates={"half": half}, **options))
        worked = np.flatnonzero(fits.status <= inma.Status.CONSTRAINED)
        tables = [jax.tree.map(lambda leaf, n=n: leaf[n], fits).effect_table() for n in worked]
        holds, warns = np.transpose([(t.p_value["half"] > 0.05, bool(t.warnings)) for t in tables])
        return " / ".join(f"{np.mean(share):.0%}" for share in (holds, warns, holds | warns))

    def row(reach):
        root = np.linalg.cholesky(np.exp(-distances / reach) if reach else np.eye(len(cells)))
        logs = 0.7 * rng.normal(size=(FIELDS, len(cells))) @ root.T
        x = rng.poisson(5 * np.exp(logs)).reshape(FIELDS, 30, 30)
        return reach, *(figures(x, options) for options in settings)

    header = ["range", "default", "`ExponentialWindow(8)`", "with `NegativeBinomial`"]
    print_table(header, map(row, (0, 1, 2, 4, 8, 20)))


def main():
    warnings.simplefilter("ignore", inma.FitWarning)
    print(machine())
    simulated(np.random.default_rng(0))
    half_field(np.random.default_rng(1))
    for folder in sys.argv[1:2]:
        real(np.random.default_rng(2), Path(folder))


if __name__ == "__main__":
    main()
