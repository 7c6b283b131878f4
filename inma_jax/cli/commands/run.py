"""``inma run``: a study from a TOML file."""

from argparse import Namespace

import jax

from inma_jax.cli.output import Output
from inma_jax.experiments.runner import run_study


def run(arguments: Namespace) -> Output:
    if arguments.distributed:
        jax.distributed.initialize()
    result = run_study(
        arguments.study,
        arguments.out,
        seed=arguments.seed,
        picture=not arguments.no_picture,
        prune=arguments.prune,
    )
    paths = {name: str(path) for name, path in result.paths.items()}
    work = f"Ran {result.computed:,} replicates" if result.computed else "Nothing was left to run"
    output = Output()
    output.add(
        f"{work}. The table has {len(result.rows):,} rows.",
        *(f"  {name:10}{path}" for name, path in paths.items()),
        paths=paths,
        computed=result.computed,
        metadata=result.metadata,
        rows=result.rows,
    )
    return output
