"""Ranking orders, corners and innovation laws."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from inma_jax.inference import fitting
from inma_jax.inference.estimation import Restriction, estimate_grid
from inma_jax.inference.estimators.whittle import Whittle
from inma_jax.inference.family import Fixed, make_family
from inma_jax.inference.grids import Grid, as_pooled_grids
from inma_jax.inference.marginal_checks import frequencies
from inma_jax.inference.results import Fit, Search, Status, succeeded
from inma_jax.inference.sample_moments import lag_sums
from inma_jax.inference.solver import Controls
from inma_jax.model.checks import as_pair, is_traced
from inma_jax.model.couplings import Coupling, Independence
from inma_jax.model.fields import INMA
from inma_jax.model.innovations.base import Innovations
from inma_jax.model.innovations.negative_binomial import NegativeBinomial
from inma_jax.model.innovations.poisson import Poisson
from inma_jax.model.lags import half_plane
from inma_jax.sampling.words import seed_from
from inma_jax.theory.marginal import inma_log_pmf

Pair = tuple[int, int]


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


def select(
    key: Array,
    x: Any,
    max_order: Pair = (2, 2),
    *,
    innovations: Iterable[type[Innovations]] | type[Innovations] = (Poisson, NegativeBinomial),
    orders: Sequence[Pair] | None = None,
    thinning: Coupling = Independence(),
    method: str = "whittle",
    pool: bool = False,
) -> Selection:
    """Rank every order up to `max_order`, facing either diagonal, with each law.

    The criterion is ``n W + 2 M / d + k log n`` for n cells and k parameters. W is the Whittle
    loss of the spectrum's shape, M the negative log-likelihood of the single counts, and
    ``d = Σρ²`` the factor by which dependence overstates M. For an i.i.d. model this is the BIC.
    The key scatters the start values. `select` looks at its results, so it cannot be traced.

    Args:
        orders: the orders to rank, in place of all up to `max_order`. The i.i.d. model, order
            (0, 0), is always among them.
        method: the estimator for `Selection.best`.
        pool: as for `fit`.
    """
    seed_from(key)
    grid = as_pooled_grids(x, pool)
    if is_traced((key, grid)) or grid.values.ndim > 3:
        raise ValueError("select takes one concrete grid, or several with pool=True")
    windows = _windows(max_order, orders, grid.values.shape[1:])
    laws = (innovations,) if isinstance(innovations, type) else tuple(innovations)
    if not laws or not all(isinstance(law, type) for law in laws):
        raise ValueError(f"innovations must be classes such as Poisson, not {innovations!r}")
    ranked = [c for law in laws for c in _candidates(key, grid, windows, law, thinning)]
    ranked.sort(key=lambda candidate: candidate.criterion)
    order, origin, law, criterion, *_ = ranked[0]
    options: dict[str, Any] = {"thinning": thinning, "origin": origin, "pool": pool}
    best = fitting.fit(x, order, method=method, innovations=law, **options)
    if not np.isfinite(criterion) and succeeded(best.status):
        raise ValueError("no candidate can give these counts; add an overdispersed law")
    return Selection(best, tuple(ranked))


def _windows(max_order: Any, orders: Any, shape: tuple[int, ...]) -> list[tuple[Pair, bool]]:
    """Each order, and whether its rows are reversed. A half turn leaves the spectrum alone."""
    if orders is None:
        limits = np.minimum(np.add(as_pair("max_order", max_order), 1), shape)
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
    largest = tuple(np.max([order for order, _ in windows], axis=0))
    family, fixed = make_family(largest, (0, 0), law, thinning, None, ())
    search = fitting.make_search(family, "whittle", grid, None, Controls())
    a, b = np.unravel_index(np.array(family.free, int), family.window)
    allowed = np.stack([(a <= order[0]) & (b <= order[1]) for order, _ in windows])
    turns = np.array([turned for _, turned in windows])
    max_count = 2 ** int(np.max(grid.values)).bit_length() - 1
    models, statuses, losses = jax.tree.map(
        np.asarray, _scores(search, max(max_count, 31), key, fixed, grid, allowed, turns)
    )
    cells = int(np.sum(grid.mask))
    for i, (order, turned) in enumerate(windows):
        model = jax.tree.map(lambda leaf, i=i: leaf[i], models)
        beta = model.beta[: order[0] + 1, : order[1] + 1][:: -1 if turned else 1]
        origin = (order[0] if turned else 0, 0)
        model = jax.device_put(INMA.unchecked(**{**vars(model), "beta": beta, "origin": origin}))
        parameters = allowed[i].sum() + family.matches_mean + family.matches_variance
        usable = succeeded(statuses[i]) and np.isfinite(losses[i])
        criterion = float(losses[i]) + parameters * np.log(cells) if usable else np.inf
        yield Candidate(order, origin, law, float(criterion), Status(int(statuses[i])), model)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _scores(
    search: Search,
    max_count: int,
    key: Array,
    fixed: Fixed,
    grid: Grid,
    allowed: Array,
    turned: Array,
) -> tuple[INMA, Array, Array]:
    observed = frequencies(grid, max_count).astype(float)
    cells = observed.sum()
    sums = lag_sums(grid, half_plane(*search.family.order))
    # Each squared sample correlation is too large by about pairs / cells².
    inflation = 1 + 2 * jnp.maximum(
        jnp.sum((sums.products / sums.squares) ** 2 - sums.pairs / cells**2), 0
    )
    shift = jax.random.uniform(key)

    def score(window: tuple[Array, Array]) -> tuple[INMA, Array, Array]:
        faced = jax.tree.map(lambda x: jnp.where(window[1], x[:, ::-1], x), grid)
        fit = estimate_grid(search, fixed, faced, Restriction(window[0], shift))
        spectrum = Whittle.of(faced, fit._record.moments, search.layout).shape_loss(fit.model)
        # Measured from the data's own frequencies, the sum stays small enough for float32.
        logs = jnp.log(observed / cells) - inma_log_pmf(fit.model, max_count)
        marginal = jnp.sum(jnp.where(observed > 0, observed * logs, 0))
        return fit.model, fit.status, cells * spectrum + 2 * marginal / inflation

    return lax.map(score, (allowed, turned))
