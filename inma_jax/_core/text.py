"""How names and figures are spelt wherever they are printed."""

_LEAST_P_VALUE = 1e-300


def p_value_text(p: float) -> str:
    if p != p:
        return "-"
    if p < _LEAST_P_VALUE:
        return f"<{_LEAST_P_VALUE:g}"
    return f"{p:.1e}" if p < 0.001 else f"{p:.3f}"


def printable(name: str) -> str:
    """A user's text, with its control characters escaped."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
