"""Each special fast path beside the general one: ``python benchmarks/special_paths.py [WORD ...]``.

A path stays only while it gains here. Each side runs in a process of its own.
"""

import argparse
import json
import warnings
from unittest import mock

import jax
import numpy as np
from measuring import in_own_process, machine, print_table, seconds, warm_times

import inma_jax as inma

MODEL = inma.INMA([[1.0, 0.4], [0.3, 0.2]], inma.Poisson(2.0))
KEY = jax.random.key(0)


def on_fields(function, shape, count, **options):
    fields = inma.simulate(KEY, MODEL, shape, count)
    return lambda: function(fields, **options)


def acfs():
    return on_fields(inma.sample_acf, (14, 14), 20_000, lags=[(0, 1), (1, 0), (1, 1)])


def fits(count=2000, shape=(20, 20), **options):
    return lambda: on_fields(inma.fit, shape, count, **options)


def mapped_models():
    def member(key, mean):
        return inma.simulate(key, inma.INMA(MODEL.beta, inma.Poisson(mean)), (50, 50), 10)

    draw, keys = jax.jit(jax.vmap(member)), jax.random.split(KEY, 100)
    return lambda: draw(keys, np.linspace(0.1, 10, 100))


def batch_of_models():
    models = inma.INMA(MODEL.beta, inma.NegativeBinomial(np.linspace(0.5, 5, 2000), 4.0))
    return lambda: inma.simulate(KEY, models, (32, 32))


def checks():
    """Only the first call counts here, as in a shell."""
    from inma_jax.checking.diagnostics import check_fit
    from inma_jax.checking.refits import side_by_side

    def run():
        x = inma.datasets.yeast()
        with side_by_side() as start:
            return check_fit(start, KEY, inma.fit(x, origin=(1, 0)), x, 999)

    return run


# The job, what to replace in the package to switch the path off, and the value to put there.
PATHS = {
    "lagged sums in one pass": (acfs, "data.sample_moments._LONGEST_IN_ONE_PASS", 0),
    "a few lags unrolled": (acfs, "data.sample_moments._MOST_UNROLLED_LAGS", 0),
    "a test's products in a flat loop": (
        lambda: lambda: inma.power(KEY, MODEL, (21, 21), "acf", 10_000),
        "dependence.correlation._MOST_FLAT_LAGS",
        0,
    ),
    "Yule–Walker in closed form": (
        fits(5000),
        "fitting.estimators.yule_walker.YuleWalker.for_data",
        classmethod(lambda cls, *_: cls(False)),
    ),
    "a mirrored window's spectrum": (
        fits(100, (50, 50), window=inma.ExponentialWindow(8)),
        "fitting.family.window.DecayingWindow.is_mirrored",
        False,
    ),
    "a command's refits one by one": (
        checks,
        "checking.refits.OneByOne.suits",
        staticmethod(lambda *_: False),
    ),
    "small solves unrolled": (fits(method="whittle"), "_numerics.linear._MOST_UNROLLED", 0),
    "unfinished fits regrouped": (fits(method="whittle"), "_core.loops._GROUP", 10**9),
    "traced models' tables side by side": (
        mapped_models,
        "samplers.joint.even_share",
        lambda *_: 1,
    ),
    "a law's recursion for its pmf": (
        batch_of_models,
        "model.innovations.negative_binomial.NegativeBinomial.panjer",
        lambda *_: None,
    ),
}


def measure(name, is_general):
    job, target, replacement = PATHS[name]
    warnings.simplefilter("ignore")
    if is_general:
        mock.patch(f"inma_jax.{target}", replacement).start()
    run = job()
    return [seconds(run), warm_times({"run": run}, 5)["run"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="run the rows whose names hold one of these")
    parser.add_argument("--row", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.row:
        print(json.dumps(measure(options.row[0], options.row[1] == "general")))
        return

    def row(name):
        special, general = (in_own_process(__file__, "--row", name, s) for s in ("own", "general"))
        return name, *(f"{gain:.2f}×" for gain in np.divide(general, special))

    print(machine())
    names = [name for name in PATHS if any(word in name for word in options.words or [""])]
    print_table(["path", "gain, cold", "gain, warm"], map(row, names))


if __name__ == "__main__":
    main()
