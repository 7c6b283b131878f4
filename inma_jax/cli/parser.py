"""The command line's grammar and help."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from inma_jax import __version__
from inma_jax.cli import options
from inma_jax.cli.options import pair

_GRID = "a text, .npy or Excel file, or 'yeast' for Student's counts"
_TESTS = "acf, portmanteau, moran, tau_hat, kappa_hat, tau_tilde, kappa_tilde"
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"inma: error: {message} (see '{self.prog} --help')\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="inma",
        description="Simulate, fit and test INMA random fields: counts on a grid.",
        epilog="example: inma fit yeast --plot report.png",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"inma {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_fit, _predict, _simulate, _acf, _approximate, _test, _run):
        add(commands)
    return parser.parse_args(_joined_pairs(argv))


def _joined_pairs(argv: Sequence[str]) -> list[str]:
    """Make ``--lag 1 -1`` one word, so that it neither eats a file name nor reads as a flag."""
    words, joined = list(argv), []
    while words:
        word = words.pop(0)
        if word in options.PAIR_FLAGS and words and re.match(r"-?\.?\d", words[0]):
            both = len(words) > 1 and all(map(_NUMBER.fullmatch, words[:2]))
            word += "=" + ",".join(words.pop(0) for _ in range(1 + both))
        joined.append(word)
    return joined


def _command(commands: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + "\n".join(f"  inma {name} {example}" for example in examples),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        usage=f"inma {name} {examples[0].split()[0].upper().split('.')[0]} [options]",
        allow_abbrev=False,
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def _fit(commands: Any) -> None:
    parser = _command(
        commands,
        "fit",
        "fit a model to a grid of counts, and check it",
        "file.csv --auto --save model.json",
        "plots.csv --formula 'y ~ spray * lead' --exposure area --window exponential",
        "yeast --plot report.png",
        "file.csv --method likelihood",
        "plots.csv --value insects --where t=1 --innovations negative-binomial",
    )
    add = parser.add_argument
    add("file", metavar="FILE", help=_GRID)
    options.add_choices(parser)
    add("--replicates", type=int, metavar="N", help="for intervals and checks; 0 skips them")
    options.add_seed(parser)
    add("--save", metavar="JSON", help="write the model, for inma simulate and inma predict")
    add("--plot", metavar="PICTURE", help="draw a one-page report: .png, .pdf or .svg")
    options.add_reading(parser)


def _predict(commands: Any) -> None:
    parser = _command(
        commands,
        "predict",
        "fill the missing cells of a grid, with intervals",
        "file.csv --out filled.csv --plot map.png",
        "plots.csv --formula 'y ~ spray' --window exponential --level 0.9",
        "file.csv --model model.json",
    )
    parser.description += (  # type: ignore[operator]
        "\nWith no saved model, order or window, it fits an exponential window with"
        "\nnegative binomial innovations."
    )
    add = parser.add_argument
    add("file", metavar="FILE", help=_GRID)
    add("--model", metavar="JSON", help="a saved model, in place of a fit")
    add("--level", type=float, default=0.95, metavar="P", help="of the intervals (default 0.95)")
    add("-o", "--out", metavar="CSV", help="write every cell, one a line")
    add("--plot", metavar="PICTURE", help="map the prediction and its error: .png, .pdf or .svg")
    options.add_seed(parser)
    options.add_choices(parser)
    options.add_reading(parser)


def _simulate(commands: Any) -> None:
    parser = _command(
        commands,
        "simulate",
        "write simulated fields to a .npy file",
        "model.json --shape 50,50 --replicates 1000 --out fields.npy",
        "--beta '1,0.4;0.3,0.7' --mean 2 --shape 30000,30000 --out field.npy",
    )
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="a saved model")
    add("--shape", type=pair, metavar="ROWS,COLUMNS", help="of one field (a Thinned model has one)")
    add("--replicates", type=int, metavar="N", help="fields along a first axis (default: one, 2-D)")
    add("-o", "--out", required=True, metavar="NPY", help="the file to write")
    add("--burn-in", type=int, metavar="N", help="for an INAR model (default: as it needs)")
    options.add_seed(parser)
    options.add_model(parser)


def _acf(commands: Any) -> None:
    parser = _command(
        commands,
        "acf",
        "print the autocorrelations of a grid or a model",
        "file.csv --max-lag 2,4",
        "model.json",
        "--inar 0.2 0.2 0.2",
    )
    parser.add_argument("file", nargs="?", metavar="FILE", help=f"a saved .json model, or {_GRID}")
    parser.add_argument("--max-lag", type=pair, default=(3, 3), metavar="K,L", help="default 3,3")
    options.add_model(parser)
    options.add_reading(parser, real_values=True)


def _approximate(commands: Any) -> None:
    parser = _command(
        commands,
        "approximate",
        "find the INMA model whose ACF is nearest another model's",
        "model.json --order 1,1",
        "--inar 0.2 0.2 0.2 --mean 1 --order 2,2 --match all --save near.json",
    )
    parser.description += (  # type: ignore[operator]
        "\n--thinning and --origin describe the result. --innovations does too, and is also the"
        "\nlaw of a target given by --beta or --inar."
    )
    add = parser.add_argument
    add("model", nargs="?", metavar="MODEL", help="the target, as a saved model")
    add("--order", type=pair, default=(1, 1), metavar="Q1,Q2", help="of the result (default 1,1)")
    add("--match", choices=("quadrant", "all"), default="quadrant", help="the lags to match")
    add("--max-steps", type=int, metavar="N", help="of the optimiser (default 200)")
    add("--save", metavar="JSON", help="write the model, for inma simulate")
    options.add_model(parser)


def _test(commands: Any) -> None:
    parser = _command(
        commands,
        "test",
        "test a grid for spatial dependence",
        "file.csv --statistic moran --permutations 9999",
        "yeast --lag 1,-1",
    )
    add = parser.add_argument
    add("file", metavar="FILE", help=_GRID)
    add("--statistic", action="append", metavar="NAME", help=f"{_TESTS} (default: all)")
    add("--lag", type=pair, metavar="K,L", help="default 1,1, or along a single row or column")
    add("--permutations", type=int, metavar="N", help="in place of the asymptotic p-values")
    options.add_seed(parser)
    options.add_reading(parser, real_values=True)


def _run(commands: Any) -> None:
    parser = _command(
        commands, "run", "run a power or estimator study, or resume it", "study.toml --out results"
    )
    add = parser.add_argument
    add("study", metavar="STUDY", help="a TOML file")
    add("-o", "--out", metavar="PATH", help="a .csv file or a folder (default: beside the study)")
    add("--seed", type=options.seed, help="in place of the study's own")
    add("--prune", action="store_true", help="let a smaller sweep replace its earlier table")
    add("--no-picture", action="store_true", help="skip the curves")
    add("--distributed", action="store_true", help="join a cluster that jax.distributed detects")
