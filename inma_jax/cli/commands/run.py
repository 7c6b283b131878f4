"""``inma run``: a study from a TOML file."""

import contextlib
from argparse import Namespace
from typing import Any

from inma_jax import __version__
from inma_jax.cli.cluster import in_cluster
from inma_jax.cli.output import Output, prose
from inma_jax.experiments.study.runner import SAMPLER, run_study


def run(arguments: Namespace) -> Output:
    with in_cluster() if arguments.distributed else contextlib.nullcontext():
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


def _note_on_versions(metadata: dict[str, Any]) -> list[str]:
    environments = [*metadata["other_environments"], metadata]
    versions = dict.fromkeys(each["versions"]["inma_jax"] for each in environments)
    samplers = {each.get("sampler", 1) for each in environments}
    notes = []
    if list(versions) != [__version__]:
        notes.append(f"The work was done by inma {' and '.join(versions)}.")
    if samplers != {SAMPLER}:
        notes.append(
            f"{'Some' if SAMPLER in samplers else 'All'} of the fields came from another sampler, "
            "which draws from the same law. So the figures hold, but a new run with this seed "
            "would agree with them only within their Monte Carlo error."
        )
    advice = f"To redo it all with {__version__}, choose another output with --out."
    return [prose(" ".join([*notes, advice]))] if notes else []
