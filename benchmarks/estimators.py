"""Bias, error, coverage and time of each estimator: ``python benchmarks/estimators.py``.

Coverage needs a bootstrap for every field, so it uses fewer fields than the errors do.
"""

import argparse
import dataclasses
import warnings

import jax
import numpy as np
from measuring import machine, print_table, seconds

import inma_jax as inma

KEY = jax.random.key(0)
STRONG, MIDDLING = [[1, 0.383], [0.383, 0.783]], [[1, 0.6], [0.3, 0.5]]
MODELS = {
    "strong": inma.INMA(STRONG, inma.Poisson(2.0)),
    "middling": inma.INMA(MIDDLING, inma.Poisson(2.0)),
    "weak": inma.INMA([[1, 0.2], [0.2, 0.2]], inma.Poisson(2.0)),
    "none": inma.INMA([[1, 0], [0, 0]], inma.Poisson(2.0)),
    "negative binomial": inma.INMA(MIDDLING, inma.NegativeBinomial(1.0, 0.5)),
    "zero-inflated": inma.INMA(MIDDLING, inma.ZeroInflatedPoisson(2.5, 0.6)),
}
SELECTION_MODELS = {
    "i.i.d.": ([[1]], (0, 0)),
    "(0, 2)": ([[1, 0.5, 0.4]], (0, 0)),
    "(1, 1)": (MIDDLING, (0, 0)),
    "(1, 1), other diagonal": (MIDDLING[::-1], (1, 0)),
    "(2, 1)": ([[1, 0.4], [0.5, 0.3], [0.3, 0.4]], (0, 0)),
    "(2, 2)": ([[1, 0.4, 0.3], [0.4, 0.3, 0.2], [0.3, 0.2, 0.3]], (0, 0)),
}


@dataclasses.dataclass(frozen=True)
class Estimator:
    method: str
    law: type

    def __call__(self, x):
        return inma.fit(x, method=self.method, innovations=self.law, max_count=23)


def free_beta(beta):
    return np.reshape(np.asarray(beta), (*beta.shape[:-2], 4))[..., 1:]


def errors(options):
    for name, model in MODELS.items():
        law = model.innovations
        for side in (20, 50):
            for method in ("yule_walker", "whittle", "pairwise"):
                slow = method == "pairwise" and not isinstance(law, inma.Poisson)
                count = options.fields // 5 if slow else options.fields
                x = inma.simulate(KEY, model, (side, side), options.fields)[:count]
                estimator = Estimator(method, type(law))
                fits = jax.block_until_ready(estimator(x))
                time = seconds(lambda estimator=estimator, x=x: estimator(x)) / count
                gaps = np.asarray(free_beta(fits.model.beta) - free_beta(model.beta))
                spread = np.asarray(fits.model.innovations.variance / law.variance - 1)
                status = np.asarray(fits.status)
                yield (
                    *(name, f"{side}×{side}", method),
                    f"{np.nanmean(gaps):+.3f}",
                    f"{np.sqrt(np.nanmean(gaps**2)):.3f}",
                    f"{np.sqrt(np.nanmean(spread**2)):.1%}",
                    f"{np.mean(status == inma.Status.CONSTRAINED):.0%}",
                    np.sum(status > inma.Status.CONSTRAINED),
                    f"{1e6 * time:,.0f}",
                )


def coverage(options):
    cases = [(name, 50, m) for name in MODELS for m in ("yule_walker", "whittle")][:8]
    cases += [("middling", 50, "pairwise"), ("middling", 20, "yule_walker")]
    for name, side, method in cases:
        model = MODELS[name]
        count = options.trials // 5 if method == "pairwise" else options.trials
        estimator, truth = Estimator(method, type(model.innovations)), free_beta(model.beta)
        fields = np.asarray(inma.simulate(jax.random.key(1), model, (side, side), count))
        hits = []
        for number, x in enumerate(fields):
            boot = inma.bootstrap(jax.random.key(2 + number), estimator(x), options.refits)
            hits.append(
                (free_beta(boot.lower.beta) <= truth) & (truth <= free_beta(boot.upper.beta))
            )
        covered = np.mean(hits, axis=0)
        yield name, f"{side}×{side}", method, count, *(f"{share:.1%}" for share in covered)


def selection(options):
    for name, (beta, origin) in SELECTION_MODELS.items():
        row = [name]
        for law in (inma.Poisson(2.0), inma.NegativeBinomial(2.0, 3.0)):
            model = inma.INMA(beta, law, origin=origin)
            fields = np.asarray(inma.simulate(KEY, model, (50, 50), options.selections))
            found = [inma.select(KEY, x).candidates[0][:3] for x in fields]
            row.append(f"{found.count((model.order, origin, type(law))) / len(found):.0%}")
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["errors", "coverage", "selection"])
    parser.add_argument("--fields", type=int, default=1000, help="for bias and error")
    parser.add_argument("--trials", type=int, default=500, help="fields for coverage")
    parser.add_argument("--refits", type=int, default=199, help="in each bootstrap")
    parser.add_argument("--selections", type=int, default=25, help="fields for select")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "CONSTRAINED")
    print(machine())
    setting = ["model", "grid", "method"]
    if "errors" in options.parts:
        header = ["bias of β", "RMSE of β", "RMSE of σ_ε²", "constrained", "failed", "µs a fit"]
        print_table(setting + header, errors(options), labels=3)
    if "coverage" in options.parts:
        print_table([*setting, "fields", "β01", "β10", "β11"], coverage(options), labels=3)
    if "selection" in options.parts:
        print_table(["true order", "Poisson", "negative binomial"], selection(options))


if __name__ == "__main__":
    main()
