"""The command's compile cache, and devices that are not there."""

import os
import subprocess
import sys

import pytest

from inma_jax.cli import compile_cache

FOLDER = "JAX_COMPILATION_CACHE_DIR"
posix = pytest.mark.skipif(os.name != "posix", reason="needs Unix permissions")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The default folder, in an environment of the test's own."""
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    monkeypatch.setattr(os, "environ", kept | {"XDG_CACHE_HOME": str(tmp_path)})
    return tmp_path / "inma-jax"


def python(*words, **variables):
    words = [sys.executable, *words]
    return subprocess.run(words, capture_output=True, text=True, env=os.environ | variables)


def command(line, **variables):
    return python("-m", "inma_jax", *line.split(), **variables)


@pytest.mark.slow
def test_a_plugin_without_a_gpu_a_cut_off_entry_and_an_overfull_cache_do_no_harm(cache, tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    plugin = "def initialize():\n    raise RuntimeError('no GPU')\n"
    (tmp_path / "jax_plugins" / "absent_gpu.py").write_text(plugin)
    paths = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    first = command("acf yeast", JAX_PLATFORMS="cpu", PYTHONPATH=paths)
    assert first.returncode == 0
    assert "absent_gpu" in first.stderr
    assert "Traceback" not in first.stderr

    sizes = {entry: entry.stat().st_size for entry in cache.iterdir()}
    assert sizes
    for entry, size in sizes.items():
        os.truncate(entry, size // 2)
    old = cache / "jit_old-0-cache"
    old.touch()
    os.truncate(old, compile_cache.MOST_BYTES)
    os.utime(old, (0, 0))
    second = command("acf yeast")
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert not old.exists()
    left = {entry: entry.stat().st_size for entry in cache.glob("*-cache")}
    assert not [entry for entry, size in sizes.items() if left.get(entry) == size // 2]


def test_healing_deletes_only_the_program_that_was_named(cache):
    compile_cache.enable()
    for name in ("jit_f-01-cache", "jit_fit-02-cache"):
        (cache / name).touch()
    assert not compile_cache.heal("some other warning about 'jit_f'")
    assert compile_cache.heal("Error reading persistent compilation cache entry for 'jit_f': cut")
    assert os.listdir(cache) == ["jit_fit-02-cache"]


def test_the_entries_used_last_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "MOST_BYTES", 250)
    for name, times in {
        "a-cache": (9, 1),
        "b-cache": (2, 2),
        "c-cache": (3, 3),
        "x": (0, 0),
    }.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, times)
    compile_cache.trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "x"]


@posix
@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize("fault", ["group", "world", "parent", "owner"])
def test_a_folder_that_others_can_write_to_is_not_used(cache, fault, chosen, monkeypatch):
    cache = cache / "inma-jax"
    cache.mkdir(mode=0o700, parents=True)
    os.environ |= {FOLDER: str(cache)} if chosen else {"XDG_CACHE_HOME": str(cache.parent)}
    with monkeypatch.context() as patch:
        if fault == "owner":
            patch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
        else:
            (cache.parent if fault == "parent" else cache).chmod(0o770 | 7 * (fault != "group"))
        with pytest.warns(UserWarning, match=f"other users can write.*Set {FOLDER} to a new"):
            compile_cache.enable()
    assert FOLDER not in os.environ

    os.environ[FOLDER] = str(cache.parents[1] / "new")
    compile_cache.enable()
    assert os.stat(os.environ[FOLDER]).st_mode & 0o777 == 0o700


def test_no_folder_is_made_when_the_cache_is_off(cache):
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    compile_cache.enable()
    assert not cache.exists()


WITHOUT_DEVICES = """
import os
from inma_jax.cli import main
assert main(["acf", "yeast"]) == main(["fit", "yeast"]) == 1
import jax
os.environ["JAX_PLATFORMS"] = "cuad"
jax.config.update("jax_platforms", "cuad")
assert main(["test", "yeast"]) == 1
"""


def test_a_missing_device_is_one_message(cache):
    done = python("-c", WITHOUT_DEVICES, JAX_PLATFORMS="cuda", CUDA_VISIBLE_DEVICES="")
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    said = [line for line in done.stderr.splitlines() if line.startswith("inma:")]
    for line, platform in zip(said, ["cuda", "cuda", "cuad"], strict=True):
        assert line.startswith(f"inma: error: JAX_PLATFORMS is '{platform}'")
        assert "JAX_PLATFORMS=cpu" in line
