"""``inma simulate``: fields into a ``.npy`` file."""

import re
from argparse import Namespace

import jax

from inma_jax.cli import inputs
from inma_jax.cli.output import Output
from inma_jax.io.model_files import model_record
from inma_jax.io.simulated import simulate_to_file


def run(arguments: Namespace) -> Output:
    model, out = inputs.model_of(arguments, arguments.model), arguments.out
    if not out.lower().endswith(".npy"):
        raise ValueError(f"--out must end in .npy, but is {out!r}")
    inputs.check_output(out, arguments.model)
    grid = arguments.shape or getattr(model, "shape", None)
    if grid is None:
        raise ValueError("give the size of a field, as in --shape 50,50")
    key, replicates = jax.random.key(arguments.seed), arguments.replicates
    try:
        simulate_to_file(key, model, grid, out, replicates, burn_in=arguments.burn_in)
    except ValueError as error:
        raise ValueError(_for_the_shell(str(error))) from None
    shape = grid if replicates is None else (replicates, *grid)
    output = Output()
    output.add(
        f"Wrote int32 counts of shape {shape} to {out}, with seed {arguments.seed}, from",
        f"  {model!r}",
        path=out,
        shape=shape,
        seed=arguments.seed,
        model=model_record(model),
    )
    return output


def _for_the_shell(message: str) -> str:
    """The library's advice, with flags in place of Python's names."""
    message = re.sub(r"^shape (must be .* Thinned)", r"--shape \1", message)
    message = re.sub(r"(?:^|(?<=pass ))burn_in\b", "--burn-in", message)
    return re.sub("; split the key.*", "; write several files, each with its own --seed", message)
