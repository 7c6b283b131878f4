"""What each device holds, and the guard on its memory."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

from inma_jax.simulation.devices import require_memory

SCRIPT = """
import jax, numpy as np, inma_jax as inma
key, model = jax.random.key(3), inma.INMA([[1.0, 0.35, 0.1], [0.6, 0.15, 0.8]], inma.Poisson(1.5))
for replicates, rows, devices in [(8, 5, 4), (6, 6, 4), (7, 8, 4), (7, 5, 1)]:
    fields = inma.simulate(key, model, (rows, 9), replicates)
    assert [x.data.size for x in fields.addressable_shards] == [fields.size // devices] * devices
    with jax.default_device(jax.devices()[0]):
        np.testing.assert_array_equal(fields, inma.simulate(key, model, (rows, 9), replicates))
"""


def test_no_cell_is_held_twice_however_the_replicates_divide():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True, timeout=300)


def test_each_device_must_hold_its_own_part(monkeypatch):
    def device(gib):
        return SimpleNamespace(memory_stats=lambda: {"bytes_limit": gib * 2**30})

    monkeypatch.setattr(jax, "local_devices", lambda: [device(16), device(80), device(4)])
    gib = 2**30 // 8  # The cells that need one, with their working space.
    require_memory(15 * gib, "this")
    require_memory(3 * gib, "this", devices=3)
    with pytest.raises(ValueError, match=r"17\.0 GiB, and there are 16\.0"):
        require_memory(17 * gib, "this")
    with pytest.raises(ValueError, match=r"5\.0 GiB on each of 3 devices, and there are 4\.0"):
        require_memory(5 * gib, "this", devices=3)
