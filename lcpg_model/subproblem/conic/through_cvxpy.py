"""The CVXPY route: each subproblem as a `cvxpy.Problem`, for Clarabel, MOSEK or another solver.

The problem is rebuilt from constants at each iterate. With the gradients as Parameters, CVXPY's
compilation needs memory quadratic in their size: gigabytes for 10 rows and 4,000 variables.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, scale_rows
from lcpg_model.errors import OptionError
from lcpg_model.subproblem.conic.scaling import Scaling, within_reach
from lcpg_model.subproblem.data import Metric, Request, Solution, Subproblem

# The outer method's last steps change the objective by less than these solvers' default tolerances.
TIGHT_SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {
        **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11),
        **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7),
    },
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 20_000},
}


class ConicForm:
    """A subproblem in CVXPY. Without a `scaling` it is in the model's own units."""

    def __init__(self, source: Subproblem, scaling: Scaling | None = None) -> None:
        self.source = source
        self.scaling = scaling or Scaling(
            1.0, 1.0, np.ones(source.values.size), np.ones(source.center.size)
        )
        self.length = self.scaling.length
        self.unit = cp.Variable(source.center.size, name="step")
        if (self.scaling.shape < 1).any():
            self.unit = cp.multiply(self.scaling.shape, self.unit)
        self.step = self.length * self.unit
        self.constraints: list[Any] = []

        objective = source.gradient @ self.step + self._quadratic(source.metric)
        rows = source.values + source.jacobian @ self.step
        convex = self._convex_parts()
        objective += sum(weights[[0]] @ part for weights, part in convex if weights[[0]].nnz)
        self.row_sets: list[tuple[Array, Any]] = []
        if source.values.size:
            objective += self._add_rows(rows, [(weights[1:], part) for weights, part in convex])
        self.bound_sets = [
            (sign, at, sign * self.unit[at] <= sign * (limit - source.center)[at] / self.length)
            for sign, limit in ((-1, source.lower), (1, source.upper))
            if (at := np.flatnonzero(np.isfinite(limit))).size
        ]
        self.cones = source.cones.constraints(source.center + self.step) if source.cones else []
        self.constraints += [bound for *_, bound in self.bound_sets] + self.cones
        self.problem = cp.Problem(
            cp.Minimize(cp.sum(objective) / self.scaling.cost), self.constraints
        )

    def _quadratic(self, metric: Metric) -> Any:
        half, step = self.length**2 / 2, self.unit
        total = 0.0
        if metric.basis is not None:
            (rising, weights), (falling, prices) = metric.convex_parts()
            if weights.size:
                total += weights @ cp.square(rising @ step)
            if prices.size:
                along = cp.Variable(prices.size)
                total += prices @ cp.square(along)
                step = step - falling.T @ along
        if metric.matrix is not None:
            total += cp.quad_form(self.unit, metric.matrix, assume_PSD=True)
        return half * (total + metric.scale * cp.sum_squares(step))

    def _convex_parts(self) -> list[tuple[Any, Any]]:
        """Nonnegative weights, objective first, and the convex vector that they multiply."""
        source = self.source
        parts = [(term.weights, term.expression(self.step)) for term in source.kept_with_l1]
        if source.is_curved:
            halves = source.curvature * self.length**2 / 2
            if source.local:
                weights, squares = scale_rows(source.support, halves), cp.square(self.unit)
            else:  # one epigraph variable serves every row
                weights, squares = sp.csr_array(halves[:, None]), cp.Variable(1, name="length")
                self.constraints.append(cp.sum_squares(self.unit) <= squares)
            padded = sp.vstack([sp.csr_array((1, weights.shape[1])), weights], format="csr")
            parts.append((padded, squares))
        return parts

    def _add_rows(self, affine: Any, convex: list[tuple[Any, Any]]) -> Any:
        """Adds the rows as constraints, and returns the penalties of the soft ones."""
        source, penalty = self.source, 0.0
        two_sided, soft = source.multiplier_lower < 0, np.isfinite(source.multiplier_upper)
        for kind in range(4):
            equal, elastic = divmod(kind, 2)
            at = np.flatnonzero((two_sided == equal) & (soft == elastic))
            if not at.size:
                continue
            rows = affine[at] + sum(w[at] @ part for w, part in convex if w[at].count_nonzero())
            rows = cp.multiply(1 / self.scaling.rows[at], rows)
            if elastic:
                slack = cp.Variable(at.size, nonneg=not equal)
                prices = source.multiplier_upper[at] * self.scaling.rows[at]
                penalty += prices @ (cp.abs(slack) if equal else slack)
                rows = rows - slack
            self.row_sets.append((at, rows == 0 if equal else rows <= 0))
            self.constraints.append(self.row_sets[-1][1])
        return penalty

    def solution(self, error: float | None) -> Solution:
        source, cost = self.source, self.scaling.cost
        duals, bound_duals = np.zeros(source.values.size), np.zeros(source.center.size)
        for at, constraint in self.row_sets:
            duals[at] = constraint.dual_value
        for sign, at, constraint in self.bound_sets:
            bound_duals[at] += sign * constraint.dual_value
        return self.scaling.solution(
            source,
            self.length * self.unit.value,
            duals,
            bound_duals,
            self.problem.solver_stats.num_iters or 0,
            error,
            source.cones.collect_duals(self.cones, cost) if source.cones else None,
        )


def is_panic(error: BaseException) -> bool:
    """Whether Clarabel's Rust code gave up. That error is no Exception, and cannot be imported."""
    return type(error).__name__ == "PanicException"


class Conic:
    def __init__(self, name: str, /, **settings: Any) -> None:
        self.name, self._given = name, settings
        self._has_run = False

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        scaling = Scaling.of(problem, request.step_size)
        if not np.isfinite(np.square(scaling.cost) + scaling.rows @ scaling.rows):
            return None
        return within_reach(
            problem, scaling.length, lambda near: self._solve(near, request, scaling)
        )

    def _solve(self, problem: Subproblem, request: Request, scaling: Scaling) -> Solution | None:
        tight = TIGHT_SETTINGS.get(self.name, {})
        if request.accuracy:
            tight = {}
        # A solver that cannot reach the tight tolerances may return nothing at all.
        for settings in [tight, {}] if tight else [{}]:
            form = ConicForm(problem, scaling)
            if self._run(form.problem, settings | self._given):
                is_solved = form.problem.status == cp.OPTIMAL
                is_close = is_solved or "reduced_tol_feas" in settings
                return form.solution(1e-9 if is_solved and settings else 1e-7 if is_close else None)
        return None

    def _run(self, problem: cp.Problem, settings: dict[str, Any]) -> bool:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                data, chain, inverse = problem.get_problem_data(self.name, solver_opts=settings)
            except cp.SolverError as error:
                raise OptionError(
                    f"solver={self.name!r} cannot take this model's subproblem: {error} "
                    "Use solver=None or 'CLARABEL'."
                ) from None
            try:
                answer = chain.solve_via_data(problem, data, False, False, dict(settings))
                self._has_run = True
                problem.unpack_results(answer, chain, inverse)
            except cp.SolverError:
                return False
            except (TypeError, ValueError, KeyError, OverflowError) as error:
                if self._given and not self._has_run:
                    raise OptionError(f"{self.name} refused solver_opts: {error}") from None
                return False
            except BaseException as error:
                if not is_panic(error):
                    raise
                return False
        return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
