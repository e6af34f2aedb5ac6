"""Scales, regularises and solves

    [ H + diag(primal)   J'           ] [dx]
    [ J                  -diag(dual)  ] [dy]

H may act on the variables and on links: further unknowns u = G dx, each with a multiplier.
"""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.linalg.kkt.fill import Fill, estimate_fill
from lcpg_model.linalg.kkt.forms import Condensed, Form, Pivoted, SparseLdl, product_work
from lcpg_model.linalg.patterns import Pattern, TooDense

# Up to this many unknowns, pivoting costs less than the calls around a sparse factorisation.
SMALL_SYSTEM = 160
# Up to this many, even a full factor takes under a second, so a sparse one is simply tried.
SAFE_SYSTEM = 2_000
# Reading QDLDL's pivots copies the factor, so an entry takes about 40 bytes: this is 2 GB.
MOST_FACTOR_ENTRIES = 50_000_000
# In LAPACK's multiplications: one of QDLDL's, an entry of its factor, and an entry of a dense
# matrix.
QDLDL_COST, FACTOR_ENTRY_COST, DENSE_ENTRY_COST = 15, 150, 200
# Refinement ends at this relative residual, or when a move gains less than this share of its
# square.
ACCURACY, LEAST_GAIN, MOST_REFINEMENTS = 1e-9, 0.05, 10
# A move whose image is this much smaller than the residual lies in the null space.
SINGULAR = 1e-5
# The scales are kept while the diagonal grows by less than this factor.
SCALE_RANGE = 1e3
# A diagonal entry that holds its unknown at 0.
RIGID = 1e100


class KktSystem:
    """`work` counts one factorisation, in LAPACK's multiplications. May raise `TooDense`."""

    def __init__(self, hessian: Pattern, links: Pattern, jacobian: Pattern) -> None:
        self._links, self._jacobian = links, jacobian
        self._on_diagonal = np.flatnonzero(hessian.rows == hessian.columns)
        self._curved = hessian.rows[self._on_diagonal]
        self._form, self.work = _cheapest(hessian, links, jacobian)
        primal = jacobian.shape[1] + self._form.links
        counts = [primal, self._form.links + jacobian.shape[0]]
        self._regularisation = np.repeat(np.multiply(self._form.regularisation, [1, -1]), counts)

    def load(self, hessian: Array, links: Array, jacobian: Array, least: Array) -> None:
        """`least` is a curvature for each variable that has little. Infinity holds it fixed."""
        self._form.load(hessian, links, jacobian)
        own = np.zeros(least.size + self._links.shape[0])
        own[self._curved] = np.abs(hessian[self._on_diagonal])
        self._link_curvatures, self._squares = own[least.size :], (links**2, jacobian**2)
        self._rigid = np.where(np.isinf(least), RIGID, 0.0)
        self._curvatures = np.minimum(least, RIGID) + own[: least.size]
        if links.size:
            self._curvatures += self._links.pull(self._squares[0], self._link_curvatures)
        self._scaled_for: Array | None = None

    def factor(self, primal: Array, dual: Array) -> bool:
        """Whether H + diag(primal) is positive definite along the rows, as a minimum needs.

        Further calls before the next `load` must have the same `dual`.
        """
        curvatures = self._curvatures + primal
        if self._scaled_for is None or (curvatures > SCALE_RANGE * self._scaled_for).any():
            self._scaled_for, sizes = curvatures, self._sizes(curvatures, dual)
            self._scale, self._shift = sizes**-0.5, self._regularisation * sizes
        own = np.concatenate([primal + self._rigid, np.zeros(2 * self._form.links), -dual])
        return self._form.factor(own + self._shift, self._scale)

    def _sizes(self, curvatures: Array, dual: Array) -> Array:
        """Roughly, the pivots: each variable's curvature, and each row's length under those."""
        links, jacobian, sizes = self._links, self._jacobian, [curvatures]
        if self._form.links:
            reach = np.bincount(
                links.rows, self._squares[0] / curvatures[links.columns], links.shape[0]
            )
            sizes.append(self._link_curvatures + 1 / np.where(reach > 0, reach, 1.0))
            sizes.append(1 / sizes[-1])
        moved = self._squares[1] / curvatures[jacobian.columns]
        lengths = dual + np.bincount(jacobian.rows, moved, dual.size)
        return np.concatenate([*sizes, np.where(lengths > RIGID**-0.75, lengths, RIGID)])

    def solve(self, of_variables: Array, of_rows: Array) -> tuple[Array, Array]:
        """Conjugate residuals take the regularisation out again, as far as they can.

        Plain refinement would be slow on a fine mesh, where it hides a few tiny eigenvalues.
        """
        form, scale = self._form, self._scale
        right = np.concatenate([of_variables, np.zeros(2 * form.links), of_rows])
        answer, right = form.solve(right), scale * right
        left, enough = right - self._scaled_image(answer), ACCURACY**2 * (right @ right)
        earlier: list[tuple[Array, Array]] = []
        while (error := left @ left) > enough and len(earlier) < MOST_REFINEMENTS:
            image = self._scaled_image(move := form.solve(left / scale))
            for other, its_image in earlier:
                overlap = image @ its_image
                move, image = move - overlap * other, image - overlap * its_image
            length = np.sqrt(image @ image)
            share = left @ image / length
            if not (share**2 > LEAST_GAIN * error and length**2 > SINGULAR**2 * error):
                break
            earlier.append((move / length, image / length))
            answer, left = answer + share * earlier[-1][0], left - share * earlier[-1][1]
        x = np.where(self._rigid, 0.0, answer[: of_variables.size])
        return x, answer[answer.size - of_rows.size :]

    def _scaled_image(self, vector: Array) -> Array:
        return self._scale * (self._form.times(vector) - self._shift * vector)


def least_work(variables: int, block: tuple[int, int]) -> float:
    """Of a factorisation, if the matrix holds a full block of this shape."""
    return min(variables**3 / 6, QDLDL_COST * max(block) * min(block) ** 2 / 2)


def _cheapest(hessian: Pattern, links: Pattern, jacobian: Pattern) -> tuple[Form, float]:
    (rows, size), entries = jacobian.shape, hessian.size + links.size + jacobian.size
    total = size + 2 * links.shape[0] + rows
    if total <= SMALL_SYSTEM:
        return Pivoted(hessian, links, jacobian), total**3 / 6
    condensed = size**3 / 6 + DENSE_ENTRY_COST * (size**2 + entries)
    condensed += sum(
        min(product_work(part.counts, part.counts, size)) for part in (links, jacobian)
    )
    condensed = condensed if size**2 <= MOST_FACTOR_ENTRIES else np.inf
    form = SparseLdl(hessian, links, jacobian)
    if total <= SAFE_SYSTEM and entries < size**2 / 8:
        fill = Fill.of(form.analyse())
    else:
        fill = estimate_fill(form.upper, MOST_FACTOR_ENTRIES)
    sparse = QDLDL_COST * fill.work + FACTOR_ENTRY_COST * fill.entries
    if fill.entries <= MOST_FACTOR_ENTRIES and sparse <= condensed:
        return form, sparse
    if condensed == np.inf:
        raise TooDense
    return Condensed(hessian, links, jacobian), condensed
