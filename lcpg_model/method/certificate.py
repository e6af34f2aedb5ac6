"""Feasibility and KKT residuals at an iterate, from the model's own values and slopes."""

from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, combine_rows, largest
from lcpg_model.oracles.model import Model, Point, Slopes
from lcpg_model.subproblem.data import Solution, Subproblem

# The relative violation allowed in constraints that cannot hold exactly.
FEASIBILITY = 1e-7


class RowScales:
    """Measures rows against their own terms, so that rescaling a constraint changes nothing."""

    def __init__(self, model: Model) -> None:
        self._steepest = np.zeros(model.kinds.size)
        self._has_constant = model.has_constant

    def relative(self, amounts: Array, slopes: Slopes, x: Array | None = None) -> Array:
        """With `x`, for a point that may be far larger than the one the slopes are from."""
        self._steepest = np.maximum(self._steepest, slopes.row_norms)
        # Where all of a row's terms vanish, its slope stands in. A constant term never vanishes,
        # and then only the rounding of a step is allowed for.
        moves = np.where(self._has_constant, 1e-6 * min(slopes.point_size, 1.0), 1.0)
        scales = np.maximum(slopes.magnitudes[1:], np.minimum(self._steepest, 1.0) * moves)
        if x is not None:
            scales = np.maximum(scales, 1e-4 * slopes.row_norms * largest(x))
        return np.abs(amounts) / np.maximum(scales, 1e-300)


@dataclass
class Residuals:
    """Each entry is weighted by max(1, |x|), so a slope that fades as x grows does not pass."""

    unbalanced: Array  # the least entry of the Lagrangian's subdifferential
    forces: Array  # the sum of the sizes of the terms in it
    usual: float  # stands in for an entry's forces where they vanish
    gap: float  # the sum of multiplier times slack
    work: float  # what a gap is measured against
    bound_multipliers: Array

    def stationarity(self, unit: Array | float) -> float:
        return largest(self.unbalanced / np.maximum(self.forces, np.maximum(unit, self.usual)))

    def complementarity(self, unit: float) -> float:
        return self.gap / max(unit, self.work)


def _middle(values: Array) -> float:
    middle = (values.size - 1) // 2
    return float(np.partition(values, middle)[middle]) if values.size else 0.0


def residuals(
    model: Model, point: Point, slopes: Slopes, problem: Subproblem, solution: Solution, tol: float
) -> Residuals:
    """At the subproblem's center, with its multipliers."""
    x, multipliers = point.x, solution.multipliers
    sizes = np.maximum(np.abs(x), 1.0)
    gradient = problem.gradient + combine_rows(multipliers, problem.jacobian)
    l1 = problem.l1_weights(multipliers)
    forces = np.abs(problem.gradient) + combine_rows(np.abs(multipliers), slopes.absolute_jacobian)
    forces += 0.0 if l1 is None else l1
    # Multipliers that cancel each other can be of any size, and must not excuse a residual.
    forces = np.minimum(forces, 10 * slopes.objective_norm)
    # A term's multiplier is a subgradient of its abs or hinge, and this is its error.
    gaps = np.where(model.is_term, model.excess(point.rows), 0.0) - multipliers * point.rows
    gap = float(np.abs(gaps).sum())
    if problem.kept or problem.cones:
        unbalanced, error = _by_subproblem(problem, solution, gradient)
        bound_multipliers = solution.bound_multipliers
        assert bound_multipliers is not None
    else:
        unbalanced, error, bound_multipliers = _separable(model, x, gradient, l1, tol * sizes)
    exerted = np.inf if problem.kept else float(forces @ np.abs(x))
    # A variable far smaller than 1 has huge forces, which must not excuse another's residual.
    usual, work = min(_middle(forces * sizes), exerted), min(abs(point.objective), exerted)
    return Residuals(
        unbalanced * sizes, forces * sizes, usual, gap + error, work, bound_multipliers
    )


def _separable(
    model: Model, x: Array, gradient: Array, l1: Array | None, near: Array
) -> tuple[Array, float, Array]:
    """A kink or bound that is near counts as reached, and its distance adds to the gap."""
    gap = 0.0
    if l1 is not None:
        slope = np.where(np.abs(x) <= near, np.clip(-gradient, -l1, l1), l1 * np.sign(x))
        gap, gradient = float((l1 * np.abs(x) - slope * x).sum()), gradient + slope
    distance = np.where(gradient > 0, x - model.box[0], model.box[1] - x)
    held = distance <= near
    gap += float(np.abs(gradient[held]) @ distance[held])
    return np.where(held, 0.0, gradient), gap, np.where(held, -gradient, 0.0)


def _by_subproblem(problem: Subproblem, solution: Solution, gradient: Array) -> tuple[Array, float]:
    """The subproblem's optimality gives a subgradient of its kept terms and cones at the step.

    That is an epsilon-subgradient at the center, and epsilon adds to the gap.
    """
    step, multipliers = solution.step, solution.multipliers
    pull = problem.metric @ step + problem.row_curvature(multipliers) * step
    smooth_rows = problem.jacobian @ step + problem.curvature * problem.squared_lengths(step) / 2
    kept_rows = problem.rows(step) - problem.values - smooth_rows
    kept_change = problem.objective(step) - problem.gradient @ step + multipliers @ kept_rows
    return pull, abs(float(kept_change + (gradient + pull) @ step))
