"""What a failed check means, and what to try."""

from typing import Any

from inma_jax.inference.trend import describe_trend


def misfit_sentences(measures: Any, law: str) -> dict[str, tuple[str, str]]:
    """A finding and advice for each p-value; `law` is the name of the fitted law."""

    def suggest(*laws: str) -> str:
        others = [other for other in laws if other != law]
        return f"Try {others[0]} innovations." if others else "Try another order."

    wider, emptier = measures.dispersion > 0, measures.zeros > 0
    return {
        "trend": (
            "There is a trend, which no INMA model can express and which inflates the "
            f"coefficients: {describe_trend(measures.trend)}",
            "Fit a part of the grid where the mean is level.",
        ),
        "dispersion": (
            f"The counts vary {'more' if wider else 'less'} than the model's",
            suggest("NegativeBinomial") if wider else suggest("Binomial"),
        ),
        "zeros": (
            f"The data have {'more' if emptier else 'fewer'} zeros than the model",
            suggest("ZeroInflatedPoisson", "NegativeBinomial")
            if emptier
            else suggest("Binomial" if law == "Poisson" and not wider else "NegativeBinomial"),
        ),
        "correlation": ("Correlation is left over", "Try a higher order or another origin."),
    }
