"""Whole-or-nothing writes."""

import os
import signal
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from inma_jax._core.atomic import atomic_path, remove_scratch_files

posix = pytest.mark.skipif(os.name != "posix", reason="needs Unix permissions")


def write(path, text):
    with atomic_path(path) as scratch:
        scratch.write_text(text)
        return stat.S_IMODE(scratch.stat().st_mode)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444, 0o750], ids=oct)
def test_a_replaced_file_keeps_its_mode_and_is_private_meanwhile(tmp_path, mode):
    path, link = tmp_path / "file", tmp_path / "link"
    path.write_text("old")
    path.chmod(mode)
    link.symlink_to(path)
    assert write(link, "new") == 0o600
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)
    assert link.is_symlink()


@posix
def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "plain").write_text("")
    write(tmp_path / "new", "")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
def test_a_replaced_file_keeps_its_owner(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    os.chown(path, 1234, 5678)
    write(path, "new")
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


@pytest.mark.parametrize("stem", ["数" * 80, "🌾" * 62, "é" * 125, "a" * 250], ids=len)
def test_a_long_name_is_written(tmp_path, stem):
    write(tmp_path / f"{stem}.json", "text")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [(f"{stem}.json", "text")]


@pytest.mark.parametrize("stem", ["plot[1]", "数" * 80], ids=len)
def test_only_a_files_own_scratch_files_are_removed(tmp_path, stem):
    left = []
    for name in (f"{stem}.csv", f"{stem}2.csv"):
        with atomic_path(tmp_path / name) as scratch:
            pass
        scratch.write_text("as after a kill")
        left.append(scratch)
    remove_scratch_files(tmp_path / f"{stem}.csv")
    assert [scratch.exists() for scratch in left] == [False, True]


def test_a_thread_writes_and_replaces_a_file_or_leaves_it_untouched(tmp_path):
    path, plain = tmp_path / "file", tmp_path / "plain"
    plain.write_text("")
    with ThreadPoolExecutor(1) as pool:
        for text in ("old", "new"):
            pool.submit(write, path, text).result()
        with pytest.raises(TypeError):
            pool.submit(write, path, None).result()
    assert (path.read_text(), path.stat().st_mode) == ("new", plain.stat().st_mode)
    assert sorted(tmp_path.iterdir()) == [path, plain]


WRITER = """
import faulthandler, os, signal, sys, threading, time
from inma_jax._core.atomic import atomic_path

number = getattr(signal, sys.argv[1])
signal.signal(number, signal.SIG_DFL)

def write():
    with atomic_path("file") as scratch, atomic_path("file2") as second:
        scratch.write_text("new")
        os.kill(os.getpid(), number)
        time.sleep(0.1)

def in_a_thread():
    threading.Thread(target=write).start()
"""


def run_writer(folder, name, code):
    (folder / "file").write_text("old")
    done = subprocess.run(
        [sys.executable, "-c", WRITER + code, name], cwd=folder, capture_output=True, text=True
    )
    return done, {path.name: path.read_text() for path in folder.iterdir()}


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("code", ["write()", "in_a_thread()"])
def test_a_terminated_write_leaves_nothing_and_dies_by_the_signal(tmp_path, name, code):
    if code != "write()" and sys.platform != "linux":
        pytest.skip("needs files without a name")
    done, files = run_writer(tmp_path, name, code)
    assert (done.returncode, files) == (-getattr(signal, name), {"file": "old"})


@posix
@pytest.mark.parametrize(
    ("handler", "said"),
    [
        ("signal.signal(number, lambda *_: print('mine', file=sys.stderr))", "mine"),
        ("faulthandler.register(number)", "in write"),
        ("signal.signal(number, signal.SIG_IGN)", ""),
    ],
)
def test_a_users_own_handler_stays(tmp_path, handler, said):
    done, files = run_writer(tmp_path, "SIGTERM", f"{handler}; write()")
    assert (done.returncode, files) == (0, {"file": "new", "file2": ""})
    assert said in done.stderr


def test_no_handler_is_left_after_a_write(tmp_path):
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    write(tmp_path / "file", "")
    assert signal.signal(signal.SIGTERM, before) is signal.SIG_DFL


@posix
@pytest.mark.slow
def test_a_terminated_simulation_leaves_nothing(tmp_path):
    line = "simulate --beta 1,0.5 --mean 2 --shape 10000,10000 --out x.npy"
    with subprocess.Popen([sys.executable, "-m", "inma_jax", *line.split()], cwd=tmp_path) as run:
        while run.poll() is None and not any(tmp_path.iterdir()):
            time.sleep(0.01)
        run.terminate()
    assert (run.returncode, list(tmp_path.iterdir())) == (-signal.SIGTERM, [])
