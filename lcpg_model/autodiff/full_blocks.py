"""The part of a Hessian that comes from an op whose own Hessian is a full matrix, as log_det's is.

With G the Jacobian of the op's arguments and W its own Hessian, that part is G' W G. As a planned
sparse product it would have a term for every multiplication, so it is left to BLAS.
"""

from dataclasses import dataclass

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.linalg.patterns import Pattern, check_terms

# Arguments that read more variables than this many times their own number are better kept as
# links, unless the block is no wider than the second number.
WIDEST_SHARE, NARROW_BLOCK = 4, 400
# BLAS does about this many multiplications in the time of one term of a planned product.
MULTIPLICATIONS_FOR_A_TERM = 100


@dataclass(frozen=True)
class FullBlock:
    """One such op.

    Attributes:
        batch: Its number in the tape.
        variables: Those that its arguments read, in rising order.
        jacobian: The pattern of G, whose columns are positions among those variables.
        entries: The positions of G's entries among all the slopes of the tape.
        upper: The flat positions of the upper triangle of G' W G.
    """

    batch: int
    variables: Array
    jacobian: Pattern
    entries: Array
    upper: Array

    @staticmethod
    def of(batch: int, rows: Array, slopes: Pattern) -> "FullBlock | None":
        """Return the block for the arguments with these `rows`, or None if it is too wide."""
        own, entries = slopes.take(rows)
        variables, columns = np.unique(own.columns, return_inverse=True)
        if variables.size > max(WIDEST_SHARE * rows.size, NARROW_BLOCK):
            return None
        check_terms(max(rows.size, variables.size) ** 2)
        jacobian = Pattern(own.rows, columns, (rows.size, variables.size))
        upper = np.flatnonzero(~np.tri(variables.size, k=-1, dtype=bool))
        return FullBlock(batch, variables, jacobian, entries, upper)

    @property
    def _is_selection(self) -> bool:
        """Whether G has about one entry in a row, as it has where the argument is a variable."""
        return self.jacobian.size <= 2 * self.jacobian.shape[0]

    @property
    def terms(self) -> int:
        """Its work, in terms of a planned product."""
        height, width = self.jacobian.shape
        by_blas = 0 if self._is_selection else height * width * (height + width)
        return height**2 + self.upper.size + by_blas // MULTIPLICATIONS_FOR_A_TERM

    def pattern(self, size: int) -> Pattern:
        """Return its upper triangle's place in a Hessian of this size."""
        rows, columns = np.divmod(self.upper, max(self.variables.size, 1))
        return Pattern(self.variables[rows], self.variables[columns], (size, size))

    def spread(self, own: Array, slopes: Array) -> Array:
        """Return the upper triangle of G' W G, given W row by row."""
        pattern, entries = self.jacobian, slopes[self.entries]
        transposed = (pattern.matrix(entries) if self._is_selection else pattern.array(entries)).T
        half = transposed @ own.reshape(pattern.shape[0], -1)
        return np.ravel(transposed @ half.T)[self.upper]
