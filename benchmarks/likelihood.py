"""Error, coverage, time and scaling of the likelihood: ``python benchmarks/likelihood.py``."""

import argparse
import functools
import json
import warnings

import jax
import numpy as np
from measuring import in_own_process, machine, peak_mib, print_table, seconds

import inma_jax as inma

KEY, SIDE, CHAINS = jax.random.key(0), 50, 16
STRONG, MIDDLING = [[1, 0.383], [0.383, 0.783]], [[1, 0.6], [0.3, 0.5]]
MODELS = {
    "strong-2": (STRONG, inma.Poisson(2.0), (0, 0)),
    "middling-0.3": (MIDDLING, inma.Poisson(0.3), (0, 0)),
    "strong-0.3": (STRONG, inma.Poisson(0.3), (0, 0)),
    "middling-0.1": (MIDDLING, inma.Poisson(0.1), (0, 0)),
    "negative-binomial": (MIDDLING, inma.NegativeBinomial(1.0, 0.5), (0, 0)),
    "corner-3x3": ([[1, 0.5, 0.2], [0.4, 0.3, 0.15], [0.25, 0.1, 0.35]], inma.Poisson(0.3), (0, 0)),
    "centred-3x3": ([[0.1, 0.2, 0.1], [0.15, 1, 0.6], [0.3, 0.5, 0.4]], inma.Poisson(0.3), (1, 1)),
}


def model_of(name):
    beta, law, origin = MODELS[name]
    return inma.INMA(beta, law, origin=origin)


def fields(model, count, side=SIDE):
    return np.asarray(inma.simulate(jax.random.key(1), model, (side, side), count))


def fitted(model, x, method="likelihood"):
    law = type(model.innovations)
    return inma.fit(x, model.order, method=method, innovations=law, origin=model.origin, key=KEY)


@functools.cache
def study(name, count):
    """The model, which coefficients are free, and each method's fits of the same fields."""
    model = model_of(name)
    x = fields(model, count)
    fits = {method: fitted(model, x, method) for method in ("yule_walker", "whittle", "likelihood")}
    return model, np.asarray(model.beta) != 1, fits


def studies(options):
    for name in options.models:
        count = options.fields if model_of(name).order == (1, 1) else options.large_fields
        yield name, count, *study(name, count)


def errors(options):
    for name, count, model, free, fits in studies(options):
        # A method that cannot tell a window from its half turn is given the better of the two.
        squares = {}
        for method, fit in fits.items():
            beta = np.asarray(fit.model.beta)
            twins = [beta] + [beta[:, ::-1, ::-1]] * (method != "likelihood" and all(model.origin))
            squares[method] = np.min([np.mean((b - model.beta)[:, free] ** 2, 1) for b in twins], 0)
        best, own = fits["likelihood"], squares["likelihood"]
        bound = np.sqrt(np.mean(np.asarray(best.standard_error.beta)[:, free] ** 2))
        figures = [f"{np.sqrt(np.mean(each)):.3f}" for each in (*squares.values(), bound**2)]
        yield name, count, *figures, *(ratio(own, squares[m]) for m in ("yule_walker", "whittle"))


def ratio(own, other):
    """Of the root mean squares, with its standard error by the delta method."""
    value = np.sqrt(own.mean() / other.mean())
    error = value / 2 * np.std(own / own.mean() - other / other.mean()) / np.sqrt(len(own))
    return f"{value:.2f} ± {error:.2f}"


def coverage(options):
    for name, count, model, free, fits in studies(options):
        fit, truth, mean = fits["likelihood"], np.asarray(model.beta), model.innovations.mean
        lower, upper = fit.intervals()
        covered = np.asarray((lower.beta <= truth) & (truth <= upper.beta))[:, free]
        of_mean = np.mean((lower.innovations.mean <= mean) & (mean <= upper.innovations.mean))
        noise = np.asarray(fit.monte_carlo_error.beta / fit.standard_error.beta)[:, free]
        unsettled = np.sum(np.asarray(fit.status) > inma.Status.CONSTRAINED)
        shares = f"{covered.mean():.1%}", f"{of_mean:.0%}"
        yield name, count, *shares, f"{noise.mean():.2f}", f"{noise.max():.2f}", unsettled


