"""The slacks of the barrier problem, and where each belongs."""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.model.model import Model

# Bounds this few roundings apart fix their variable.
FIXED_WIDTH = 16


class Slacks:
    """Each bound has one. So has each finite end of a row's multiplier interval [low, high]:

        row + q - p = 0,  at a cost of  high p - low q

    An equality has neither, an inequality has q at no cost, and an abs or hinge term has both.
    """

    def __init__(self, model: Model) -> None:
        lower, upper = model.box
        self.is_fixed = upper - lower <= FIXED_WIDTH * np.spacing(np.abs(upper))
        below, above = (np.flatnonzero(np.isfinite(b) & ~self.is_fixed) for b in model.box)
        self.variables = np.concatenate([below, above])
        self.bounds = np.concatenate([lower[below], upper[above]])
        self.bound_signs = np.repeat([1.0, -1.0], [below.size, above.size])
        self.is_edge = self.bounds == np.append(model.lower.edge[below], model.upper.edge[above])

        self.high = np.where(model.is_term, 1.0, np.inf)
        self.low = np.where(model.is_two_sided, -self.high, 0.0)
        self.inequalities = np.flatnonzero(~model.is_term & ~model.is_two_sided)
        terms = np.flatnonzero(model.is_term)
        self.rows = np.concatenate([self.inequalities, terms, terms])
        self.row_signs = np.repeat([1.0, -1.0], [self.rows.size - terms.size, terms.size])
        free = self.variables.size + self.inequalities.size
        self.costs = np.concatenate([np.zeros(free), -self.low[terms], self.high[terms]])

        self.of_bounds, self.of_rows = slice(self.variables.size), slice(self.variables.size, None)
        self.of_inequalities = slice(self.variables.size, free)
        self.count, self._shape = self.costs.size, (model.kinds.size, model.size)

    def by_variable(self, amounts: Array) -> Array:
        return np.bincount(self.variables, amounts, self._shape[1]).astype(float, copy=False)

    def by_row(self, amounts: Array) -> Array:
        return np.bincount(self.rows, amounts, self._shape[0]).astype(float, copy=False)

    def at_bounds(self, x: Array) -> Array:
        return self.bound_signs * (x[self.variables] - self.bounds)
