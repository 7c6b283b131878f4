"""``inma approximate``: the INMA model nearest another model."""

import warnings
from argparse import Namespace

import numpy as np

from inma_jax.cli import inputs
from inma_jax.cli.advice import as_flags
from inma_jax.cli.fit_sections import add_fit
from inma_jax.cli.output import Output, prose, table
from inma_jax.fitting.advice import Tried
from inma_jax.fitting.approximation import approximate
from inma_jax.fitting.status import FitWarning
from inma_jax.io.model_files import save_model
from inma_jax.model.innovations.registry import BUILT_IN_LAWS
from inma_jax.model.lags import half_plane
from inma_jax.theory.moments import acf


def run(arguments: Namespace) -> Output:
    inputs.check_output(arguments.save, arguments.model)
    of_result = ["thinning", "origin"] + ["innovations"] * (arguments.model is not None)
    of_target = Namespace(**vars(arguments) | dict.fromkeys(of_result))
    given = inputs.model_of(of_target, arguments.model, any_mean=True)
    target, words = inputs.stationary(given)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The output says it instead.
        near = approximate(
            target,
            arguments.order,
            match=arguments.match,
            max_steps=arguments.max_steps,
            innovations=inputs.law_of(arguments),
            thinning=inputs.coupling_of(arguments),
            origin=arguments.origin or (0, 0),
        )
    if arguments.model is None:  # Another --innovations would change the target too.
        near = near._replace(_tried=Tried(laws=frozenset(BUILT_IN_LAWS.values())))
    output = Output()
    output.add(prose(f"Target: {words}"), of_stationary_field=target is not given)
    add_fit(output, near, as_flags(arguments))
    if output.failure:
        return output
    lags = half_plane(*arguments.order)
    wanted, found = (np.asarray(acf(model, lags)) for model in (target, near.model))
    names = [str(tuple(lag)) for lag in lags.tolist()]
    output.add(
        table(["ACF at lag", "target", "model"], zip(names, wanted, found, strict=True)),
        acf={"lags": lags, "target": wanted, "model": found},
    )
    if arguments.save:
        save_model(near.model, arguments.save)
        output.add(f"Saved the model to {arguments.save}.")
    return output
