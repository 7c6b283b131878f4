"""Ranking orders, corners and innovation laws."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax._core.checks import as_pair, is_traced
from inma_jax._core.contexts import standard_promotion
from inma_jax.data.grids import Grid, as_pooled_grids
from inma_jax.data.lattice import is_staggered
from inma_jax.data.sample_moments import frequencies, lag_sums
from inma_jax.fitting.advice import Tried
from inma_jax.fitting.estimation import Problem
from inma_jax.fitting.estimators.whittle import Whittle
from inma_jax.fitting.family.family import make_family
from inma_jax.fitting.family.free_window import FreeWindow, RestrictedWindow
from inma_jax.fitting.grid_fits import fit, make_problem
from inma_jax.fitting.results import Fit, after_trying, warn_if_doubtful
from inma_jax.fitting.sample import sample_of
from inma_jax.fitting.shortlists import suited_laws
from inma_jax.fitting.status import FitWarning, Status, succeeded
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.lags import half_plane
from inma_jax.sampling.engine.words import seed_from
from inma_jax.theory.marginal import inma_log_pmf

Pair = tuple[int, int]
Laws = Iterable[type[Innovations]] | type[Innovations] | Literal["auto"]

_LARGEST_COUNT = 2**20


class Candidate(NamedTuple):
    """One ranked model, as Whittle's method fits it."""

    order: Pair
    origin: Pair
    innovations: type[Innovations]
    criterion: float
    """Lower is better; infinite where the fit failed or cannot give the data."""
    status: Status
    model: INMA


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The candidates from best to worst, and the best one's fit."""

    best: Fit
    candidates: tuple[Candidate, ...]

    @property
    def model(self) -> INMA:
        """The best candidate's model."""
        return self.best.model

    def table(self, rows: int | None = None) -> str:
        """The ranking as text, with each criterion less the best."""
        lines = [f"{'order':8}{'origin':8}{'innovations':21}{'criterion':>9}  status"]
        for order, origin, law, criterion, status, _ in self.candidates[:rows]:
            gap = criterion - self.candidates[0].criterion
            lines.append(f"{order!s:8}{origin!s:8}{law.__name__:21}{gap:9.1f}  {status.name}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Selection of {len(self.candidates)} candidates, best first\n{self.table(10)}"


@standard_promotion
def select(
    key: Array,
    x: Any,
    max_order: Pair = (2, 2),
    *,
    innovations: Laws = (Poisson, NegativeBinomial),
    orders: Sequence[Pair] | None = None,
    thinning: Coupling = Independence(),
    method: str = "whittle",
    pool: bool = False,
    max_steps: int | None = None,
) -> Selection:
    """Rank every order up to `max_order`, facing either diagonal, with each law.

    The criterion is ``n W + 2 M / d + k log n`` for n cells and k parameters. W is the Whittle
    loss of the spectrum's shape, M the negative log-likelihood of the single counts, and
    ``d = Σρ²`` the factor by which dependence overstates M. Each law has one M, at the window
    that the other two terms prefer, so that no window wins by making up for a wrong law.
    The key scatters the start values. `select` looks at its results, so it cannot be traced.

    Args:
        innovations: the laws to rank, or "auto" for those that can give the data's dispersion.
        orders: the orders to rank, in place of all up to `max_order`. The i.i.d. model, order
            (0, 0), is always among them.
        method: the estimator for `Selection.best`.
        pool: as for `fit`.
        max_steps: for `Selection.best`, as for `fit`.
    """
    seed_from(key)
    grid = as_pooled_grids(x, pool)
    if is_traced((key, grid)) or grid.values.ndim > 3:
        raise ValueError("select takes one concrete grid, or several with pool=True")
    windows, laws = _windows(max_order, orders, grid), _laws(innovations, grid, thinning)
    ranked = [c for law in laws for c in _candidates(key, grid, windows, law, thinning)]
    ranked.sort(key=lambda candidate: candidate.criterion)
    order, origin, law, criterion, *_ = ranked[0]
    options: dict[str, Any] = {"thinning": thinning, "origin": origin, "pool": pool}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Until it is known what was tried.
        best = fit(x, order, method=method, innovations=law, max_steps=max_steps, **options)
    if not np.isfinite(criterion) and succeeded(int(best.status)):
        raise ValueError(_why_none(grid, ranked))
    tried = Tried(frozenset(order for order, _ in windows), frozenset(laws), corners=True)
    return Selection(warn_if_doubtful(after_trying(best, tried)), tuple(ranked))


def _laws(innovations: Any, grid: Grid, thinning: Coupling) -> Sequence[type[Innovations]]:
    if isinstance(innovations, str) and innovations == "auto":
        return suited_laws(grid, thinning)
    laws = (innovations,) if isinstance(innovations, type) else tuple(innovations)
    if not laws or not all(isinstance(law, type) for law in laws):
        raise ValueError(f"innovations must be classes such as Poisson, not {innovations!r}")
    return laws


def _why_none(grid: Grid, ranked: list[Candidate]) -> str:
    if is_staggered(np.asarray(grid.mask)):
        return (
            "no window can be fitted, since the cells are staggered, as on a hexagonal lattice, "
            "so that none has a neighbour in its row or column"
        )
    if all(candidate.status == Status.BAD_DATA for candidate in ranked):
        return "some lag within the largest order has no pair of observed cells; lower that order"
    return "no candidate can give these counts; add an overdispersed law"


def _windows(max_order: Any, orders: Any, grid: Grid) -> list[tuple[Pair, bool]]:
    """Each order, and whether its rows are reversed. A half turn leaves the spectrum alone."""
    if orders is None:
        limits = np.minimum(np.add(as_pair("max_order", max_order), 1), grid.values.shape[1:])
        orders = itertools.product(*map(range, limits))
    unique = dict.fromkeys([(0, 0), *(as_pair("each order", order) for order in orders)])
    return [(order, turned) for order in unique for turned in (False, True)[: 1 + all(order)]]


def _candidates(
    key: Array,
    grid: Grid,
    windows: list[tuple[Pair, bool]],
    law: type[Innovations],
    thinning: Coupling,
) -> Iterable[Candidate]:
    # Each order is the largest with some coefficients held at 0, so a law compiles once.
    family = make_family(np.max([order for order, _ in windows], axis=0), (0, 0), law, thinning)
    problem = make_problem(family, "whittle", grid)
    assert isinstance(family.window, FreeWindow)
    a, b = np.unravel_index(np.array(family.window.free, int), family.window.shape)
    allowed = np.stack([(a <= order[0]) & (b <= order[1]) for order, _ in windows])
    turns = np.array([turned for _, turned in windows])
    if (largest := int(np.max(np.asarray(grid.values)))) >= _LARGEST_COUNT:
        raise ValueError(f"select tabulates counts below 2**20, and these reach {largest:,}")
    max_count = max(2 ** largest.bit_length() - 1, 31)
    models, statuses, spectra, marginals = jax.tree.map(
        np.asarray, _scores(max_count, problem, key, grid, allowed, turns)
    )
    cells = int(np.sum(np.asarray(grid.mask)))
    criteria = spectra + (allowed.sum(axis=1) + family.law.size) * np.log(cells)
    criteria = np.where(succeeded(statuses) & np.isfinite(criteria + marginals), criteria, np.inf)
    criteria += np.nan_to_num(marginals[criteria.argmin()])
    for i, (order, turned) in enumerate(windows):
        model = jax.tree.map(lambda leaf, i=i: leaf[i], models)
        beta = model.beta[: order[0] + 1, : order[1] + 1][:: -1 if turned else 1]
        origin = (order[0] if turned else 0, 0)
        model = jax.device_put(model._replace(beta=beta, origin=origin))
        yield Candidate(order, origin, law, float(criteria[i]), Status(int(statuses[i])), model)


@jax.jit(static_argnums=0)
def _scores(
    max_count: int, problem: Problem, key: Array, grid: Grid, allowed: Array, turned: Array
) -> tuple[INMA, Array, Array, Array]:
    """Each window's model and status, its ``n W``, and its ``2 M / d``."""
    family, observed = problem.family, frequencies(grid, max_count).astype(float)
    cells = observed.sum()
    sums = lag_sums(grid, half_plane(*family.window.order))
    # Each squared sample correlation is too large by about pairs / cells².
    inflation = 1 + 2 * jnp.maximum(
        jnp.sum((sums.products / sums.squares) ** 2 - sums.pairs / cells**2), 0
    )
    shift = jax.random.uniform(key)

    def score(choice: tuple[Array, Array]) -> tuple[INMA, Array, Array, Array]:
        window = RestrictedWindow.unchecked(**vars(family.window), allowed=choice[0], shift=shift)
        faced = jax.tree.map(lambda x: jnp.where(choice[1], x[:, ::-1], x), grid)
        sample = sample_of(faced, window.lags())
        outcome = problem._replace(family=family._replace(window=window)).solve(sample)
        spectrum = Whittle().criterion(family, sample).over_white_noise(outcome.model)
        # Measured from the data's own frequencies, the sum stays small enough for float32.
        logs = jnp.log(observed / cells) - inma_log_pmf(outcome.model, max_count)
        marginal = jnp.sum(jnp.where(observed > 0, observed * logs, 0))
        return outcome.model, outcome.status, cells * spectrum, 2 * marginal / inflation

    return lax.map(score, (allowed, turned))
