"""Clarabel called with matrices, for the sparse or nonsmooth subproblems of `solver=None`.

CVXPY takes several times longer to canonicalise such a subproblem than Clarabel takes to solve it,
and on nearly linear sparse problems Clarabel is several times faster than IPM.
"""

from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, Matrix, triplets
from lcpg_model.subproblem.conic.scaling import Scaling, within_reach
from lcpg_model.subproblem.conic.through_cvxpy import is_panic
from lcpg_model.subproblem.data import Kept, Metric, Request, Solution, Subproblem

EQUAL, BELOW, CONE = range(3)


class _Assembly:
    """Rows `A u + s = b`, with s in the zero, nonnegative or second-order cones."""

    def __init__(self, cost: Array, shape: Array) -> None:
        self.shape = shape
        self.costs, self.width, self.height = [cost], cost.size, 0
        self.kinds: list[Array] = []
        self.limits: list[Array] = []
        self.entries: list[tuple[Array, Array, Array]] = []
        self.cone_sizes: list[int] = []

    def variables(self, cost: Array) -> Array:
        self.costs.append(cost)
        self.width += cost.size
        return np.arange(self.width - cost.size, self.width)

    def rows(self, kind: Any, limit: Array) -> Array:
        self.kinds.append(np.full(limit.shape, kind))
        self.limits.append(limit)
        self.height += limit.size
        return np.arange(self.height - limit.size, self.height)

    def put(self, rows: Array, columns: Array, values: Any) -> None:
        self.entries.append((rows, columns, np.full(rows.shape, values)))

    def put_matrix(self, rows: Array, columns: Array, matrix: Matrix, factors: Array) -> None:
        own_rows, own_columns, values = triplets(matrix)
        self.put(rows[own_rows], columns[own_columns], values * factors[own_rows])

    def solve(
        self, quadratic: tuple[Array, Array, Array], refines: bool, tolerance: float
    ) -> tuple[Any, Array]:
        """Clarabel's answer, and its duals in the order that the rows were added."""
        kinds = np.concatenate(self.kinds)
        order = kinds.argsort(kind="stable")
        place = order.argsort()
        rows, columns, values = map(np.concatenate, zip(*self.entries))
        units = np.append(self.shape, np.ones(self.width - self.shape.size))
        first, second, products = quadratic
        products = products * units[first] * units[second]
        counts = np.bincount(kinds, minlength=2).tolist()
        cones = [clarabel.ZeroConeT(counts[EQUAL]), clarabel.NonnegativeConeT(counts[BELOW])]
        settings = clarabel.DefaultSettings()
        settings.equilibrate_enable = settings.presolve_enable = refines
        settings.verbose, settings.iterative_refinement_enable = False, refines
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        answer = clarabel.DefaultSolver(
            _by_columns(first, second, products, (self.width, self.width)),
            np.concatenate(self.costs) * units,
            _by_columns(place[rows], columns, values * units[columns], (self.height, self.width)),
            np.concatenate(self.limits)[order],
            cones + [clarabel.SecondOrderConeT(size) for size in self.cone_sizes],
            settings,
        ).solve()
        return answer, np.array(answer.z)[place]


