"""The checks and intervals of `inma fit`, in the order that waits least for the compiler.

A batch of refits is the largest program of all. For a small grid on a CPU it is quicker to call
the fit's own program again for each refit, and to compile the other programs side by side.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from inma_jax._core.contexts import standard_promotion
from inma_jax._core.progress import stage
from inma_jax._core.threads import Start, in_threads
from inma_jax.checking.diagnosis import Diagnosis
from inma_jax.checking.diagnostics import compared, diagnosis_and_refits, measure_data
from inma_jax.checking.intervals import Bootstrap, summarise_refits
from inma_jax.checking.measures import Measures
from inma_jax.checking.refits import without_grids
from inma_jax.cli import compile_effort
from inma_jax.data.grids import Grid, as_pooled_grids
from inma_jax.fitting.batches import fit_grids
from inma_jax.fitting.results import Fit
from inma_jax.sampling.simulation import simulate

_THREADS, _REFITS_A_TASK = 2, 25
_MOST_SINGLE_REFITS, _MOST_HELD_CELLS = 1_000, 2**23
_LEAST_WORK_TO_OPTIMISE = 10**7


@contextlib.contextmanager
def side_by_side() -> Iterator[Start]:
    """Yield ``start(function, *arguments)``, which calls it in another thread."""
    with in_threads(_THREADS) as start:
        yield lambda function, *arguments: start(standard_promotion(function), *arguments)


def check(
    start: Start, key: Array, fit: Fit, x: np.ndarray, replicates: int
) -> tuple[Diagnosis, Bootstrap | None]:
    """What `diagnose` and `bootstrap` give for this key, from one set of refits.

    A likelihood has errors of its own.
    """
    grid = as_pooled_grids(x, pool=True)
    if not _suits_single_refits(fit, replicates):
        diagnosis, refits = diagnosis_and_refits(key, fit, x, replicates)
        return diagnosis, None if fit.sweeps is not None else summarise_refits(fit, refits)
    seen = start(measure_data, fit._for_jit(), grid)
    fitter = start(_fitter, fit, grid, replicates)

    def copies(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (replicates, *np.shape(leaf))), tree)

    # Copies of the fit have the form of the refits, so these compile before there are any.
    rehearsals = (
        start(summarise_refits, fit, copies(without_grids(fit))),
        start(lambda seen: compared(fit, x, seen.result()[0], copies(seen.result()[0])), seen),
    )
    fields = np.asarray(simulate(key, fit.model, x.shape, replicates))[:, None]
    if grid.observed is not None:
        fields = fields * np.asarray(grid.observed)[None]
    seen, fitter = seen.result()[0], fitter.result()

    def refit(values: np.ndarray) -> tuple[Fit, Measures]:
        simulated = Grid(values, grid.observed)  # type: ignore[arg-type]
        found = fitter(fit._problem, simulated, None)
        return without_grids(found), measure_data(found, simulated)[0]

    def refit_all(part: np.ndarray) -> Any:
        return _joined(np.array, [refit(values) for values in part])

    parts = np.split(fields, range(_REFITS_A_TASK, replicates, _REFITS_A_TASK))
    tasks = [start(refit_all, part) for part in parts]
    with stage("refits", replicates) as advance:
        for part, task in zip(parts, tasks, strict=True):
            task.result()
            advance(len(part))
    refits, measures = _joined(np.concatenate, [task.result() for task in tasks])
    for rehearsal in rehearsals:
        rehearsal.result()
    return compared(fit, x, seen, measures), summarise_refits(fit, refits)


def _suits_single_refits(fit: Fit, replicates: int) -> bool:
    assert fit._shape is not None
    return (
        jax.default_backend() == "cpu"
        and not fit._problem.estimator.is_sampled
        and replicates <= _MOST_SINGLE_REFITS
        and replicates * math.prod(fit._shape) <= _MOST_HELD_CELLS
    )


def _fitter(fit: Fit, grid: Grid, replicates: int) -> Callable[..., Fit]:
    """The fit's program, compiled again with the optimiser if the refits will repay that."""
    problem, options = fit._problem, compile_effort.for_repeated_use()
    numbers = problem.estimator.workspace(problem.family, grid.values.size)
    work = replicates * numbers * problem.family.window.size**2
    if options is None or problem.estimator.name == "yule_walker" or work < _LEAST_WORK_TO_OPTIMISE:
        return fit_grids
    return fit_grids.lower(problem, grid, None).compile(options)


def _joined(join: Callable[..., np.ndarray], trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: join(list(map(np.asarray, leaves))), *trees)
