"""What the pattern of observed cells says about the lattice. Nothing here imports JAX."""

import numpy as np

_FEWEST = 6
"""With fewer pairs that touch at a corner, the pattern is too often chance."""

STAGGERED = (
    "the cells are staggered, as on a hexagonal lattice: no two share a side, so lags (0, 1) and "
    "(1, 0) have no pairs. To bring neighbours together, number the rows and columns from 0 and "
    "replace each column by (row + column) / 2, or each row if it is the columns that are shifted"
)


def is_staggered(observed: np.ndarray) -> bool:
    """Whether the observed cells lie on one colour of a chessboard, and mostly touch at corners.

    Any leading axes are replicates, whose patterns are laid over each other.

    >>> is_staggered(np.indices((3, 6)).sum(axis=0) % 2 == 0), is_staggered(np.ones((3, 6), bool))
    (True, False)
    """
    seen = np.atleast_2d(np.asarray(observed, bool))
    seen = np.asarray(seen.any(axis=tuple(range(seen.ndim - 2))))
    even = seen[::2, ::2].any() or seen[1::2, 1::2].any()
    odd = seen[::2, 1::2].any() or seen[1::2, ::2].any()
    if even and odd:
        return False
    corners = (seen[1:, 1:] & seen[:-1, :-1]).sum() + (seen[1:, :-1] & seen[:-1, 1:]).sum()
    return bool(corners >= max(_FEWEST, seen.sum() / 2))
