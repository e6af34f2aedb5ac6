"""NATIVE with spectral terms: the Lagrangian's minimiser costs one decomposition a matrix."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import Array, Matrix, combine_rows, dense, stack_rows
from lcpg_model.subproblem.data import Request, Solution, Subproblem
from lcpg_model.subproblem.native.dual_newton import DualNewton
from lcpg_model.subproblem.native.lagrangian import Lagrangian, Minimum
from lcpg_model.subproblem.native.spectral_prox import Shrunk, shrink
from lcpg_model.subproblem.terms import Spectrum, by_matrix

# With more rows, the dual's Hessian is known only by its products.
MOST_ROWS_OF_FORMED_HESSIAN = 20
# A decomposition leaves about this relative error in each entry, for each row of the matrix.
DECOMPOSITION_ROUNDING = 2e-16
# Where no row is hard, a solve may be off by this share of the last decrease.
PENALISED_ERROR_SHARE = 1e-2


@dataclass
class SpectralMinimum(Minimum):
    shrunk: list[Shrunk] = field(default_factory=list)


def _spectra(problem: Subproblem) -> list[Spectrum | None]:
    return [prox.spectrum for prox in problem.prox_terms] + (
        problem.cones.spectra if problem.cones else []
    )


class SpectralLagrangian(Lagrangian):
    """No bound or l1 term may act on a matrix's entries."""

    def __init__(self, problem: Subproblem) -> None:
        super().__init__(problem)
        self.matrices = by_matrix(_spectra(problem)) or []
        self.rounding = DECOMPOSITION_ROUNDING * max(len(matrix.index) for matrix in self.matrices)
        self._weights = [dense(prox.weights)[:, 0] for prox in problem.prox_terms]
        self._diagonal = np.asarray(problem.metric.diagonal)

    def _terms(self, members: dict[int, Spectrum]) -> list[tuple[int, Array]]:
        return [(at, each.weights) for at, each in members.items() if at < len(self._weights)]

    def __call__(self, multipliers: Array) -> SpectralMinimum:
        problem, row_weights = self.problem, np.append(1.0, multipliers)
        linear = problem.gradient + combine_rows(multipliers, problem.jacobian)
        diagonal = np.broadcast_to(
            self._diagonal + problem.row_curvature(multipliers), linear.shape
        )
        at = SpectralMinimum(
            **vars(self.minimise(linear, diagonal, problem.l1_weights(multipliers)))
        )
        for matrix in self.matrices:
            index, weights = matrix.index, np.zeros(min(matrix.index.shape))
            for term, own in self._terms(matrix.members):
                weights += row_weights @ self._weights[term] / diagonal[index[0, 0]] * own
            start = problem.center[index] + matrix.shift
            at.shrunk.append(
                shrunk := shrink(
                    start + at.step[index], weights, matrix.limits, matrix.of_eigenvalues
                )
            )
            at.step[index] = shrunk.matrix(shrunk.values) - start
        for matrix, shrunk in zip(self.matrices, at.shrunk):
            for term, own in self._terms(matrix.members):
                problem.prox_terms[term].term.note(at.step, np.array([own @ shrunk.values]))
        self.last = multipliers, linear, at
        return at

    def jacobian(self, at: Minimum) -> Matrix:
        assert isinstance(at, SpectralMinimum)
        jacobian = super().jacobian(at)
        for matrix, shrunk in zip(self.matrices, at.shrunk):
            for term, own in self._terms(matrix.members):
                if (weights := self._weights[term][1:, None]).any():
                    slope = np.bincount(
                        matrix.index.ravel(), shrunk.matrix(own).ravel(), at.step.size
                    )
                    jacobian = jacobian + sp.csr_array(weights) @ sp.csr_array(slope[None, :])
        return jacobian

    def dual_hessian(self, at: Minimum) -> Array | Callable[[Array], Array]:
        assert isinstance(at, SpectralMinimum)
        transposed = (jacobian := self.jacobian(at)).T

        def product(move: Array) -> Array:
            step = at.free * (transposed @ move) / at.diagonal
            for matrix, shrunk in zip(self.matrices, at.shrunk):
                step[matrix.index] = shrunk.derivative(step[matrix.index])
            return jacobian @ step

        if jacobian.shape[0] > MOST_ROWS_OF_FORMED_HESSIAN:
            return product
        hessian = np.array([product(unit) for unit in np.eye(jacobian.shape[0])])
        return (hessian + hessian.T) / 2

    def duals(self, multipliers: Array) -> tuple[Array, list[Array]]:
        """Of the bounds, and of each cone."""
        if self.last[0] is not multipliers:
            self(multipliers)
        (_, linear, at), self.bounded = self.last, False
        free = self.minimise(linear, at.diagonal, self.problem.l1_weights(multipliers)).step
        cones = {}
        for matrix, shrunk in zip(self.matrices, at.shrunk):
            normal = shrunk.clipped * np.asarray(at.diagonal)[matrix.index[0, 0]]
            for place, cone in matrix.members.items():
                if place >= len(self._weights):
                    is_tightest = cone.limit == matrix.limits[cone.factor < 0]
                    own = np.maximum(normal / cone.factor, 0.0) * is_tightest
                    cones[place], normal = shrunk.matrix(own), normal - own * cone.factor
        at_bounds = at.diagonal * (free - np.clip(free, self.lower, self.upper))
        return at_bounds, [cones[place] for place in sorted(cones)]


