"""Studies as editors save them, under long names, and on mounts without locks."""

import contextlib
import errno
import os
import tomllib

import jax
import numpy as np
import pytest

import inma_jax as inma
from inma_jax.experiments.record import Database
from inma_jax.experiments.study_file import read_study

TOML = """# Größe: 8 × 11
title = "Blé"
seed = 7
replicates = 400
shapes = [[8, 11]]
tests = ["moran"]
[[models]]
beta = [[1.0, 0.5]]
innovations = { law = "poisson", mean = 2.0 }
"""


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "s.toml").write_bytes(data)
        return read_study(tmp_path / "s.toml").content

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"], ids=repr)
@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=len)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_any_unicode_encoding_is_read(read, encoding, mark, ending):
    content = read((mark + TOML.replace("\n", ending)).encode(encoding))
    assert (content["title"], content["shapes"]) == ("Blé", [[8, 11]])


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1252", "Blé"), ("cp1251", "Рожь"), ("cp932", "予定表")]
)
def test_a_code_page_is_read_in_comments_and_never_guessed_in_a_title(read, encoding, word):
    text = TOML.replace("Größe: 8 × 11", word)
    assert read(text.replace('"Blé"', '"wheat"').encode(encoding))["title"] == "wheat"
    text = text.replace("Blé", word)
    with pytest.raises(ValueError, match=r"s\.toml: .*code page.*save the file as UTF-8"):
        read(text.encode(encoding))
    assert read(text.encode("utf-8"))["title"] == word


@pytest.mark.parametrize("title", ["5\xa0%", "5\u202f%", "a\u3000b", "می\u200cشود", "a\xadb"])
def test_special_spaces_and_joiners_are_text(read, title):
    assert read(TOML.replace("Blé", title).encode())["title"] == title


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TOML.replace("seed =", "seed\xa0=").encode(), r"line 3 has U\+00A0 \(no-break space\)"),
        (TOML.replace('"moran"', "“moran”").encode(), "line 6 has .*left double quotation mark"),
        (TOML.replace("Blé", "a\tb").encode(), r"title must be one line.*\(tab\)"),
        (TOML.replace("Blé", "a\u2028b").encode(), "title must be one line.*line separator"),
        (TOML.encode("utf-16")[:-1], "UTF-16 text, but is damaged"),
        (b"PK\x03\x04\x14\x00\x00\x00", "not text"),
        (b"a = " + b"[" * 100_000, "nested too deeply"),
        (b"seed = \n", "line 1"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_the_cause_is_named(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_a_long_name_and_a_special_space_reach_the_results(tmp_path):
    path = tmp_path / f"{'数' * 80}.toml"
    path.write_text(TOML + 'label = "5\xa0%\xa0thinned"', "utf-8")
    result = inma.run_study(path)
    assert result.paths["table"] == path.with_suffix(".csv")
    assert '"5\xa0%\xa0thinned"' in result.paths["table"].read_text("utf-8")
    assert inma.run_study(path, picture=False).computed == 0


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS], ids=errno.errorcode.get)
def test_a_mount_without_locks_works_with_a_warning(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    folder = tmp_path / "50% #1?"
    folder.mkdir()
    (folder / "s.toml").write_text(TOML, "utf-8")
    # While this is held, any lock that SQLite asks for fails, as it does on such a mount.
    with contextlib.closing(Database(folder / "s.progress")):
        monkeypatch.setattr(pytest.importorskip("fcntl"), "lockf", refuse)
        for left in (400, 0):
            with pytest.warns(UserWarning, match="no file locks.*one at a time"):
                assert inma.run_study(folder / "s.toml", picture=False).computed == left


@pytest.mark.slow
def test_jax_settings_change_no_result(tmp_path):
    def results():
        key, model = jax.random.key(0), inma.INMA([[1.0, 0.5]], inma.Poisson(2.0))
        tests = ["acf", lambda key, x: x.sum() > 260]
        rates = inma.power(key, model, (8, 11), tests, 40, [0.05, 0.5], permutations=19)
        inma.simulate_to_file(key, model, (8, 11), tmp_path / "x.npy")
        rows = inma.run_study(tomllib.loads(TOML)).rows
        return rates.rejections.tolist(), np.load(tmp_path / "x.npy").tolist(), rows

    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("d",))):
        on_a_mesh = results()
    with jax.numpy_dtype_promotion("strict"):
        assert results() == on_a_mesh
