"""Units that make a subproblem's step, objective and rows of order 1, as conic solvers need."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lcpg_model.linalg.arrays import Array, largest, row_norms, scale_columns
from lcpg_model.subproblem.data import Request, Solution, Subproblem

# A bound this many steps away is left out at first: a conic solver cannot scale it.
DISTANT_BOUND = 1e3
# The unit of the step is at least this share of the point, or other pieces' offsets would be huge.
LEAST_LENGTH = 1e-2
# A cusp's kink may be of any steepness, and counts for at most this many times the other slopes.
STEEPEST = 100
# A solve may be off by this share of the last decrease, between these relative tolerances. A steep
# kink sets the scale of a subproblem with prox terms, so the rest needs the tightest.
GAP_PER_DECREASE, BEST_GAP, USUAL_GAP, WORST_GAP = 1e-4, 1e-12, 1e-10, 1e-5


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
            curvatures = problem.metric.matrix.diagonal() + problem.metric.scale
            shape = np.clip(10 * np.sqrt(curvatures.min() / curvatures), 1e-8, 1.0)
        # A far origin must not coarsen short steps.
        least = min(LEAST_LENGTH * largest(problem.center), max(1.0, step_size / LEAST_LENGTH))
        length = max(step_size, least, 1e-8)
        product = problem.metric @ (shape * (length / size**0.5))
        cost = largest(shape * problem.gradient) + largest(shape * product)
        cost += 0.0 if problem.l1 is None else largest(shape * problem.l1)
        norms = row_norms(scale_columns(problem.jacobian, shape)) + problem.curvature * length
        norms += 0.0 if problem.row_l1 is None else row_norms(problem.row_l1)
        has_slopes = problem.gradient.any() or problem.l1 is not None
        for term in problem.prox_terms:
            weights = row_norms(term.weights)
            most = STEEPEST * cost if has_slopes and cost else np.inf
            cost, norms = cost + min(weights[0], most), norms + weights[1:]
            has_slopes |= bool(weights[0])
        soft = np.isfinite(problem.multiplier_upper)
        if not largest(problem.gradient):
            cost += largest(problem.multiplier_upper[soft] * norms[soft])
        rows = np.maximum(norms * length, 1e-4 * np.abs(problem.values))
        return Scaling(length, cost * length, np.where(rows > 0, rows, 1.0), shape)


def tolerance_for(problem: Subproblem, scaling: Scaling, request: Request) -> float:
    if problem.prox_terms or problem.cones:
        return BEST_GAP
    # Interior iterates meet inequalities long before they converge, but not equations.
    if (problem.multiplier_lower < 0).any():
        return USUAL_GAP
    allowed = max(GAP_PER_DECREASE * request.last_decrease, request.accuracy / 10)
    return float(np.clip(allowed / scaling.cost, USUAL_GAP, WORST_GAP))


def within_bounds(
    problem: Subproblem,
    request: Request,
    solve: Callable[[Subproblem, Scaling, Request], Solution | None],
) -> Solution | None:
    """Solves without the bounds that the step is unlikely to meet, and again if it does."""
    scaling = Scaling.of(problem, request.step_size)
    if not np.isfinite(np.square(scaling.cost) + scaling.rows @ scaling.rows):
        return None
    below, above = problem.lower - problem.center, problem.upper - problem.center
    maximum_step = DISTANT_BOUND * scaling.length
    while True:
        lower = np.where(below < -maximum_step, -np.inf, problem.lower)
        upper = np.where(above > maximum_step, np.inf, problem.upper)
        solution = solve(replace(problem, lower=lower, upper=upper), scaling, request)
        if solution is None or not largest(solution.step.clip(below, above) - solution.step) > 0:
            return solution
        maximum_step = DISTANT_BOUND * largest(solution.step)
