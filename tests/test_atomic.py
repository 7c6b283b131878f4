"""Whole-or-nothing writes."""

import os
import stat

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
