"""``inma test``: tests for spatial dependence."""

from argparse import Namespace

import jax

from inma_jax.cli import inputs
from inma_jax.cli.output import Output, prose, table
from inma_jax.inference.dependence import dependence_test
from inma_jax.inference.dependence.registry import TESTS, named_check


def run(arguments: Namespace) -> Output:
    known = {name: name for name in TESTS}
    names = [inputs.chosen("--statistic", name, known) for name in arguments.statistic or ()]
    x, account = inputs.read_file(arguments)
    lag = arguments.lag or tuple(int(length > 1) for length in x.shape)
    skipped = {} if names else _unsuited(lag, x.shape)
    if len(skipped) == len(TESTS):
        raise ValueError(skipped["acf"])
    key, results = jax.random.key(arguments.seed), {}
    for name in names or [name for name in TESTS if name not in skipped]:
        result = dependence_test(key, x, name, lag, permutations=arguments.permutations)
        results[name] = {"statistic": float(result.statistic), "p_value": float(result.p_value)}

    kind = f"from {arguments.permutations} permutations" if arguments.permutations else "asymptotic"
    rows = [
        [name, result["statistic"], "<0.001" if result["p_value"] < 0.001 else result["p_value"]]
        for name, result in results.items()
    ]
    output = Output()
    output.add(prose(account), read=account)
    output.add(
        f"Tests of independence at lag {lag}, with seed {arguments.seed}. P-values are {kind}.",
        table(["test", "statistic", "p-value"], rows),
        *(prose(f"Left out {name}: {reason}") for name, reason in skipped.items()),
        lag=lag,
        seed=arguments.seed,
        permutations=arguments.permutations,
        tests=results,
    )
    return output


def _unsuited(lag: tuple[int, ...], shape: tuple[int, ...]) -> dict[str, str]:
    """The tests that cannot use this lag on this grid, and why."""
    reasons = {}
    for name in TESTS:
        try:
            named_check(name, lag, (shape[0], shape[1]))
        except ValueError as error:
            reasons[name] = str(error)
    return reasons
