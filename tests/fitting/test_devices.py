"""With several devices, each fits only its own grids."""

import os
import subprocess
import sys

import pytest

PRELUDE = """
import re
import jax, numpy as np, inma_jax as inma
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from inma_jax.fitting import estimation

births = np.random.default_rng(0).poisson(1.0, (24, 12, 17))
x = births[..., 1:] + np.random.default_rng(1).binomial(births[..., :-1], 0.4)
x = x.astype(np.int32)
beta = lambda x, **options: inma.fit(x, (0, 1), **options).model.beta

def by_formula(x):
    z = x - x.mean(axis=(-2, -1), keepdims=True)
    acf = (z[..., 1:] * z[..., :-1]).sum(axis=(-2, -1)) / (z * z).sum(axis=(-2, -1))
    return np.clip(acf / (1 - acf), 0, 1)
"""

SPLIT = """
for kind in (AxisType.Auto, AxisType.Explicit):
    sharding = NamedSharding(jax.make_mesh((4,), ("d",), (kind,)), P("d"))
    many = jax.ShapeDtypeStruct((200_000, 12, 16), np.int32, sharding=sharding)
    text = jax.jit(beta).lower(many).compile().as_text()
    held = {int(n) for n in re.findall(r"\\[(\\d+),(?:1,)?12,16\\]", text)}
    assert max(held) == 50_000, held
    found = beta(jax.device_put(x, sharding))
    np.testing.assert_allclose(np.asarray(found)[:, 0, 1], by_formula(x), atol=1e-5)

sharding = NamedSharding(jax.make_mesh((4,), ("d",), (AxisType.Auto,)), P("d"))
slope = jax.grad(lambda held, x: beta(x, fixed={"beta00": held}).sum())
np.testing.assert_allclose(slope(0.9, jax.device_put(x, sharding)), slope(0.9, x), rtol=1e-4)
"""

UNEVEN = """
estimation.block_cells = lambda: 1000
placed, fit_placed = [], estimation._fit_placed
estimation._fit_placed = lambda *arguments: placed.append(arguments) or fit_placed(*arguments)
x = x[:21].reshape(3, 7, 12, 16)
np.testing.assert_allclose(beta(x)[..., 0, 1], by_formula(x), atol=1e-5)

options = {"covariates": {"z": np.random.default_rng(2).normal(size=x.shape)}}
spread = inma.fit(x, (0, 1), **options, key=jax.random.key(0))
assert len(placed) == 2
for leaf in jax.tree.leaves(placed):
    assert leaf.size < 10 or [len(s.data) for s in leaf.addressable_shards] == [6] * 4, leaf.shape
with jax.default_device(jax.devices()[1]):
    alone = inma.fit(x, (0, 1), **options)
assert len(placed) == 2 and len(spread.status.devices()) == 1
for ours, theirs in zip(jax.tree.leaves(spread), jax.tree.leaves(alone), strict=True):
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
"""


@pytest.mark.slow
@pytest.mark.parametrize("script", [SPLIT, UNEVEN], ids=["split", "uneven"])
def test_each_device_holds_its_own_share(script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", PRELUDE + script], env=environment, check=True, timeout=500
    )
