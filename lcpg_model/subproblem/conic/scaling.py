"""Units that make a subproblem's step, objective and rows of order 1, as conic solvers need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lcpg_model.arrays import Array, largest, row_norms, scale_columns
from lcpg_model.subproblem.data import Solution, Subproblem

# The relative error that is assumed of an answer which its solver calls inaccurate.
ROUGH = 1e-6
# A bound this many steps away is left out at first: a conic solver cannot scale it.
OUT_OF_REACH = 1e3


def within_reach(
    problem: Subproblem, length: float, solve: Callable[[Subproblem], Solution | None]
) -> Solution | None:
    """Solves without the bounds that the step is unlikely to reach, and again if it does."""
    reach = OUT_OF_REACH * length
    while True:
        lower = np.where(problem.center - problem.lower > reach, -np.inf, problem.lower)
        upper = np.where(problem.upper - problem.center > reach, np.inf, problem.upper)
        if (solution := solve(replace(problem, lower=lower, upper=upper))) is None:
            return None
        end = problem.center + solution.step
        if not (
            (end < problem.lower) & np.isinf(lower) | (end > problem.upper) & np.isinf(upper)
        ).any():
            return solution
        reach = OUT_OF_REACH * largest(solution.step)


@dataclass(frozen=True)
class Scaling:
    length: float
    cost: float
    rows: Array
    shape: Array  # each variable's unit, as a share of `length`

    @staticmethod
    def of(problem: Subproblem, step_size: float) -> "Scaling":
        size, shape = problem.center.size, np.ones(problem.center.size)
        if isinstance(problem.metric.matrix, np.ndarray):
            stiffness = problem.metric.matrix.diagonal() + problem.metric.scale
            shape = np.clip(10 * np.sqrt(stiffness.min() / stiffness), 1e-8, 1.0)
        length = max(step_size, 1e-2 * largest(problem.center), 1e-8)
        pull = problem.metric @ (shape * (length / size**0.5))
        cost = largest(shape * problem.gradient) + largest(shape * pull)
        cost += 0.0 if problem.l1 is None else largest(shape * problem.l1)
        norms = row_norms(scale_columns(problem.jacobian, shape)) + problem.curvature * length
        norms += 0.0 if problem.row_l1 is None else row_norms(problem.row_l1)
        for term in problem.kept:
            weights = row_norms(term.weights)
            cost, norms = cost + weights[0], norms + weights[1:]
        soft = np.isfinite(problem.multiplier_upper)
        if not largest(problem.gradient):
            cost += largest(problem.multiplier_upper[soft] * norms[soft])
        rows = np.maximum(norms * length, 1e-4 * np.abs(problem.values))
        return Scaling(length, cost * length, np.where(rows > 0, rows, 1.0), shape)

    def solution(
        self,
        problem: Subproblem,
        step: Array,
        duals: Array,
        bound_duals: Array,
        iterations: int,
        error: float | None,
        cone_duals: list[Any] | None = None,
    ) -> Solution:
        """From the duals of the scaled rows and bounds. `error` is None if it may be large."""
        multipliers = duals * self.cost / self.rows
        return Solution(
            np.clip(step, problem.lower - problem.center, problem.upper - problem.center),
            np.clip(multipliers, problem.multiplier_lower, problem.multiplier_upper),
            converged=error is not None,
            iterations=iterations,
            error=(error or ROUGH) * self.cost,
            precision=1e-10,
            bound_multipliers=bound_duals * self.cost / self.length,
            cone_duals=cone_duals or [],
        )
