"""A new model for every field, and small calls: ``python benchmarks/many_models.py [WORD ...]``.

Each row runs in a process of its own, through the public functions with their defaults. Building
the models is part of our time.
"""

import argparse
import json
import time

start = time.perf_counter()
import jax  # noqa: E402
import optax  # noqa: E402, F401

IMPORTS = time.perf_counter() - start

import numpy as np  # noqa: E402
from measuring import in_own_process, machine, peak_mib, print_table, seconds, warm_times  # noqa: E402

import inma_jax as inma  # noqa: E402

BETA = np.array([[1, 0.383], [0.383, 0.783]])
SHAPE = (32, 32)


def batch(models=2000, columns=2, dispersed=False, extreme=False):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    beta, means = rng.random((models, 2, columns)), rng.uniform(0.5, 5, models)
    sizes = rng.uniform(1, 8, models) if dispersed else np.zeros(0)
    means[0] = 20_000 if extreme else means[0]

    def ours():
        law = inma.NegativeBinomial(means, sizes) if dispersed else inma.Poisson(means)
        return inma.simulate(key, inma.INMA(beta, law), SHAPE)

    def peers_of(peers):
        runs = {
            "NumPy": lambda: peers.numpy_models(rng, beta, means, sizes, SHAPE),
            "Numba": lambda: peers.numba_models(beta, means, sizes, *SHAPE),
        }
        expected = means * beta.sum(axis=(1, 2))
        for name, run in (runs | {"ours": ours}).items():
            scores = (np.mean(run(), axis=(1, 2)) - expected) / np.sqrt(expected)
            if abs(scores.mean()) > 5 * scores.std() / np.sqrt(models):
                raise SystemExit(f"{name} draws fields with the wrong means")
        return runs

    return ours, peers_of


def calls(shape, replicates, new_models=0):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    model = inma.INMA(BETA, inma.Poisson(2.0))

    def each(draw):
        if not new_models:
            return lambda: draw(2.0)
        return lambda: [draw(mean) for mean in rng.uniform(0.1, 10, new_models)]

    def ours(mean):
        own = inma.INMA(BETA, inma.Poisson(mean)) if new_models else model
        return inma.simulate(key, own, shape, replicates)

    def peers_of(peers):
        def in_numpy(mean):
            return peers.numpy_fields(
                rng, BETA, lambda rng, n: rng.poisson(mean, n), "Independence", shape, replicates
            )

        in_numba = each(lambda mean: peers.numba_fields(BETA, mean, *shape, replicates))
        in_numba()
        return {"NumPy": each(in_numpy), "Numba": in_numba}

    return each(ours), peers_of


def moran(grids):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    x = rng.poisson(3.0, (grids, 30, 30))

    def ours():
        return inma.dependence_test(key, x, "moran", permutations=999).p_value

    def peers_of(peers):
        if np.max(abs(peers.numpy_moran(rng, x, 999) - ours())) > 5 * np.sqrt(0.5 / 1000):
            raise SystemExit("NumPy's p-values disagree with ours")
        return {"NumPy": lambda: peers.numpy_moran(rng, x, 999)}

    return ours, peers_of


JOBS = {
    "2,000 Poisson models of order (1, 1)": batch,
    "the same at order (1, 2)": lambda: batch(columns=3),
    "the same at order (1, 1), negative binomial": lambda: batch(dispersed=True),
    "the first with one mean of 20,000": lambda: batch(extreme=True),
    "the first with 20,000 models": lambda: batch(20_000),
    "one field of 20×20": lambda: calls((20, 20), 1),
    "ten fields of 50×50": lambda: calls((50, 50), 10),
    "a loop over 200 new models, 4 fields of 12×15 each": lambda: calls((12, 15), 4, 200),
    "Moran's I with 999 permutations, one grid of 30×30": lambda: moran(1),
    "the same on 20 grids": lambda: moran(20),
}


def measure(name):
    ours, peers_of = JOBS[name]()
    result = {"cold": seconds(ours) / IMPORTS, "peak": peak_mib()}

    import peers

    # One peer at a time, since Numba's threads go on spinning after a call.
    for peer, run in peers_of(peers).items():
        rounds = int(np.clip(2 / seconds(run), 2, 100))
        times = warm_times({"ours": ours, peer: run}, rounds)
        result = {"ours": times["ours"], peer: times[peer] / times["ours"]} | result
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", help="run the rows whose names hold one of these")
    parser.add_argument("--row", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.row:
        print(json.dumps(measure(options.row)))
        return

    def row(name):
        found = in_own_process(__file__, "--row", name)
        ratios = (f"{found[p]:.1f}×" if p in found else "" for p in ("NumPy", "Numba"))
        return (
            name,
            f"{found['cold']:.1f}",
            f"{found['peak']:.0f}",
            f"{1e3 * found['ours']:.3g}",
            *ratios,
        )

    print(machine())
    header = ["job", "cold, in imports", "peak MiB", "warm ms", "over NumPy", "over Numba"]
    names = [name for name in JOBS if any(word in name for word in options.words or [""])]
    print_table(header, map(row, names))


if __name__ == "__main__":
    main()
