"""How the interior point method ends: its error, a test of infeasibility, and exact zeros."""

from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.subproblem.interior.conditions import ROUNDING, Conditions, Point, Residuals
from lcpg_model.subproblem.interior.start import Scales
from lcpg_model.subproblem.presolve import ROW_TOLERANCE

# The objective's error is held below the first share of the objective's terms, and below the
# second of step @ metric @ step. That one keeps a tiny step accurate relative to its own size.
OBJECTIVE_TOLERANCE = 1e-13
STEP_TOLERANCE = 1e-8
ACCEPTABLE_OBJECTIVE = 1e-8
ACCEPTABLE_VIOLATION = 1e-11
ROW_FLOOR = 1e-6  # the least size of a row, as a share of what the whole step could do to it
CLEAR = 1e3  # how far one side of a pair must exceed the other for that one to count as zero


class Quality(NamedTuple):
    error: float  # in the objective
    violation: float  # of the rows' equations, relative to their terms
    finished: bool
    at_rounding: bool  # finished, but for row residuals below the rounding of the center
    acceptable: bool  # good enough if the run gets no further

    def rank(self) -> tuple[bool, bool, float, float]:
        """Lower is better."""
        violation = max(self.violation, ACCEPTABLE_VIOLATION)
        return not self.finished, not self.acceptable, violation, self.error


def judge(
    conditions: Conditions, point: Point, residuals: Residuals, scales: Scales, accuracy: float
) -> Quality:
    error = _error_without_rows(conditions, point, residuals)
    weights = np.abs(point.multipliers)
    rows = _beyond_rounding(residuals.rows, residuals.row_sizes)
    real_rows = np.maximum(rows - ROW_TOLERANCE * conditions.center_sizes, 0)
    total, real = error + weights @ rows, error + weights @ real_rows

    # The terms in ROUNDING matter only where the step tends to zero, and its own size with it.
    sizes = residuals.row_sizes + conditions.center_sizes
    sizes += ROUNDING * (scales.row_reach + conditions.row_norms * conditions.gradient_norm)
    sizes += ROW_FLOOR * conditions.row_norms * conditions.step_norm(point.step)
    violation = largest(np.maximum(rows - accuracy, 0) / sizes)
    floor = ROUNDING**2 * scales.energy
    terms = residuals.energy + abs(conditions.gradient @ point.step)
    wanted = min(OBJECTIVE_TOLERANCE * terms, STEP_TOLERANCE * residuals.energy)
    wanted = max(wanted, floor, accuracy)
    enough = max(wanted, ACCEPTABLE_OBJECTIVE * terms, floor / ACCEPTABLE_OBJECTIVE)
    holds = violation <= ROW_TOLERANCE
    return Quality(
        float(total),
        violation,
        finished=bool(holds and total <= wanted),
        at_rounding=bool(holds and real <= wanted),
        acceptable=bool(violation <= ACCEPTABLE_VIOLATION and real <= enough),
    )


def _error_without_rows(conditions: Conditions, point: Point, residuals: Residuals) -> float:
    """The complementarity gap, plus the work that each residual could do."""
    lengths, hessian = np.abs(point.step), conditions.metric_diagonal
    column, kinks = conditions.column, conditions.kinks
    force = _beyond_rounding(residuals.stationarity, residuals.forces)
    if kinks.size:
        force[kinks] += _beyond_rounding(residuals.prices, residuals.forces[kinks])
    error = point.slacks @ point.duals + force @ (lengths + force / hessian)
    if column.size:
        gaps = _beyond_rounding(residuals.walls, lengths[column])
        error += gaps @ (point.duals[conditions.walls] + gaps * hessian[column])
    return float(error)


def _beyond_rounding(residual: Array, sizes: Array) -> Array:
    return np.maximum(np.abs(residual) - 4 * ROUNDING * sizes, 0)


def feasible_distance(
    conditions: Conditions, point: Point, residuals: Residuals, scales: Scales
) -> float:
    """A lower bound on the distance to the feasible set, relative to the size of the step.

    The hard rows and bounds, weighted by their multipliers, make a convex function that is at most
    zero where they hold. Here its value is `excess`, and its slope only balances the objective's.
    """
    problem = conditions.problem
    hard = np.where(np.isinf(problem.multiplier_upper), point.multipliers, 0)
    excess = hard @ residuals.rows - point.duals[conditions.walls] @ residuals.walls
    excess -= point.slacks @ point.duals
    if not excess > 0:
        return 0.0
    excess -= (np.abs(residuals.prices) + conditions.kink_prices) @ point.slacks[
        conditions.crossings
    ]
    excess -= ROW_TOLERANCE * np.abs(hard) @ (residuals.row_sizes + conditions.center_sizes)
    slope = np.abs(residuals.stationarity) + np.abs(problem.metric @ point.step)
    slope += conditions.gradient_sizes + ROUNDING * residuals.forces
    slope[conditions.kinks] += np.abs(residuals.prices)
    steepness = conditions.force_norm(slope)
    steepness += np.abs(point.multipliers - hard) @ conditions.row_norms
    radius = conditions.step_norm(np.abs(point.step) + scales.reach)
    return float(max(excess, 0) / (steepness * radius))


def snapped(conditions: Conditions, point: Point, scales: Scales, accuracy: float) -> Point:
    """`point` with the zeros that are clear made exact, as far as the rows allow."""
    problem, residuals = conditions.problem, conditions.residuals(point)
    length = conditions.step_norm(np.abs(point.step) + ROUNDING * scales.reach)
    # What a pair's slack over its dual would be if both were of full size.
    neutral = conditions.give * length / conditions.force_norm(residuals.forces)
    ratios = point.slacks / (point.duals * neutral)
    step = conditions.on_face(point, ratios < 1 / CLEAR)[0].step
    multipliers = conditions.on_face(point, ratios < CLEAR)[0].multipliers

    rows = problem.rows(point.step)
    room = accuracy + ROW_TOLERANCE * (residuals.row_sizes + conditions.center_sizes)
    room -= np.where(problem.multiplier_lower < 0, np.abs(rows), rows)
    upset = conditions.row_changes(np.abs(step - point.step)) > np.maximum(room, 0)
    step = np.where(conditions.touched_by(upset), point.step, step)
    return point._replace(step=step, multipliers=multipliers)
