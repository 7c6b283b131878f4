"""Drawing fields."""

__all__: list[str] = []
