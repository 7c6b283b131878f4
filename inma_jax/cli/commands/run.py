"""``inma run``: a study from a TOML file."""

from argparse import Namespace
from typing import Any

import jax

from inma_jax import __version__
from inma_jax.cli.output import Output, prose
from inma_jax.experiments.study.runner import run_study


def run(arguments: Namespace) -> Output:
    if arguments.distributed:
        _join_cluster()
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
        *_note_on_versions(result.metadata),
        paths=paths,
        computed=result.computed,
        metadata=result.metadata,
        rows=result.rows,
    )
    return output


def _join_cluster() -> None:
    try:
        jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"JAX could not join a cluster ({error}). Start each process with srun or mpirun, or "
            "leave out --distributed"
        ) from None


def _note_on_versions(metadata: dict[str, Any]) -> list[str]:
    environments = [*metadata["other_environments"], metadata]
    versions = dict.fromkeys(each["versions"]["inma_jax"] for each in environments)
    if list(versions) == [__version__]:
        return []
    note = (
        f"The work was done by inma {' and '.join(versions)}. To redo it all with "
        f"{__version__}, choose another output with --out."
    )
    return [prose(note)]