class SpectralNewton(DualNewton):
    """Bounds and l1 terms on a matrix's entries become rows, once a step has broken them."""

    def __init__(self, max_iter: int = 200) -> None:
        super().__init__(max_iter)
        self._held = np.zeros(0)  # the last multipliers of those rows, by variable

    @staticmethod
    def applies(problem: Subproblem) -> bool:
        matrices, diagonal = by_matrix(_spectra(problem)), problem.metric.diagonal
        if not matrices or diagonal is None:
            return False
        diagonal = np.broadcast_to(diagonal, problem.center.shape)
        for matrix in matrices:
            index, counts = matrix.index, matrix.counts
            is_frobenius = np.ptp(diagonal[index] / counts) <= 1e-12 * diagonal[index[0, 0]]
            if not is_frobenius or (problem.is_curved and (problem.local or counts.max() > 1)):
                return False
            if problem.row_l1 is not None and np.isin(problem.row_l1.indices, index).any():
                return False
        return True

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        if not (problem.prox_terms or problem.cones):
            return super().solve(problem, request)
        if not self.applies(problem):
            return None
        size, count = problem.center.size, problem.values.size
        is_entry = np.zeros(size, dtype=bool)
        for matrix in by_matrix(_spectra(problem)) or []:
            is_entry[matrix.index] = True
        held = self._held if self._held.size == 3 * size else np.zeros(3 * size)
        # Upper bounds, lower bounds and l1 terms, end to end.
        values = np.concatenate(
            [problem.center - problem.upper, problem.lower - problem.center, problem.center]
        )
        is_fixed = problem.lower == problem.upper
        has_l1 = np.zeros(size, dtype=bool) if problem.l1 is None else problem.l1 > 0
        is_bound = np.concatenate([is_entry, is_entry & ~is_fixed, np.zeros(size, dtype=bool)])
        is_row = np.tile(is_entry, 3) & np.concatenate([is_fixed, 0 * is_fixed, has_l1]).astype(
            bool
        )
        is_row |= is_bound & (held != 0) & np.isfinite(values)
        while True:
            rows = np.flatnonzero(is_row)
            lifted = _with_rows(problem, is_entry, rows, values[rows])
            own = replace(request, multipliers=np.append(request.multipliers, held[rows]))
            if is_penalised := np.isfinite(lifted.multiplier_upper).all():
                own = replace(
                    own, accuracy=max(own.accuracy, PENALISED_ERROR_SHARE * own.last_decrease)
                )
            if (solution := super().solve(lifted, own)) is None:
                return None
            step, held = solution.step, np.zeros(3 * size)
            held[rows] = solution.multipliers[count:]
            broken = is_bound & ~is_row & (values + np.concatenate([step, -step, step]) > 0)
            if not broken.any():
                break
            is_row |= broken
        self._held = held
        if is_penalised:  # any step is feasible, and the duality gap says how good it is
            row_values, limits = (
                lifted.rows(step),
                (lifted.multiplier_lower, lifted.multiplier_upper),
            )
            gap = (
                np.maximum(row_values * limits[0], row_values * limits[1]).sum()
                - row_values @ solution.multipliers
            )
            solution = replace(solution, converged=True, error=max(float(gap), 0.0))
        at_bounds, cone_duals = self._lagrangian.duals(solution.multipliers)
        return replace(
            solution,
            step=np.clip(step, problem.lower - problem.center, problem.upper - problem.center),
            multipliers=solution.multipliers[:count],
            bound_multipliers=at_bounds + held[:size] - held[size : 2 * size],
            cone_duals=[[dual] for dual in cone_duals],
            precision=10 * self._lagrangian.rounding,
        )

    def lagrangian_of(self, problem: Subproblem) -> Lagrangian:
        if not (problem.prox_terms or problem.cones):
            return super().lagrangian_of(problem)
        self._lagrangian = SpectralLagrangian(problem)
        return self._lagrangian


def _with_rows(problem: Subproblem, is_entry: Array, rows: Array, values: Array) -> Subproblem:
    """Without the entries' bounds and l1 terms, but for the chosen ones as rows."""
    (kinds, variables), size = np.divmod(rows, is_entry.size), is_entry.size
    l1 = np.zeros(size) if problem.l1 is None else problem.l1
    is_two_sided = (kinds == 2) | (problem.lower == problem.upper)[variables]
    problem = replace(
        problem,
        lower=np.where(is_entry, -np.inf, problem.lower),
        upper=np.where(is_entry, np.inf, problem.upper),
        l1=None if problem.l1 is None else l1 * ~is_entry,
    )
    if not rows.size:
        return problem
    shape, starts = (rows.size, size), np.arange(rows.size + 1)
    added = sp.csr_array((np.where(kinds == 1, -1.0, 1.0), variables, starts), shape=shape)
    highest = np.where(kinds == 2, l1[variables], np.inf)

    def padded(matrix: Matrix) -> Matrix:
        return stack_rows(matrix, sp.csr_array((rows.size, matrix.shape[1])))

    return replace(
        problem,
        values=np.append(problem.values, values),
        jacobian=stack_rows(problem.jacobian, added),
        curvature=np.append(problem.curvature, np.zeros(rows.size)),
        multiplier_lower=np.append(problem.multiplier_lower, np.where(is_two_sided, -highest, 0.0)),
        multiplier_upper=np.append(problem.multiplier_upper, highest),
        row_l1=None if problem.row_l1 is None else padded(problem.row_l1),
        prox_terms=tuple(
            replace(prox, weights=padded(prox.weights)) for prox in problem.prox_terms
        ),
    )
