"""Power studies and scripted sweeps."""

__all__: list[str] = []
