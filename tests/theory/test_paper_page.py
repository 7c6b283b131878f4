import re
from pathlib import Path

import inma_jax as inma
from inma_jax import theory

TESTS = Path(__file__).parents[1]
PAGE = (TESTS.parent / "docs" / "paper.md").read_text("utf-8")
ROWS = re.findall(r"\| ([^|]+) \| `(\S+\.py)::(\w+)` \|$", PAGE, re.MULTILINE)


def test_the_page_names_real_tests_and_every_function_of_the_theory():
    assert len(ROWS) == PAGE.count("::")
    for _, path, test in ROWS:
        assert f"\ndef {test}(" in (TESTS / path).read_text("utf-8"), f"{path}::{test}"
    named = {name for names, _, _ in ROWS for name in re.findall(r"`(\w+)`", names)}
    assert set(theory.__all__) <= named <= set(inma.__all__)


def test_each_function_of_the_theory_shows_its_formula_and_its_source():
    for name in theory.__all__:
        text = " ".join(getattr(theory, name).__doc__.split())
        assert text.count("$$") == 2, name
        assert re.search(r"(Proposition|Theorem|Corollary) \d|equations? \(|Not in the", text), name