def half_turns(options):
    for name, count, model, _, fits in studies(options):
        fit = fits["likelihood"]
        beta, gap = np.asarray(fit.model.beta), np.asarray(fit.over_half_turn.value)
        own, turned = (np.sum((b - model.beta) ** 2, (1, 2)) for b in (beta, beta[:, ::-1, ::-1]))
        for_truth = np.where(own <= turned, gap, -gap)
        yield name, count, f"{np.mean(for_truth > 0):.0%}", f"{np.median(for_truth):.1f}"


def timing(options):
    """Numba runs the chain for as many sweeps as each fit took, on the first tenth of the grids."""
    from numba_chain import chains_for

    model = model_of("middling-0.3")
    x, run, fits = fields(model, options.batch), chains_for(*model.window), []
    first = seconds(lambda: fitted(model, x[:2]))
    own = seconds(lambda: fits.append(fitted(model, x)) or fits) / len(x)
    fit, part = jax.device_get(fits[0]), max(len(x) // 10, 1)
    beta, mean, sweeps = fit.model.beta, fit.model.innovations.mean, np.asarray(fit.sweeps)
    run(x[:1], beta[:1], mean[:1], np.full_like(sweeps[:1], 4), 1)
    scores = []
    peer = seconds(lambda: scores.append(run(x[:part], beta, mean, sweeps, CHAINS)))
    peer *= sweeps.mean() / sweeps[:part].sum()
    # Numba's score must vanish at the estimate, or the two are not the same chain.
    gaps = scores[0].mean(axis=1)[:, 1:4] * fit.standard_error.beta.reshape(-1, 4)[:part, 1:]
    assert np.sqrt(np.mean(gaps**2)) < 1, gaps
    figures = f"{first:.0f}", f"{own:.2f}", f"{peer:.2f}", f"{peer / own:.1f}×"
    yield len(x), f"{sweeps.mean():.0f}", *figures


def scaling(_):
    for side in (SIDE, round(SIDE * 10**0.5)):
        time, sweeps, memory = in_own_process(__file__, "--one", side)
        each = 1e9 * time / (sweeps * CHAINS * side**2)
        yield f"{side}×{side}", f"{time:.1f}", sweeps, f"{each:.0f}", f"{memory:.1f}"


def one_size(side):
    """The warm time, the sweeps, and the MiB that the compiled fit holds."""
    model = model_of("middling-0.3")
    x, fits = fields(model, 1, side)[0], []
    compiled = jax.jit(lambda x: fitted(model, x)).lower(x).compile()
    time = seconds(lambda: fits.append(compiled(x)) or fits)
    memory = compiled.memory_analysis()
    held = peak_mib() if memory is None else memory.temp_size_in_bytes / 2**20
    print(json.dumps([time, int(fits[0].sweeps), held]))


SETTING = ["model", "fields"]
PARTS = {
    "errors": (
        errors,
        [*SETTING, "Yule–Walker", "Whittle", "likelihood", "its standard error"],
        ["over Yule–Walker", "over Whittle"],
    ),
    "coverage": (
        coverage,
        [*SETTING, "β covered", "mean covered"],
        ["Monte Carlo error / standard error", "at most", "unsettled"],
    ),
    "half-turns": (half_turns, SETTING, ["true window wins", "median log ratio"]),
    "timing": (timing, ["batch", "sweeps", "first call, s"], ["s a fit", "Numba", "speed-up"]),
    "scaling": (scaling, ["grid", "s a fit", "sweeps"], ["ns a cell, sweep and chain", "MiB"]),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--fields", type=int, default=100, help="for each 2×2 window")
    parser.add_argument("--large-fields", type=int, default=20, help="for each 3×3 window")
    parser.add_argument("--batch", type=int, default=100, help="for the timing")
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}")
    warnings.simplefilter("ignore", inma.FitWarning)
    if options.one:
        return one_size(options.one)
    print(machine())
    for part in options.parts:
        rows, *header = PARTS[part]
        print_table([*header[0], *header[1]], rows(options))


if __name__ == "__main__":
    main()
