"""Every number in the numerical section of Silbernagel and Weiß's paper."""

import numpy as np
from matplotlib import pyplot

import inma_jax as inma

TARGET = inma.INAR(0.2, 0.2, 0.2, inma.Poisson(1.0))


def yeast_fit():
    # The paper reads the table from its last row to its first.
    x = inma.datasets.yeast()[::-1]
    model = inma.fit(x).model
    return {
        "mean": x.mean(),
        "variance": x.var(ddof=1),
        "dispersion": x.var(ddof=1) / x.mean(),
        "acf at (0,1), (1,0), (1,1)": inma.sample_acf(x, [(0, 1), (1, 0), (1, 1)]),
        "beta": model.beta,
        "innovation mean": model.innovations.mean,
    }


def acf_table(model, reach):
    """In the paper's layout: k from 0 across, and l from `reach` down to `-reach`."""
    return np.asarray(inma.acf(model, inma.lag_grid(reach, reach)))[reach:, ::-1].T


def table_1():
    numbers = {"INAR target": acf_table(TARGET, 3)}
    for q in (1, 2, 3):
        model = inma.approximate(TARGET, (q, q)).model
        numbers |= {f"beta, q = {q}": model.beta, f"ACF, q = {q}": acf_table(model, 3)}
    return numbers


def table_2():
    law = inma.Poisson(1.0)
    unilateral = inma.INMA([[1, 0.2], [0.2, 0.2]], law)
    multilateral = inma.INMA([[0.2, 0.2, 0.2], [0.2, 1, 0.2], [0.2, 0.2, 0.2]], law, origin=(1, 1))
    near = inma.approximate(multilateral, (2, 2)).model
    return {
        "unilateral (1,1)": acf_table(unilateral, 2),
        "multilateral (1,1)": acf_table(multilateral, 2),
        "unilateral (2,2)": acf_table(near, 2),
        "beta of that approximation": near.beta,
    }


def draw_table_1():
    models = {"INAR target": TARGET}
    models |= {f"INMA({q},{q})": inma.approximate(TARGET, (q, q)).model for q in (1, 2, 3)}
    figure, axes = pyplot.subplots(2, 2, figsize=(10, 8), layout="constrained")
    for ax, (name, model) in zip(axes.flat, models.items(), strict=True):
        inma.plot.acf_map(model, ax).set_title(name)
    return figure


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True, floatmode="fixed")
    for title, section in {"Yeast": yeast_fit, "Table 1": table_1, "Table 2": table_2}.items():
        print(f"== {title} ==")
        for name, value in section().items():
            value = np.asarray(value)
            print(f"{name}:\n{value}" if value.ndim else f"{name}: {value:.3f}")
    draw_table_1().savefig("reproduce_paper.png")
