"""A subproblem's optimality conditions as complementary pairs, and Newton's method on them.

A wall is a bound, or the zero of a variable under an l1 term: `offset + sign * d[column] >= 0`.
With s the sign of the center, |x| = s x + 2 max(-s x, 0). So an l1 term is a linear term and a
wall that can be crossed at a price, a kink, and nothing is rounded at the size of the center.

Each pair is a slack and a dual, both nonnegative, whose product must vanish:

    walls       distance from the wall     the wall's force
    crossings   distance past a kink       the kink's price less its force
    ends        a row's negative part      its multiplier less the lower limit
                a row's positive part      the upper limit less its multiplier
"""

from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.subproblem.data import Subproblem
from lcpg_model.subproblem.interior.jacobian import MovingJacobian
from lcpg_model.subproblem.interior.systems import choose_system, metric_diagonal

ROUNDING = 1e-15  # of a short sum, relative to its terms
EXTREME = 1e40  # a stiffness that acts as infinite


class Point(NamedTuple):
    """An iterate, or a direction."""

    step: Array
    multipliers: Array
    slacks: Array
    duals: Array

    def moved(self, direction: "Point", length: float) -> "Point":
        return Point(*(mine + length * its for mine, its in zip(self, direction)))


class Residuals(NamedTuple):
    stationarity: Array
    rows: Array
    walls: Array
    prices: Array
    forces: Array  # the size of the terms in `stationarity`
    row_sizes: Array  # the size of the terms in `rows`
    curving: Array | float  # the rows' part of the Hessian
    energy: float  # step @ metric @ step


