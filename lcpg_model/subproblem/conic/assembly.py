"""A cone program in the standard form, put together block by block:

minimise z @ P @ z / 2 + q @ z  with  b - A @ z  in the zero, nonnegative and second-order cones
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array, Matrix, triplets

EQUAL, BELOW, CONE = range(3)

Triplets = tuple[Array, Array, Array]


class Atom(NamedTuple):
    """`expression(*z[args])[entries] <= z[heights]`, which only CVXPY can impose."""

    number: int
    expression: Callable[..., Any]
    args: list[Array]
    entries: Array
    heights: Array


class ConeProgram(NamedTuple):
    """The rows are sorted by kind. Equal triplets add up."""

    P: Triplets  # its upper triangle
    q: Array
    A: Triplets
    b: Array
    equalities: int
    inequalities: int
    cones: tuple[tuple[int, int], ...]  # blocks of equal cones: how many, and their size
    places: Array  # of the rows, in the order that they were added


class Assembly:
    def __init__(self) -> None:
        self.width = self.height = 0
        self.atoms: list[Atom] = []
        self._costs: list[Array] = []
        self._kinds: list[Array] = []
        self._limits: list[Array] = []
        self._entries: list[Triplets] = []
        self._cones: list[tuple[int, int]] = []

    def variables(self, cost: Array) -> Array:
        self._costs.append(cost)
        self.width += cost.size
        return np.arange(self.width - cost.size, self.width)

    def rows(self, kind: Any, limit: Array) -> Array:
        self._kinds.append(np.full(limit.shape, kind))
        self._limits.append(limit)
        self.height += limit.size
        return np.arange(self.height - limit.size, self.height)

    def cones(self, limits: Array) -> Array:
        """One for each row of `limits`, whose first entry bounds the length of the rest."""
        self._cones += [limits.shape] if limits.size else []
        return self.rows(CONE, limits.ravel()).reshape(limits.shape)

    def put(self, rows: Array, columns: Array, values: Any) -> None:
        self._entries.append((rows, columns, np.full(rows.shape, values)))

    def put_matrix(self, rows: Array, columns: Array, matrix: Matrix, factors: Any = 1.0) -> None:
        """`factors` multiply its rows. A column of -1 is left out."""
        own_rows, own_columns, values = triplets(matrix)
        factors = factors[own_rows] if np.ndim(factors) else factors
        values, own = values * factors, columns[own_columns] >= 0
        self.put(rows[own_rows[own]], columns[own_columns[own]], values[own])

    def program(self, quadratic: Triplets, shape: Array) -> ConeProgram:
        """The first variables are measured in the units `shape`."""
        kinds = np.concatenate(self._kinds)
        order = kinds.argsort(kind="stable")
        places, counts = order.argsort(), np.bincount(kinds, minlength=2).tolist()
        rows, columns, values = map(np.concatenate, zip(*self._entries))
        units = np.append(shape, np.ones(self.width - shape.size))
        first, second, products = quadratic
        return ConeProgram(
            (first, second, products * units[first] * units[second]),
            np.concatenate(self._costs) * units,
            (places[rows], columns, values * units[columns]),
            np.concatenate(self._limits)[order],
            counts[EQUAL],
            counts[BELOW],
            tuple(self._cones),
            places,
        )
