"""The slacks of the barrier problem, and where each belongs."""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.local.barrier.blocks import Blocks
from lcpg_model.local.contract import ROUNDING
from lcpg_model.model.instance import Instance


def fixed_variables(nlp: Instance) -> Array:
    """Those whose bounds differ by no more than rounding."""
    lower, upper = nlp.box
    return upper - lower <= 2 * ROUNDING * np.abs(np.minimum(np.maximum(lower, 0.0), upper))


class Slacks:
    """Each bound has one. So has each finite end of a row's multiplier interval [low, high]:

        row + q - p = 0,  at a cost of  high p - low q

    An equality has neither, an inequality has q at no cost, and an abs or hinge term has both.
    """

    def __init__(self, nlp: Instance) -> None:
        (lower, upper), table = nlp.box, nlp.rows
        self.is_fixed = fixed_variables(nlp)
        below, above = ((np.isfinite(bound) & ~self.is_fixed).nonzero()[0] for bound in nlp.box)
        self.variables = np.concatenate([below, above])
        self.bounds = np.concatenate([lower[below], upper[above]])
        self.bound_signs = np.array([1.0, -1.0]).repeat([below.size, above.size])
        self.is_edge = self.bounds == np.concatenate([nlp.lower.edge[below], nlp.upper.edge[above]])

        self.low, self.high = table.intervals
        self.inequalities = (~table.is_term & ~table.is_two_sided & ~table.is_block).nonzero()[0]
        terms = table.is_term.nonzero()[0]
        self.rows = np.concatenate([self.inequalities, terms, terms])
        self.row_signs = np.array([1.0, -1.0]).repeat([self.rows.size - terms.size, terms.size])
        free = self.variables.size + self.inequalities.size
        self.costs = np.concatenate([np.zeros(free), -self.low[terms], self.high[terms]])
        self.of_bounds, self.of_rows = slice(self.variables.size), slice(self.variables.size, None)
        self.of_inequalities = slice(self.variables.size, free)
        self._shape = table.count, nlp.size
        self.blocks = Blocks(table) if table.blocks else None
        # Each scalar slack, and each eigenvalue of a matrix slack, adds mu to the duality gap.
        self.count = self.costs.size + (self.blocks.degree if self.blocks else 0)

    def by_variable(self, amounts: Array) -> Array:
        if not amounts.size:
            return np.zeros(self._shape[1])
        return np.bincount(self.variables, amounts, self._shape[1])

    def by_row(self, amounts: Array) -> Array:
        if not amounts.size:
            return np.zeros(self._shape[0])
        return np.bincount(self.rows, amounts, self._shape[0])
