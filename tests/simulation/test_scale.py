"""Chunks, tiles, devices and processes all give the fields of one plain call."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from statistics_of_draws import mean_score

import inma_jax as inma
from inma_jax.io import simulated
from inma_jax.simulation import streaming

KEY = jax.random.key(3)
MODEL = inma.INMA([[1.0, 0.35, 0.1], [0.6, 0.15, 0.8]], inma.Poisson(1.5))

WORKER = """
import sys, jax, numpy as np
port, rank, out = sys.argv[1:]
jax.distributed.initialize(
    f"127.0.0.1:{port}", 2, int(rank), coordinator_bind_address=f"127.0.0.1:{port}",
    cluster_detection_method="deactivate", initialization_timeout=120,
)
import inma_jax as inma
assert jax.local_device_count() == 3 and jax.process_count() == 2
key = jax.random.key(3)
model = inma.INMA([[1.0, 0.35, 0.1], [0.6, 0.15, 0.8]], inma.Poisson(1.5))
even = inma.simulate(key, model, (6, 9), 12)
assert len(even.sharding.device_set) == 3
corner, bits = inma.monte_carlo(key, model, (6, 9), lambda k, x: (x[0], jax.random.bits(k)), 11)
fields = inma.simulate(key, model, (6, 9), 11)
keys = inma.monte_carlo(key, model, (6, 9), lambda k, x: {"key": k}, 11)["key"]
assert keys.shape == (11,) and jax.random.key_impl(keys) == "philox4x32"
np.testing.assert_array_equal(jax.vmap(jax.random.bits)(keys), bits)
np.savez(out, fields=fields, corner=corner, bits=bits, beta=inma.fit(even, (0, 1)).model.beta)
"""


def row_and_bits(key, field):
    return field[0], jax.random.bits(key)


def test_chunks_change_nothing(monkeypatch):
    fields = inma.simulate(KEY, MODEL, (6, 9), 11)
    whole = inma.monte_carlo(KEY, MODEL, (6, 9), row_and_bits, 11)
    monkeypatch.setattr(streaming, "_LARGEST_CHUNK", 4 * 54)
    traced = jax.jit(lambda key: inma.monte_carlo(key, MODEL, (6, 9), row_and_bits, 11))
    for rows, bits in (inma.monte_carlo(KEY, MODEL, (6, 9), row_and_bits, 11), traced(KEY)):
        np.testing.assert_array_equal(rows, fields[:, 0])
        np.testing.assert_array_equal(bits, whole[1])
    assert len(set(np.asarray(whole[1]))) == 11


def test_the_statistics_key_is_independent_of_its_field(capsys):
    def product(key, x):
        return (jax.random.uniform(key) - 0.5) * x

    assert mean_score(inma.monte_carlo(KEY, MODEL, (2, 4), product, 20_000), 0).max() < 4
    assert capsys.readouterr().err == ""
    inma.monte_carlo(KEY, MODEL, (2, 4), product, 20_000, progress=True)
    assert "fields" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("shape", "replicates"), [((1001, 301), None), ((3, 150_001), 2), ((6, 9), 11)]
)
def test_tiles_leave_no_seams(shape, replicates, tmp_path, monkeypatch):
    monkeypatch.setattr(simulated, "_TILE_CELLS", 50_000 if shape[1] > 9 else 4 * 54)
    inma.simulate_to_file(KEY, MODEL, shape, tmp_path / "x.npy", replicates)
    expected = inma.simulate(KEY, MODEL, shape, replicates)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), expected, strict=True)


def test_a_file_too_large_for_the_disk_leaves_the_old_one(tmp_path):
    (path := tmp_path / "x.npy").write_text("old")
    with pytest.raises(ValueError, match="GiB free"):
        inma.simulate_to_file(KEY, MODEL, (10**9, 10**9), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_two_processes_of_three_devices_equal_one_device(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", WORKER, str(port)]
    workers = [
        subprocess.Popen([*command, str(rank), tmp_path / f"{rank}.npz"], env=environment)
        for rank in (0, 1)
    ]
    try:
        assert [worker.wait(240) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    fields = inma.simulate(KEY, MODEL, (6, 9), 11)
    bits = inma.monte_carlo(KEY, MODEL, (6, 9), row_and_bits, 11)[1]
    for rank in (0, 1):
        with np.load(tmp_path / f"{rank}.npz") as result:
            np.testing.assert_array_equal(result["fields"], fields)
            np.testing.assert_array_equal(result["corner"], fields[:, 0])
            np.testing.assert_array_equal(result["bits"], bits)
            expected = inma.fit(fields, (0, 1)).model.beta
            np.testing.assert_allclose(result["beta"][:11], expected, atol=1e-4)
