"""The code in the README, the docs and the examples runs, and the reference is complete."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import inma_jax as inma
from inma_jax.cli.parser import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, as_a_user):
    namespace = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    assert "inma" in namespace


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_examples_run(script, as_a_user, capsys):
    runpy.run_path(shutil.copy(script, "."), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)


def test_commands_in_the_manual_parse():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh"))
    lines = re.findall(r"(?:^|/)inma (.*)$", text, re.M)
    assert {parse(shlex.split(line, comments=True)).command for line in lines} >= {"fit", "run"}


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_lists_exactly_the_public_names():
    text = (ROOT / "docs" / "reference.md").read_text("utf-8")
    cells = " ".join(re.findall(r"^\| (`.*?) \|", text, re.M))
    listed = set(re.findall(r"`([\w.]+)[(`]", cells))
    public = set(inma.__all__) - {"plot", "datasets"}
    public |= {f"{name}.{n}" for name in ("plot", "datasets") for n in getattr(inma, name).__all__}
    assert listed == public
