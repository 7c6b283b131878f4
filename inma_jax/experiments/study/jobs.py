"""The unit of work in a study: one test or estimator on one setting."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from jax import Array

from inma_jax.experiments.study.settings import Setting

Tally = dict[str, int]
"""Whole-number sums over replicates, which add up exactly however a run is cut into blocks."""

Row = dict[str, Any]


class Job(NamedTuple):
    setting: Setting
    label: str
    options: dict[str, Any]
    """All that decides the result beside the seed and the setting, with defaults filled in."""
    procedure: Any
    """What the kind of study needs to carry the job out."""
    group: Hashable
    """Jobs of one setting and one group share their simulated fields."""
    cost: int
    """The work for one cell, relative to drawing it."""


class Kind(NamedTuple):
    """What a power study and an estimator study each do in their own way."""

    name: str
    columns: tuple[str, ...]
    read: Callable[[Any, Setting, float], Job]
    """The job for an entry of the study's list, a setting and the study's level."""
    run: Callable[[Array, Sequence[Job], int, int], list[Tally]]
    """The tallies of a group of jobs, for a key, a first replicate and a number of them."""
    rows: Callable[[Job, Tally], list[Row]]
