"""``inma acf``: the autocorrelations of a grid or a model."""

from argparse import Namespace

import numpy as np

from inma_jax._core.checks import as_pair
from inma_jax.cli import inputs
from inma_jax.cli.laws import LAW_PARAMETERS
from inma_jax.cli.options import READING
from inma_jax.cli.output import Output, prose, table
from inma_jax.data.sample_moments import sample_acf
from inma_jax.model.lags import lag_grid
from inma_jax.theory.moments import acf

_LONGEST_MODEL_LAG = 1000


def run(arguments: Namespace) -> Output:
    output, reach = Output(), as_pair("--max-lag", arguments.max_lag)
    if arguments.file is None or arguments.file.lower().endswith(".json"):
        inputs.refuse(arguments, (*READING, "counts"), "to a model")
        if max(reach) > _LONGEST_MODEL_LAG:
            raise ValueError(f"--max-lag must be at most {_LONGEST_MODEL_LAG}, but is {reach}")
        given = inputs.model_of(arguments, arguments.file, any_mean=True)
        model, words = inputs.stationary(given)
        lags = lag_grid(*reach)
        values = np.asarray(acf(model, lags))
        output.add(prose(f"The ACF of {words}"), of_stationary_field=model is not given)
    else:
        described = ("beta", "inar", "innovations", "thinning", "origin", *LAW_PARAMETERS)
        inputs.refuse(arguments, described, "to a grid")
        x, account = inputs.read_file(arguments)
        lags = lag_grid(*np.minimum(reach, np.subtract(x.shape, 1)))
        values = np.asarray(sample_acf(x, lags))
        output.add(prose(account), read=account)
    if not np.isfinite(values).all():
        raise ValueError("the counts do not vary, so they have no correlations")
    rows = [[str(k), *row] for k, row in zip(lags[:, 0, 0], values, strict=True)]
    output.add(
        "Lag k runs across rows and l across columns; (-k, -l) equals (k, l).",
        table(["k \\ l", *map(str, lags[0, :, 1])], rows[len(rows) // 2 :]),
        lags=lags,
        acf=values,
    )
    return output
