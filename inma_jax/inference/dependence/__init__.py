"""Tests for spatial dependence."""

__all__: list[str] = []
