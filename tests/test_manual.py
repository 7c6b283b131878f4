"""The manual's code runs and prints what its pages say, and the reference is complete."""

import inspect
import io
import re
import runpy
import shlex
import shutil
import tokenize
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from matplotlib import pyplot

import inma_jax as inma
from inma_jax.cli.parser import parse

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
EXAMPLES = sorted([*ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.toml")])
NEURAL = ROOT / "examples" / "neural_estimator.py"
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?|nan\b)")
GALLERY_LINK = re.compile(r"\]\(gallery/([^)]+)\)")
CODE_AND_OUTPUT = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def figures_agree(stated, printed):
    """Whole numbers are exact, and others may be one off in their last stated digit."""

    def agree(claim, value):
        if claim.is_nan() or value.is_nan():
            return claim.is_nan() and value.is_nan()
        last_digit = claim.as_tuple().exponent
        return abs(claim - value) <= (Decimal(10) ** last_digit if last_digit < 0 else 0)

    claims, values = ([*map(Decimal, NUMBER.findall(text))] for text in (stated, printed))
    return len(claims) == len(values) and all(map(agree, claims, values))


def words(text):
    return NUMBER.sub("#", text).split()


def stated_figures(code):
    """The comments that hold nothing but numbers, by line."""
    return {
        token.start[0]: token.string
        for token in tokenize.generate_tokens(io.StringIO(code).readline)
        if token.type == tokenize.COMMENT
        and NUMBER.search(token.string)
        and not NUMBER.sub("", token.string).strip("#[](), ")
    }


def run_block(code, namespace):
    """Each line's number with what it printed, in order."""
    printed = []

    def record(*values, **options):
        print(*values, **options, file=(text := io.StringIO()))
        printed.append((inspect.currentframe().f_back.f_lineno, text.getvalue()))

    namespace["print"] = record
    exec(compile(code, "<manual>", "exec"), namespace)
    return printed


def false_claims(markdown):
    """Run a page, and give each stated output that differs from the real one, with the latter."""
    namespace = {"__name__": "manual"}
    for code, output in CODE_AND_OUTPUT.findall(markdown):
        printed = run_block(code, namespace)
        for line, comment in stated_figures(code).items():
            real = "".join(text for at, text in printed if at == line)
            if not figures_agree(comment, real):
                yield comment, real
        real = "".join(text for _, text in printed)
        if output and not (words(output) == words(real) and figures_agree(output, real)):
            yield output, real


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("code", "output", "holds"),
    [
        ("print(1 / 3, [2, float('nan')])  # 0.333 [2, nan]", "", True),
        ("print(1 / 3)  # 0.335", "", False),
        ("print(-1 / 3)  # 0.333", "", False),
        ("print(3)  # 2", "", False),
        ("print(1, 2)  # 1", "", False),
        ("print(float('nan'))  # 0.5", "", False),
        ("x = 1  # 1", "", False),
        ("print(2)  # 1 of many", "", True),
        ("print('fits', 0.254)", "fits 0.25", True),
        ("print('fits', 0.254)", "fits 0.35", False),
        ("print('fails', 0.254)", "fits 0.25", False),
    ],
)
def test_a_false_claim_is_noticed(code, output, holds):
    page = f"```python\n{code}\n```\n" + (f"\n```text\n{output}\n```\n" if output else "")
    assert (not list(false_claims(page))) == holds


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The dependence outruns the window")  # A page shows it.
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_pages_print_and_draw_what_they_show(page, as_a_user):
    text = page.read_text("utf-8")
    assert list(false_claims(text)) == []
    for picture in GALLERY_LINK.findall(text):
        assert pyplot.imread(picture).std() > 0.05


def test_a_formula_takes_a_spline_as_the_readme_says():
    """With no inner knot, the B-splines span the cubic polynomials."""
    random = np.random.default_rng(0)
    (row, col), w = np.indices((6, 8)).reshape(2, -1), random.uniform(-2, 2, 48)
    y = random.poisson(np.exp(2 + np.sin(2 * w)))
    plots = pandas.DataFrame({"row": row, "col": col, "w": w, "y": y})
    spline, cubic = (
        inma.fit_table(f"y ~ {terms}", plots, order=(0, 0)).mean
        for terms in ("bs(w, df=3)", "w + I(w**2) + I(w**3)")
    )
    np.testing.assert_allclose(spline, cubic, rtol=1e-3)