def _by_columns(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    """SciPy's own way from triplets builds and checks two matrices."""
    order = columns.argsort(kind="stable")
    starts = columns[order].searchsorted(np.arange(shape[1] + 1))
    matrix = sp.csc_array((values[order], rows[order], starts), shape=shape)
    matrix.sum_duplicates()
    return matrix


class DirectClarabel:
    name = "CLARABEL"

    @staticmethod
    def applies(problem: Subproblem) -> bool:
        visibly_convex = problem.metric.basis is None or problem.metric.matrix is None
        plain = visibly_convex and not problem.is_curved and not problem.cones
        return plain and all(term.runs is not None for term in problem.kept)

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        scaling = Scaling.of(problem, request.step_size)
        return within_reach(
            problem, scaling.length, lambda near: self._solve(near, request, scaling)
        )

    def _solve(self, problem: Subproblem, request: Request, scaling: Scaling) -> Solution | None:
        length, size = scaling.length, problem.center.size
        assembly, steps = (
            _Assembly(problem.gradient * (length / scaling.cost), scaling.shape),
            np.arange(size),
        )
        two_sided = problem.multiplier_lower < 0
        rows = assembly.rows(np.where(two_sided, EQUAL, BELOW), -problem.values / scaling.rows)
        assembly.put_matrix(rows, steps, problem.jacobian, length / scaling.rows)

        soft = np.isfinite(problem.multiplier_upper)
        for sign, at in ((-1.0, soft), (1.0, soft & two_sided)):
            slacks = assembly.variables(
                (problem.multiplier_upper * scaling.rows)[at] / scaling.cost
            )
            assembly.put(rows[at], slacks, sign)
            assembly.put(assembly.rows(BELOW, np.zeros(slacks.size)), slacks, -1.0)
        for term in problem.kept_with_l1:
            _add_epigraph(assembly, term, rows, steps, scaling)
        fixed, bounds = problem.lower == problem.upper, []
        for sign, limit, kind, at in (
            (1.0, problem.upper, EQUAL, fixed),
            (1.0, problem.upper, BELOW, np.isfinite(problem.upper) & ~fixed),
            (-1.0, problem.lower, BELOW, np.isfinite(problem.lower) & ~fixed),
        ):
            bounds.append(
                (sign, at, assembly.rows(kind, sign * (limit - problem.center)[at] / length))
            )
            assembly.put(bounds[-1][2], steps[at], sign)

        triangle = _add_metric(assembly, problem.metric.times(length**2 / scaling.cost), steps)
        tolerance = 1e-10
        # Interior iterates meet inequalities long before they converge, but not equations.
        if problem.kept:
            tolerance = 1e-12  # a steep kink sets the scale, and the rest must still be resolved
        elif not two_sided.any():
            tolerance = float(np.clip(1e-4 * request.last_decrease / scaling.cost, 1e-10, 1e-5))
        try:
            # Equilibrating and refining take half the time, and are seldom needed.
            for refines in (bool(assembly.cone_sizes), True):
                answer, duals = assembly.solve(
                    triangle, refines, min(tolerance, 1e-11 if refines else 1)
                )
                if str(answer.status) == "Solved" or refines:
                    break
        except BaseException as error:
            if not is_panic(error):
                raise
            return None
        if str(answer.status) not in ("Solved", "AlmostSolved"):
            return None

        step = length * scaling.shape * np.array(answer.x)[:size]
        multipliers, bound_multipliers = duals[rows], np.zeros(size)
        # An interior point leaves each idle row a tiny multiplier, which would keep it in play.
        idle = (
            ~two_sided
            & (multipliers < 100 * tolerance)
            & (problem.rows(step) < -1e-5 * scaling.rows)
        )
        for sign, at, own in bounds:
            bound_multipliers[at] += sign * duals[own]
        return scaling.solution(
            problem,
            step,
            np.where(idle, 0.0, multipliers),
            bound_multipliers,
            answer.iterations,
            _error(answer, tolerance),
        )


def _error(answer: Any, tolerance: float) -> float | None:
    """Clarabel's AlmostSolved may be off by anything from rounding to 1e-4."""
    error = max(answer.r_prim, answer.r_dual, abs(answer.obj_val - answer.obj_val_dual), 1e-12)
    return error if str(answer.status) == "Solved" or error <= max(tolerance, 1e-7) else None


def _add_metric(assembly: _Assembly, metric: Metric, steps: Array) -> tuple[Array, Array, Array]:
    """The upper triangle of the objective's matrix."""
    parts = [(steps, steps, np.full(steps.size, metric.scale))]
    if metric.matrix is not None:
        parts.append(triplets(metric.matrix))
    if metric.basis is not None:
        (rising, weights), (falling, prices) = metric.convex_parts()
        images, along = (assembly.variables(np.zeros(len(part))) for part in (rising, falling))
        ties = assembly.rows(EQUAL, np.zeros(images.size))
        assembly.put_matrix(ties, steps, rising, np.ones(images.size))
        assembly.put(ties, images, -1.0)
        own, columns, values = triplets(falling)
        parts += [(images, images, weights), (along, along, metric.scale + prices)]
        parts.append((columns, along[own], -metric.scale * values))
    first, second, values = map(np.concatenate, zip(*parts))
    return first[first <= second], second[first <= second], values[first <= second]


def _add_epigraph(
    assembly: _Assembly, term: Kept, rows: Array, steps: Array, scaling: Scaling
) -> None:
    """One variable for the change in each weighted entry, in units of the step's length."""
    assert term.runs is not None
    runs, length = term.runs, scaling.length
    used = np.unique(term.weights.indices)
    weights = term.weights[:, used]
    changes = assembly.variables(weights[[0]].toarray()[0] * (length / scaling.cost))
    assembly.put_matrix(rows, changes, weights[1:], length / scaling.rows)
    values = runs.values[used] / length
    count = values.shape[1]
    jacobian = runs.jacobian[(used[:, None] * count + np.arange(count)).ravel()]
    if runs.is_norm:
        limits = np.column_stack([np.linalg.norm(values, axis=1), -values])
        own = assembly.rows(CONE, limits.ravel()).reshape(limits.shape)
        assembly.put(own[:, 0], changes, -1.0)
        assembly.cone_sizes += [count + 1] * used.size
        pieces = own[:, 1:].ravel()
    else:
        pieces = assembly.rows(BELOW, (values.max(axis=1, keepdims=True) - values).ravel())
        assembly.put(pieces, changes.repeat(count), -1.0)
    assembly.put_matrix(pieces, steps, jacobian, np.ones(pieces.size))
