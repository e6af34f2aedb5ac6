"""A subproblem's optimality conditions, as one complementarity problem on a box.

The unknowns are the step's parts, then the multipliers. A variable under an l1 term has two parts:
its move on the center's side of zero, and its move beyond zero. So |x| is linear in them, and
nothing is rounded at the size of the center. At a solution, each unknown's `field` (the
Lagrangian's gradient, or minus a row) is zero, or holds the unknown against its bound.
"""

from dataclasses import replace

import numpy as np

from lcpg_model.linalg.arrays import Array, absolute, largest, row_norms, scale_columns
from lcpg_model.subproblem.data import Subproblem


class Complementarity:
    def __init__(self, problem: Subproblem) -> None:
        self.problem, self._smooth = problem, replace(problem, l1=None, row_l1=None)
        center, metric, size = problem.center, problem.metric, problem.center.size
        weights = problem.l1_weights(np.ones(problem.values.size))
        has_kink = (weights is not None and weights > 0) & (problem.lower < 0) & (problem.upper > 0)
        self.kinks = kinks = has_kink.nonzero()[0]
        self.owners = np.append(np.arange(size), kinks)
        self.parts, self.rows = slice(self.owners.size), slice(self.owners.size, None)
        self.beyond = slice(size, self.owners.size)
        is_positive = np.where(center >= 0, problem.upper > 0, problem.lower >= 0)
        self.signs = np.where(np.append(is_positive, ~is_positive[kinks]), 1.0, -1.0)

        origin, is_split = np.append(center, np.zeros(kinks.size)), has_kink[self.owners]
        lower = np.where(is_split & (self.signs > 0), 0, problem.lower[self.owners]) - origin
        upper = np.where(is_split & (self.signs < 0), 0, problem.upper[self.owners]) - origin
        self.lower = np.append(lower, problem.multiplier_lower)
        self.upper = np.append(upper, problem.multiplier_upper)
        self._l1_offset = self.signs[:size] * center - np.abs(
            center
        )  # 0 for a center in its bounds

        self._diagonal = np.full(size, metric.scale, float)
        if metric.basis is not None:
            self._diagonal += metric.weights @ metric.basis**2
        if metric.matrix is not None:
            self._diagonal += metric.matrix.diagonal()
        self.magnitudes = absolute(problem.jacobian)
        if problem.row_l1 is not None:
            self.magnitudes = self.magnitudes + problem.row_l1
        self._transposed, self._magnitudes_transposed = problem.jacobian.T, self.magnitudes.T
        # An unknown times its unit, or its field over it, is the square root of an objective.
        roots = np.sqrt(self._diagonal)
        norms = row_norms(scale_columns(self.magnitudes, 1 / roots))
        of_balls = np.sqrt(problem.curvature * np.abs(problem.values)) / roots.max()
        norms = np.where(norms > 0, norms, np.where(of_balls > 0, of_balls, 1.0))
        self.units = np.append(roots[self.owners], norms)
        self.center_terms = self.magnitudes @ np.abs(center)  # rows are rounded at this size

    def step(self, unknowns: Array) -> Array:
        return np.bincount(self.owners, unknowns[self.parts])

    def length(self, unknowns: Array) -> float:
        """Of the step, in units."""
        return largest(self.step(unknowns) * self.units[: self._diagonal.size])

    def field(self, unknowns: Array) -> tuple[Array, Array]:
        """With the size of its terms."""
        problem, step, multipliers = self.problem, self.step(unknowns), unknowns[self.rows]
        curvature, lengths = problem.row_curvature(multipliers), self.step(np.abs(unknowns))
        gradient = problem.gradient + problem.metric @ step + curvature * step
        gradient = (gradient + self._transposed @ multipliers)[self.owners]
        terms = np.abs(problem.gradient) + (self._diagonal + curvature) * lengths
        terms += self._magnitudes_transposed @ np.abs(multipliers)
        rows = self._smooth.rows(step)
        if (weights := problem.l1_weights(multipliers)) is not None:
            gradient += self.signs * weights[self.owners]
            terms += weights
        if problem.row_l1 is not None:
            l1_change = self.step(self.signs * unknowns[self.parts]) + self._l1_offset
            rows += problem.row_l1 @ l1_change
        row_terms = np.abs(problem.values) + self.magnitudes @ lengths + np.abs(rows)
        return np.concatenate([gradient, -rows]), np.concatenate([terms[self.owners], row_terms])

    def second_order(self, move: Array) -> Array:
        """What the curved rows add to the field along a move, beyond its linearisation."""
        problem, step = self.problem, self.step(move)
        gradient = problem.row_curvature(move[self.rows]) * step
        return np.append(
            gradient[self.owners], -problem.curvature * problem.squared_lengths(step) / 2
        )

    def projected(self, unknowns: Array) -> Array:
        """Within the box, and with no variable on both sides of zero."""
        unknowns = np.clip(unknowns, self.lower, self.upper)
        kinks, beyond = self.kinks, unknowns[self.beyond]
        x = self.problem.center[kinks] + unknowns[kinks]
        is_beyond = np.abs(beyond) > np.abs(x)
        unknowns[kinks] = np.where(is_beyond, -self.problem.center[kinks], unknowns[kinks] + beyond)
        beyond[:] = is_beyond * (beyond + x)
        return unknowns

    def is_blocked(self, unknowns: Array, field: Array) -> Array:
        return np.where(field > 0, unknowns <= self.lower, unknowns >= self.upper)

    def held(self, unknowns: Array, field: Array) -> Array:
        """Those that are blocked, and at least one part of each split variable."""
        held = self.is_blocked(unknowns, field)
        held[self.kinks] |= unknowns[self.beyond] != 0
        held[self.beyond] |= ~held[self.kinks]
        return held
