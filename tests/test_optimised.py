"""The other tests compile without LLVM's optimiser. Users compile with it."""

import os
import subprocess
import sys

import numpy as np
import pytest

SCRIPT = """
import jax
import inma_jax as inma

key, beta = jax.random.key(0), [[1.0, 0.35, 0.1], [0.6, 0.15, 0.8]]
small, large = (inma.INMA(beta, inma.Poisson(mean)) for mean in (2.0, 3000.0))
fields = [inma.simulate(key, model, (30, 41), 150) for model in (small, large)]
results = [*fields, inma.fit(fields[0], (0, 1)).model.beta]
"""


@pytest.mark.slow
def test_optimised_code_gives_the_same_results(tmp_path):
    path, here = tmp_path / "results.npz", {}
    save = f"import numpy; numpy.savez({str(path)!r}, *results)"
    subprocess.run(
        [sys.executable, "-c", SCRIPT + save], env=os.environ | {"XLA_FLAGS": ""}, check=True
    )
    exec(SCRIPT, here)
    with np.load(path) as optimised:
        for name, result in zip(optimised, here["results"], strict=True):
            np.testing.assert_allclose(optimised[name], result, atol=1e-4, rtol=0)