def test_the_tutorial_cites_only_figures_that_it_printed():
    page = DOCS / "tutorial.md"
    sentence = " ".join(re.findall(r"^> (.*)", page.read_text("utf-8"), re.M))
    cited = {number for number in NUMBER.findall(sentence) if "." in number.rstrip(".")}
    assert cited
    assert cited <= set(NUMBER.findall(" ".join(blocks(page, "text"))))


@pytest.fixture
def run_example(as_a_user, monkeypatch, capsys):
    """Runs a script, checks that it prints and draws, and gives what it printed."""

    def run(script, *arguments):
        monkeypatch.setattr("sys.argv", [script.name, *arguments])
        runpy.run_path(shutil.copy(script, "."), run_name="__main__")
        printed = capsys.readouterr().out
        assert printed
        assert not re.search(r"\bnan\b", printed)
        assert pyplot.imread(f"{script.stem}.png").std() > 0.05
        return printed

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [p for p in EXAMPLES if p.suffix == ".py" and p != NEURAL], ids=lambda p: p.name
)
def test_examples_print_and_draw(script, run_example):
    run_example(script)


@pytest.mark.slow
def test_a_briefly_trained_network_halves_the_error_of_the_prior_mean(run_example):
    def errors(table):
        rows = re.findall(r"^\|? ?(\w\D*?)[ |]+(0\.\d+)[ |]+(0\.\d+)[ |]+(0\.\d+)", table, re.M)
        return {name: np.array(figures, float) for name, *figures in rows}

    printed = errors(run_example(NEURAL, "300"))
    assert (printed["network"] < printed["prior mean"] / 2).all()
    # The fresh fields do not depend on the training, so neither do the other rows.
    stated = errors((DOCS / "simulation.md").read_text("utf-8"))
    for name in "Yule–Walker", "Whittle", "prior mean":
        np.testing.assert_allclose(printed[name], stated[name], atol=0.0015)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_gallery_shows_each_example(example):
    text = (DOCS / "examples.md").read_text("utf-8")
    assert f"](../examples/{example.name})" in text
    assert f"](gallery/{example.stem}.png)" in text


def test_every_picture_in_the_gallery_is_shown():
    shown = {name for page in PAGES for name in GALLERY_LINK.findall(page.read_text("utf-8"))}
    assert shown == {picture.name for picture in (DOCS / "gallery").glob("*.png")}


def test_the_readme_ends_with_a_table_of_all_pages():
    table = (ROOT / "README.md").read_text("utf-8").rstrip().split("\n\n")[-1]
    assert set(re.findall(r"\]\(docs/([^)]+)\)", table)) == {p.name for p in DOCS.glob("*.md")}


def test_commands_in_the_manual_parse():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh"))
    lines = re.findall(r"(?:^|/)inma (.*)$", text, re.M)
    assert {parse(shlex.split(line, comments=True)).command for line in lines} >= {"fit", "run"}


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_reference_has_exactly_the_public_names_and_each_has_a_docstring():
    reference = runpy.run_path(str(DOCS / "hooks" / "reference.py"))
    public = set(inma.__all__) - {"plot", "datasets"}
    public |= {f"{name}.{n}" for name in ("plot", "datasets") for n in getattr(inma, name).__all__}
    assert sorted(re.findall(r"^\| \[`(.*?)`", reference["index"](), re.M)) == sorted(public)
    for name, value in reference["public_entries"]():
        # A dataclass or a named tuple with no docstring is given its signature as one.
        assert value.__doc__ and not value.__doc__.startswith(f"{name}("), name


def test_documented_arguments_exist():
    entries = runpy.run_path(str(DOCS / "hooks" / "reference.py"))["public_entries"]()
    for name, value in entries:
        for section in re.findall(r"^Args:\n((?:    .*\n?)+)", inspect.getdoc(value), re.M):
            documented = ", ".join(re.findall(r"^    (\w[\w, ]*):", section, re.M)).split(", ")
            parameters = inspect.signature(value).parameters.values()
            if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
                assert set(documented) <= {parameter.name for parameter in parameters}, name
