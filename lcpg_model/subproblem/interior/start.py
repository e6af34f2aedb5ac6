"""Where the interior point method starts.

A start that is too small jams against the boundary, while one that is a hundred times too large
costs about one more step. So the guesses here are generous.
"""

from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.subproblem.interior.conditions import Conditions, Point

MOST_GROWTH = 1e6  # of the multipliers in one restart: a jammed predictor can be absurd


class Scales(NamedTuple):
    reach: Array  # how far each variable may move
    row_reach: Array  # how much each row may change
    crowds: Array  # among about how many variables that change is shared
    energy: float  # how much the smooth objective may change
    product: float  # of each slack and its dual

    def covering(self, conditions: Conditions, point: Point) -> "Scales":
        """Scales that are large enough for `point` too."""
        unit = conditions.metric_diagonal**-0.5
        reach = np.maximum(self.reach, largest(point.step / unit) * unit)
        scales = _scales(conditions, reach, self.product)
        product = largest(point.multipliers * self.row_reach / self.crowds)
        product = max(scales.product, min(product, MOST_GROWTH * self.product))
        return scales._replace(product=product)


def guess_scales(conditions: Conditions, step_size: float) -> Scales:
    problem, norms = conditions.problem, conditions.row_norms
    step = np.clip(0, conditions.lower, conditions.upper)
    values = problem.rows(step)
    prices = np.where(values > 0, problem.multiplier_upper, -problem.multiplier_lower)
    excess = np.where(prices > 0, np.abs(values), 0)
    unit = conditions.metric_diagonal**-0.5
    distances = np.where(norms > 0, np.minimum(excess / norms, prices * norms), 0)
    needed = max(largest(distances), largest(step / unit))
    hinted = 10 * step_size / unit.max()
    radius = max(needed, min(conditions.gradient_norm, hinted)) or hinted or 1.0
    penalty = largest(np.where(np.isinf(prices), 0, prices * excess))
    return _scales(conditions, radius * unit, penalty)


def _scales(conditions: Conditions, reach: Array, least_product: float) -> Scales:
    problem = conditions.problem
    reach = np.minimum(reach, conditions.upper - conditions.lower)
    row_reach = conditions.row_changes(reach)
    squares = conditions.jacobian.mobility(conditions.lift(reach, reach[conditions.kinks]) ** -2)
    crowds = np.where(squares > 0, np.maximum(row_reach**2 / squares, 1), 1)
    row_reach += 0.5 * problem.curvature * problem.squared_lengths(reach)
    energy = largest(reach * (conditions.gradient_sizes + conditions.metric_diagonal * reach))
    return Scales(reach, row_reach, crowds, energy, max(energy, least_product))


def centered_point(conditions: Conditions, scales: Scales) -> Point:
    """A point at the center whose pairs have balanced products."""
    problem, reach, product = conditions.problem, scales.reach, scales.product
    step = np.clip(0, conditions.lower, conditions.upper)
    # A long row's multiplier must match the force of each of its variables' walls.
    row_products = scales.crowds * product
    row_slacks = np.maximum(np.abs(problem.rows(step)), scales.row_reach)
    multipliers = np.minimum(row_products / row_slacks, problem.multiplier_upper / 2)
    multipliers[problem.multiplier_lower < 0] = 0
    distances = conditions.offset + conditions.sign * step[conditions.column]
    slacks = np.append(np.maximum(distances, reach[conditions.column]), reach[conditions.kinks])
    end_duals = conditions.end_duals(multipliers)
    return Point(
        step,
        multipliers,
        np.append(slacks, row_products[conditions.end_row] / end_duals),
        np.append(product / slacks, end_duals),
    )


def warm_face(conditions: Conditions, multipliers: Array) -> tuple[Point, Array]:
    """The center with these multipliers, and which of its pairs have no slack."""
    problem = conditions.problem
    multipliers = np.clip(multipliers, problem.multiplier_lower, problem.multiplier_upper)
    end_duals = conditions.end_duals(multipliers)
    uncrossed = np.ones(conditions.kinks.size, bool)
    tight = np.concatenate([conditions.offset <= 0, uncrossed, end_duals > 0])
    duals = np.append(np.zeros(conditions.ends.start), end_duals)
    return Point(np.zeros(conditions.size), multipliers, np.zeros(tight.size), duals), tight
