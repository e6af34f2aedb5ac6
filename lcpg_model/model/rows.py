"""The kinds of row a model has, and single-variable rows turned into bounds."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from lcpg_model.linalg.arrays import Array


class RowKind(IntEnum):
    AFFINE = 0  # row <= 0, to tolerance
    STRICT = 1  # row <= 0 as evaluated, below a level
    DOMAIN = 2  # as STRICT, but implied by an atom
    EQUALITY = 3  # row == 0, to tolerance; by penalty unless affine
    OPPOSED = 4  # row <= 0 by penalty: one side of a nonsmooth equality
    ABS_TERM = 5  # |row| is a term of the objective
    HINGE_TERM = 6  # max(row, 0) is


@dataclass
class Side:
    """The lower or the upper bounds."""

    limit: Array
    edge: Array  # of atoms' domains, which iterates approach but never touch
    row: Array  # the row that set each limit, or -1
    slope: Array  # that row's coefficient

    @staticmethod
    def of(limit: Array, sign: float) -> "Side":
        size = limit.size
        return Side(limit.copy(), np.full(size, sign * np.inf), np.full(size, -1), np.ones(size))


def tighten(
    side: Side, sign: float, rows: Array, kinds: Array, at: Array, slopes: Array, offsets: Array
) -> None:
    """Apply the rows `slopes * x[at] + offsets` that bound from this side: +1 is above."""
    limits = -offsets / slopes
    # Rounding must not let a nonlinear inequality, such as abs(x - 0.1) <= 0.3, fail.
    inward = np.where(
        (kinds == RowKind.STRICT) & (offsets != 0), 8 * np.spacing(np.abs(limits)), 0.0
    )
    limits = limits - sign * inward
    applies = (sign * slopes > 0) | (kinds == RowKind.EQUALITY)
    order = np.flatnonzero(applies)[np.argsort(-sign * limits[applies], kind="stable")]
    # Loosest first, since the last assignment to a repeated index stands.
    edges = order[kinds[order] == RowKind.DOMAIN]
    side.edge[at[edges]] = limits[edges]
    order = order[kinds[order] != RowKind.DOMAIN]
    order = order[sign * limits[order] <= sign * side.limit[at[order]]]
    side.limit[at[order]] = limits[order]
    side.row[at[order]], side.slope[at[order]] = rows[order], slopes[order]
