"""Many models: one after another with their tables kept, and side by side under `vmap`."""

import re

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.samplers import joint, thinning

COMPILING = "/jax/core/compile/backend_compile_duration"
THREE_WAYS = r"branch_computations={(%[^,}]+, ){2}"
KEY = jax.random.key(7)
BETA = np.array([[1.0, 0.35, 0.0], [0.6, 0.15, 0.8]])


def test_neither_new_values_nor_a_new_number_of_replicates_compile():
    inma.simulate(KEY, inma.INMA(BETA, inma.Poisson(1.7)), (45, 70))
    events = []
    listener = lambda event, *_, **__: events.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    for scale, mean, replicates in [(0.0, 0.5, 2), (1.0, 10.0, 333), (0.3, 25.0, 7)]:
        inma.simulate(KEY, inma.INMA(BETA * scale, inma.Poisson(mean)), (45, 70), replicates)
    in_the_sweep = events.count(COMPILING)
    jax.jit(lambda x: x + 1)(1)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert (in_the_sweep, events.count(COMPILING)) == (0, 1)


def test_tables_are_built_once_for_equal_models_and_anew_for_any_other(monkeypatch):
    built, build = [], joint.build_on_host
    monkeypatch.setattr(joint, "build_on_host", lambda *x: built.append(x) or build(*x))
    thinning.cache().clear()
    variants = [
        (BETA / 3, inma.Poisson(1.7)),
        (BETA[::-1] / 3, inma.Poisson(1.7)),
        (BETA / 3, inma.Poisson(1.7001)),
        (BETA / 3, inma.Poisson(1.7), inma.Nested()),
    ]
    first, again = (
        [inma.simulate(KEY, inma.INMA(*variant), (45, 70), 9) for variant in variants] for _ in "12"
    )
    assert len(built) == len({np.asarray(x).tobytes() for x in first}) == len(variants)
    np.testing.assert_array_equal(first, again)


def test_a_long_sweep_keeps_only_the_latest_tables():
    for mean in np.linspace(160, 161, 150):
        model = inma.INMA(BETA, inma.Poisson(mean))
        sampler = model.sampler()
    held = sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(list(thinning.cache().values())))
    assert (
        150 * sampler.tables.entries.nbytes > thinning.MOST_BYTES >= held > thinning.MOST_BYTES / 2
    )


def test_the_tiles_of_the_cores_leave_no_seams(monkeypatch):
    model = inma.INMA(BETA, inma.Poisson(1.7))
    whole = jax.jit(lambda key: inma.simulate(key, model, (101, 7), 3))(KEY)
    monkeypatch.setattr(joint, "_THREAD_TILE", 40 * 7)
    np.testing.assert_array_equal(inma.simulate(KEY, model, (101, 7), 3), whole)


def member(key, beta, mean):
    return inma.simulate(key, inma.INMA(beta, inma.Poisson(mean), inma.Nested()), (45, 70), 2)


def test_models_side_by_side_get_their_own_draws():
    """The tables of those with the largest small counts do not all fit in one group."""
    means = np.array([9, 0.3, np.nan, 2, 300, -1, 1.5, *range(160, 167)], np.float32)
    betas = np.random.default_rng(0).choice([0, 1, 0.2, 0.45, 0.9], (14, 2, 3)).astype(np.float32)
    keys = jax.random.split(KEY, 14)
    fields = jax.jit(jax.vmap(member))(keys, betas, means)
    for key, beta, mean, drawn in zip(keys, betas, means, fields, strict=True):
        np.testing.assert_array_equal(drawn, member(key, beta, mean) if mean > 0 else -1)


@pytest.mark.slow
def test_a_traced_model_with_small_counts_does_not_run_another_method_too():
    @jax.jit
    def draw(mean):
        return inma.simulate(KEY, inma.INMA(BETA, inma.Poisson(mean)), (5, 7), sampler="tables")

    program = draw.lower(2.0).compile().as_text()
    assert re.search(THREE_WAYS, program)
    assert not re.search(THREE_WAYS, program[program.index("\nENTRY") :])