class Conditions:
    """The layout of one subproblem's pairs, and the residuals of its equations."""

    def __init__(self, problem: Subproblem) -> None:
        self.problem = problem
        center = problem.center
        self.size, self.row_count = center.size, problem.values.size
        self.lower, self.upper = problem.lower - center, problem.upper - center
        signs = np.where(np.where(center >= 0, problem.upper > 0, problem.lower >= 0), 1.0, -1.0)
        self._fold_l1(signs)

        below, above = np.flatnonzero(self.lower > -np.inf), np.flatnonzero(self.upper < np.inf)
        self.column = np.concatenate([self.kinks, below, above])
        self.sign = np.concatenate([signs[self.kinks], np.ones(below.size), -np.ones(above.size)])
        self.offset = np.concatenate(
            [np.abs(center[self.kinks]), -self.lower[below], self.upper[above]]
        )
        least, most = problem.multiplier_lower, problem.multiplier_upper
        floored, capped = np.flatnonzero(least > -np.inf), np.flatnonzero(most < np.inf)
        self.end_row = np.concatenate([floored, capped])
        self.end_sign = np.concatenate([np.ones(floored.size), -np.ones(capped.size)])
        self.end_limit = np.concatenate([least[floored], most[capped]])
        self.kink_walls = slice(self.kinks.size)
        self.walls = slice(self.column.size)
        self.crossings = slice(self.column.size, self.column.size + self.kinks.size)
        self.ends = slice(self.crossings.stop, None)

        self.jacobian = MovingJacobian(problem, signs, self.kinks)
        self.system = choose_system(problem.metric, self.jacobian)
        self.is_lifted = self.jacobian.size > self.size
        self.magnitudes = abs(self.jacobian.base)
        self._base_t, self._magnitudes_t = self.jacobian.base.T, self.magnitudes.T
        self.metric_diagonal = metric_diagonal(problem.metric, self.size)
        self.row_norms = np.sqrt(
            self.jacobian.mobility(
                self.lift(self.metric_diagonal, self.metric_diagonal[self.kinks])
            )
        )
        self.row_give = np.where(self.row_norms > 0, self.row_norms**2, 1)
        give = 1 / self.metric_diagonal  # how far a unit dual moves each pair's slack
        self.give = np.concatenate(
            [give[self.column], give[self.kinks], self.row_give[self.end_row]]
        )
        self.gradient_norm = self.force_norm(self.gradient_sizes)
        # Row values were computed at the center, and are no better than its rounding.
        self.center_sizes = self.row_changes(np.abs(center))

    def _fold_l1(self, signs: Array) -> None:
        problem = self.problem
        self.gradient, self.values = problem.gradient, problem.values
        self.gradient_sizes = np.abs(problem.gradient)
        self.kinks = np.zeros(0, int)
        weights = problem.l1_weights(np.ones(self.row_count))
        if weights is not None:
            self.kinks = np.flatnonzero((weights > 0) & (problem.lower < 0) & (problem.upper > 0))
        self.kink_prices = np.zeros(self.kinks.size)
        if problem.l1 is not None:
            self.gradient = self.gradient + signs * problem.l1
            self.gradient_sizes = self.gradient_sizes + problem.l1
            self.kink_prices = 2 * problem.l1[self.kinks]
        if problem.row_l1 is not None:  # nonzero only for a center outside its bounds
            mismatch = signs * problem.center - np.abs(problem.center)
            self.values = self.values + problem.row_l1 @ mismatch

    def lift(self, variables: Array, crossings: Array) -> Array:
        """A vector with one entry for each column of the Jacobian."""
        return np.concatenate([variables, crossings]) if self.is_lifted else variables

    def step_norm(self, step: Array) -> float:
        """Norms are taken in the metric's diagonal, which carries the variables' units."""
        return float(step @ (step * self.metric_diagonal)) ** 0.5

    def force_norm(self, force: Array) -> float:
        return float(force @ (force / self.metric_diagonal)) ** 0.5

    def touched_by(self, rows: Array) -> Array:
        """Which variables appear in the linear part of any of the marked `rows`."""
        return (self._magnitudes_t @ rows.astype(float))[: self.size] > 0

    def row_changes(self, lengths: Array) -> Array:
        """The most that the rows' linear parts change when the variables move this far."""
        return self.magnitudes @ self.lift(lengths, lengths[self.kinks])

    def sum_walls(self, terms: Array) -> Array:
        return np.bincount(self.column, terms, self.size)

    def sum_ends(self, terms: Array) -> Array:
        return np.bincount(self.end_row, terms, self.row_count)

    def end_duals(self, multipliers: Array) -> Array:
        return self.end_sign * (multipliers[self.end_row] - self.end_limit)

    def residuals(self, point: Point) -> Residuals:
        problem, size = self.problem, self.size
        step, multipliers, slacks, duals = point
        lifted = self.lift(step, slacks[self.crossings])
        values = self.values + self.jacobian.base @ lifted
        row_sizes = np.abs(self.values) + self.magnitudes @ np.abs(lifted)
        restoring = problem.metric @ step
        energy = float(step @ restoring)
        curving: Array | float = 0.0
        if problem.is_curved:
            bends = 0.5 * problem.curvature * problem.squared_lengths(step)
            values += bends
            row_sizes += bends
            curving = problem.row_curvature(np.maximum(multipliers, 0))
            restoring += curving * step
        pull = self._base_t @ multipliers
        stationarity = self.gradient + restoring + pull[:size]
        forces = self.gradient_sizes + (self._magnitudes_t @ np.abs(multipliers))[:size]
        forces += (self.metric_diagonal + curving) * np.abs(step)

        walls = prices = self.kink_prices
        if self.column.size:
            stationarity -= self.sum_walls(self.sign * duals[self.walls])
            forces += self.sum_walls(np.abs(duals[self.walls]))
            walls = self.offset + self.sign * step[self.column] - slacks[self.walls]
        if self.kinks.size:
            walls[self.kink_walls] += slacks[self.crossings]
            prices = prices - duals[self.kink_walls] - duals[self.crossings]
            if self.is_lifted:
                prices += pull[size:]
        # The step cannot absorb a residual below its own rounding, and a stiff wall amplifies it.
        walls[np.abs(walls) < 0.25 * ROUNDING * np.abs(self.offset)] = 0
        rows = values + self.sum_ends(self.end_sign * slacks[self.ends])
        return Residuals(stationarity, rows, walls, prices, forces, row_sizes, curving, energy)

    def on_face(self, point: Point, tight: Array) -> tuple[Point, Array]:
        """`point` with the `tight` slacks and the other duals at zero, and ratios to hold them."""
        step, multipliers = point.step.copy(), point.multipliers.copy()
        slacks, duals = np.maximum(point.slacks, 0) * ~tight, np.maximum(point.duals, 0) * tight
        touching = tight[self.walls].copy()
        touching[self.kink_walls] &= tight[self.crossings]
        step[self.column[touching]] = -(self.sign * self.offset)[touching]
        limited = ~tight[self.ends]
        multipliers[self.end_row[limited]] = self.end_limit[limited]
        ratios = self.give * np.where(tight, 1 / EXTREME, EXTREME)
        return Point(step, multipliers, slacks, duals), ratios


