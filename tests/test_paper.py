"""The example's numbers against the paper's, which are printed to three decimals."""

import runpy
from pathlib import Path

import numpy as np
import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "reproduce_paper.py"))


def thousandths(text):
    return np.array([row.split() for row in text.split("/")], float) / 1000


PAPER = {
    "yeast_fit": {
        "mean": 4.68,
        "variance": 4.469,  # Printed as 4.47.
        "dispersion": 0.955,
        "acf at (0,1), (1,0), (1,1)": [0.019, 0.034, 0.039],
        "beta": thousandths("1000 20 / 36 43"),
        "innovation mean": 4.257,
    },
    "table_1": {
        "INAR target": thousandths(
            "19 44 57 46 / 72 129 113 57 / 268 307 129 44 / 1000 268 72 19 / "
            "268 72 19 5 / 72 19 5 1 / 19 5 1 0"
        ),
        "beta, q = 1": thousandths("1000 383 / 383 783"),
        "ACF, q = 1": thousandths(
            "0 0 0 0 / 0 0 0 0 / 268 307 0 0 / 1000 268 0 0 / 268 58 0 0 / 0 0 0 0 / 0 0 0 0"
        ),
        "beta, q = 2": thousandths("1000 342 104 / 342 623 323 / 104 323 403"),
        "ACF, q = 2": thousandths(
            "0 0 0 0 / 72 129 113 0 / 268 307 129 0 / 1000 268 72 0 / "
            "268 98 19 0 / 72 19 3 0 / 0 0 0 0"
        ),
        "beta, q = 3": thousandths(
            "1000 412 32 24 / 412 809 235 110 / 32 235 184 159 / 24 110 159 188"
        ),
        "ACF, q = 3": thousandths(
            "19 44 57 46 / 72 129 113 57 / 268 307 129 44 / 1000 268 72 19 / "
            "268 86 21 4 / 72 21 6 1 / 19 4 1 0"
        ),
    },
    "table_2": {
        "unilateral (1,1)": thousandths("0 0 0 / 150 125 0 / 1000 150 0 / 150 25 0 / 0 0 0"),
        "multilateral (1,1)": thousandths(
            "46 31 15 / 215 185 31 / 1000 215 46 / 215 185 31 / 46 31 15"
        ),
        "unilateral (2,2)": thousandths(
            "46 31 15 / 215 185 31 / 1000 215 46 / 215 74 14 / 46 14 3"
        ),
        "beta of that approximation": thousandths("1000 326 86 / 326 383 61 / 86 61 36"),
    },
}


@pytest.mark.parametrize("section", PAPER)
def test_the_paper_is_reproduced(section, precision):
    numbers = SCRIPT[section]()
    assert numbers.keys() == PAPER[section].keys()
    for name, printed in PAPER[section].items():
        np.testing.assert_allclose(numbers[name], printed, atol=0.001, rtol=0, err_msg=name)
