"""A formula's terms, and the notation that does not mean what it seems to."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from inma_jax.io.formula_names import Disguised
from inma_jax.io.grid.variables import Variables


def parse_terms(formula: Disguised, variables: Variables) -> Any:
    import formulaic
    from formulaic.parser.algos import tokenize

    if re.search(r"\boffset\s*\(", formula.terms):
        raise ValueError("in place of offset(log(n)) in the formula, give n as the exposure")
    try:
        tokens = list(tokenize(formula.terms))
        barred = any(t.kind is t.Kind.OPERATOR and "|" in t.token for t in tokens)
        parsed = None if barred else formulaic.Formula(formula.terms)
    except Exception as error:
        reason = formula.reason(error)
        if "**" in reason:
            reason += " For a power of a number, write I(...), as in I(w**0.5)"
        raise ValueError(f"cannot read the formula: {reason}") from None
    if parsed is None:
        raise ValueError(
            "random effects such as (1|block) are not supported, nor is any other | between "
            "terms. For a fixed effect of each block, write C(block)"
        )
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("the formula must have one right side")
    for token in tokens:  # Taking away a misspelt name would take nothing away.
        if token.kind is token.Kind.NAME and token.token not in formula.uses:
            raise ValueError(variables.lacking(formula.reveal(token.token)))
    if any(0 < term.degree < len(term.factors) for term in parsed):
        raise ValueError("a number cannot be crossed with a term; to scale w, write I(2 * w)")
    if not len(parsed):
        raise ValueError("the formula has no term, not even an intercept; for that alone, write 1")
    return parsed


def refuse_lost_powers(formula: Disguised, numeric: Collection[str]) -> None:
    """Between terms, ``w^2`` and ``w:w`` are just ``w``, which nobody means of a number."""
    from formulaic.parser import DefaultFormulaParser

    for name, power in _self_products(DefaultFormulaParser().get_ast(formula.terms)):
        if name in numeric:
            shown = formula.reveal(name)
            raise ValueError(
                f"the formula crosses {shown} with itself, which gives just {shown}: between "
                f"terms, ^, * and : make interactions. For a power, write I({shown}**{power})"
            )


def _self_products(node: Any) -> Iterator[tuple[str, str]]:
    """The factors that are multiplied by themselves, each with its power."""
    parts: list[Any] = list(getattr(node, "args", ()))
    for part in parts:
        yield from _self_products(part)
    symbol = node.operator.symbol if len(parts) == 2 else ""
    if symbol in ("*", ":", "/", "in"):
        left, right = ({name for term in _terms(part) for name in term} for part in parts)
        yield from ((name, "2") for name in sorted(left & right))
    elif symbol == "**" and len(base := _terms(parts[0])) == 1 and str(parts[1]) != "1":
        yield from ((name, str(parts[1])) for name in base[0])


def _terms(node: Any) -> list[list[str]]:
    """The names in each term but the constants."""
    from formulaic.utils.structured import Structured

    terms = node.to_terms()
    terms = terms.root if isinstance(terms, Structured) else terms
    return [[factor.expr for factor in term.factors] for term in terms if term.degree]