class Linearisation:
    """Newton directions at one point, with `d_slack + ratios * d_dual = targets` for the pairs.

    `reach` is about how far each variable will move.
    """

    def __init__(
        self,
        conditions: Conditions,
        point: Point,
        residuals: Residuals,
        ratios: Array,
        reach: Array,
    ) -> None:
        self.conditions, self.residuals, self.ratios = conditions, residuals, ratios
        kink_walls, walls = conditions.kink_walls, conditions.walls
        self.stiffness = 1 / ratios[walls]
        self.crossed = self.uncrossed = slopes = lifted = ratios[conditions.crossings]
        if conditions.kinks.size:
            past, before = ratios[conditions.crossings], ratios[kink_walls]
            self.stiffness[kink_walls] = 1 / (past + before)
            # Both shares are kept, since one less the other would round to zero.
            self.crossed = past * self.stiffness[kink_walls]
            self.uncrossed = before * self.stiffness[kink_walls]
            slopes, lifted = -conditions.sign[kink_walls] * self.crossed, 1 / past + 1 / before
        diagonal = conditions.sum_walls(self.stiffness) + residuals.curving
        self.diagonal = conditions.lift(diagonal, lifted)

        # Rounding in dependent rows must not move their multipliers far: let each row give way.
        noise = 10 * ROUNDING * (residuals.row_sizes + conditions.row_changes(reach))
        noise += np.minimum(np.abs(residuals.rows), ROUNDING * conditions.center_sizes)
        force = conditions.force_norm(residuals.forces) + conditions.step_norm(reach)
        self.softness = conditions.sum_ends(ratios[conditions.ends]) + noise * (
            conditions.row_norms / force
        )
        self.softness += conditions.row_give / EXTREME
        conditions.jacobian.move(point.step, slopes)
        self.solve = conditions.system.factor(self.diagonal, self.softness)

    def direction(self, targets: Array, residuals: Residuals, refinements: int) -> Point:
        conditions, ratios = self.conditions, self.ratios
        size, kinks = conditions.size, conditions.kinks.size
        kink_walls, walls = conditions.kink_walls, conditions.walls
        crossings, ends = conditions.crossings, conditions.ends

        force = -residuals.stationarity
        shift = -residuals.rows - conditions.sum_ends(conditions.end_sign * targets[ends])
        if conditions.column.size:
            overlap = targets[walls] - residuals.walls
            if kinks:
                overlap[kink_walls] -= targets[crossings]
            push = self.stiffness * overlap
            if kinks:
                push[kink_walls] += self.crossed * residuals.prices
            force += conditions.sum_walls(conditions.sign * push)
        if conditions.is_lifted:
            drift = targets[crossings] + self.crossed * overlap[kink_walls]
            shift -= conditions.jacobian.base @ np.concatenate([np.zeros(size), drift])
            force = np.concatenate([force, -residuals.prices])

        lifted, multipliers = self._refined_solve(force, shift, refinements)

        step, duals = lifted[:size], np.empty(ratios.size)
        duals[ends] = conditions.end_sign * multipliers[conditions.end_row]
        if conditions.column.size:
            duals[walls] = self.stiffness * (overlap - conditions.sign * step[conditions.column])
        if kinks:
            prices = residuals.prices
            if conditions.is_lifted:
                prices = prices + conditions.jacobian.transposed_times(multipliers)[size:]
            duals[crossings] = self.uncrossed * prices - duals[kink_walls]
            duals[kink_walls] += self.crossed * prices
        return Point(step, multipliers, targets - ratios * duals, duals)

    def _refined_solve(self, force: Array, shift: Array, refinements: int) -> tuple[Array, Array]:
        jacobian, size = self.conditions.jacobian, self.conditions.size
        step, multipliers = self.solve(force, shift)
        for _ in range(refinements):
            force_left = force - self.diagonal * step - jacobian.transposed_times(multipliers)
            force_left[:size] -= self.conditions.problem.metric @ step[:size]
            shift_left = shift - jacobian.times(step) + self.softness * multipliers
            more_step, more_multipliers = self.solve(force_left, shift_left)
            step, multipliers = step + more_step, multipliers + more_multipliers
        return step, multipliers
