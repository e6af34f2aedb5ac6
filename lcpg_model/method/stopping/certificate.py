"""The KKT residuals of a point, from the model's own derivatives. docs/results.md defines them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lcpg_model.linalg.arrays import Array, combine_rows, largest
from lcpg_model.method.contract import Proposal
from lcpg_model.model.model import Linearization, Model, Point
from lcpg_model.model.scales import Sizes
from lcpg_model.subproblem.data import Solution, Subproblem

# The relative violation allowed in constraints that cannot hold exactly.
FEASIBILITY = 1e-7
# An objective that has fallen to this share of its size at the start is taken to be heading for 0.
VANISHED = 1e-8
# Nor is it resolved past what this relative change of the point does to it: rounding over tol.
RESOLVED = 1e-9
# Multipliers that cancel each other can be of any size, so the terms of an entry of the
# Lagrangian's gradient count for at most this many times the objective's slope.
MOST_FORCE = 10
# At a cusp, slope and curvature promise any change at all. No more than this many times the range
# of the objective's terms is believed.
STEEP = 10
# A row with a constant term may be off by this share of its slope, as a step's rounding leaves it.
STEP_ROUNDING = 1e-6
# A point that has moved far is rounded as a whole, by this share of what a row's terms would be.
SHARED_ROUNDING = 1e-4


class RowScales:
    """Measures rows against their own terms, so that rescaling a constraint changes nothing."""

    def __init__(self, model: Model) -> None:
        self._steepest = np.zeros(model.kinds.size)
        self._has_constant = model.has_constant

    def relative(self, amounts: Array, slopes: Linearization, x: Array | None = None) -> Array:
        """With `x`, for a point that may be far larger than the one the slopes are from."""
        self._steepest = np.maximum(self._steepest, slopes.row_norms)
        # Where all of a row's terms vanish, its steepest slope so far stands in.
        moves = np.where(self._has_constant, STEP_ROUNDING * min(slopes.point_size, 1.0), 1.0)
        scales = np.maximum(slopes.magnitudes[1:], np.minimum(self._steepest, 1.0) * moves)
        if x is not None:
            scales = np.maximum(scales, SHARED_ROUNDING * slopes.row_norms * largest(x))
        return np.abs(amounts) / np.maximum(scales, np.finfo(float).tiny)


@dataclass
class Certificate:
    stationarity: float
    complementarity: float
    multipliers: Array
    bound_multipliers: Array
    residual: Array  # the least element of the Lagrangian's subdifferential
    scales: Array  # what each of its entries is measured against
    curvatures: Array
    sizes: Sizes
    size: float  # of the objective
    gap: float
    first_size: float  # the one that it began with, or what a unit move changes if that is less
    # A gain below this is not worth a step. Unlike `size`, no shift of the origin can inflate it.
    negligible: float
    holds: bool  # the rows, against their ranges, which no shift of the origin can inflate

    @property
    def error(self) -> float:
        return max(self.stationarity, self.complementarity)


class Certifier:
    def __init__(self, model: Model, tol: float) -> None:
        self._model, self._tol = model, tol
        self._curvatures = np.zeros(model.size)
        self.measured_at: Point | None = None
        self._last: tuple[Point, Linearization] | None = None

    def estimate_curvature(self, point: Point, slopes: Linearization) -> None:
        """From the last step, for nothing. It tells when measuring is worth while."""
        before, self._last = self._last, (point, slopes)
        if not before:
            self._sizes = self._model.sizes(point)
        if before and not self.measured_at and (distance := largest(point.x - before[0].x)):
            self._curvatures = np.abs(slopes.gradient - before[1].gradient) / distance

    def measure_curvature(self, point: Point, slopes: Linearization, multipliers: Array) -> None:
        """Each entry's, from one product with the Hessian. Later points reuse it as an estimate."""
        (lower, upper), x, (shares, coins) = self._model.box, point.x, _draws(point.x.size)
        self._sizes = sizes = self._model.sizes(point)
        move = sizes.lengths * (upper > lower) * shares
        is_down = np.where(x + move >= upper, True, (x - move > lower) & coins)
        move[is_down] *= -1
        changes = slopes.absolute_jacobian @ sizes.lengths
        most = MOST_FORCE * self._change(slopes) / np.where(changes > 0, changes, sizes.rows)
        kept: Any = {} if slopes.kept.weights else None  # near its kink a term bends without bound
        turn = (
            self._model.hessian_products(point, 1.0, np.clip(multipliers, -most, most), kept) @ move
        )
        self._curvatures, self.measured_at = np.nan_to_num(np.abs(turn / move), posinf=0.0), point

    def _change(self, slopes: Linearization) -> float:
        """Of the objective, to first order, if each variable moves by its length."""
        return min(slopes.objective_change(self._sizes.lengths), STEEP * self._sizes.objective)

    def __call__(
        self, point: Point, slopes: Linearization, proposal: Proposal, first_size: float
    ) -> Certificate:
        """`first_size` is that of the objective where the run began."""
        if not (self._model.objective.sources or self._model.is_term.any()):
            proposal = Proposal(0 * proposal.multipliers, 0.0, 0.0)  # any feasible point will do
        model, x, multipliers, tol = self._model, point.x, proposal.multipliers, self._tol
        prices, lengths, change = np.abs(multipliers), self._sizes.lengths, self._change(slopes)
        gradient = slopes.gradient + combine_rows(multipliers, slopes.jacobian)
        forces = np.abs(slopes.gradient) + combine_rows(prices, slopes.absolute_jacobian)
        if (l1 := slopes.l1_weights(multipliers)) is not None:
            forces += l1
        forces = np.minimum(forces, MOST_FORCE * change / lengths)

        unit_move = min(
            change + float(self._curvatures @ lengths**2), STEEP * self._sizes.objective
        )
        floor = VANISHED * min(first_size, max(unit_move, 1.0))
        rounding = min(float(self._curvatures @ (RESOLVED * x) ** 2), unit_move)
        rounding = max(rounding, np.finfo(float).tiny ** 0.5)
        own = min(abs(point.objective), abs(point.objective + model.constant))
        value = min(
            abs(point.objective), self._sizes.atoms + unit_move
        )  # no shift can inflate this
        size = max(value, min(change, float(prices @ slopes.magnitudes[1:])), floor, rounding)
        scales = np.maximum(forces, np.sqrt(size * self._curvatures))
        scales = np.maximum(scales, max(size, _median(forces * lengths)) / lengths)

        # A term's multiplier is a subgradient of its abs or hinge, and this is its error.
        gaps = np.where(model.is_term, model.excess(point.rows), 0.0) - multipliers * point.rows
        if proposal.solved:
            residual, gap, bound_multipliers = _by_subproblem(*proposal.solved, gradient)
        else:
            # A kink or a bound counts as reached where that makes the smaller error.
            near = np.minimum(size / scales, np.sqrt(tol) * lengths)
            residual, gap, bound_multipliers = _separable(model, x, gradient, l1, near)
        gap += float(np.abs(gaps).sum())
        allowed = FEASIBILITY * np.maximum(
            self._sizes.rows, RESOLVED * STEEP * slopes.magnitudes[1:]
        )
        return Certificate(
            largest(residual / scales),
            gap / size,
            multipliers,
            bound_multipliers,
            residual,
            scales,
            self._curvatures,
            self._sizes,
            size,
            gap,
            floor / VANISHED,
            tol * max(min(own, unit_move), floor, tol * rounding),
            bool((model.excess(point.rows) <= allowed)[~model.is_term].all()),
        )


@lru_cache(maxsize=1)
def _draws(size: int) -> tuple[Array, Array]:
    """For a move in general position: a share of each entry's length, and a toss for its sign."""
    rng = np.random.default_rng(0)
    return rng.uniform(0.5, 1.5, size), rng.random(size) < 0.5


def _median(values: Array) -> float:
    middle = (values.size - 1) // 2
    return float(np.partition(values, middle)[middle]) if values.size else 0.0


def _separable(
    model: Model, x: Array, gradient: Array, l1: Array | None, near: Array
) -> tuple[Array, float, Array]:
    """The residual, the gap that near kinks and bounds leave, and the bounds' multipliers."""
    gap = 0.0
    if l1 is not None:
        slope = np.where(np.abs(x) <= near, np.clip(-gradient, -l1, l1), l1 * np.sign(x))
        gap, gradient = float((l1 * np.abs(x) - slope * x).sum()), gradient + slope
    distance = np.where(gradient > 0, x - model.box[0], model.box[1] - x)
    held = distance <= near
    gap += float(np.abs(gradient[held]) @ distance[held])
    return np.where(held, 0.0, gradient), gap, np.where(held, -gradient, 0.0)


def _by_subproblem(
    problem: Subproblem, solution: Solution, gradient: Array
) -> tuple[Array, float, Array]:
    """The subproblem's optimality gives a subgradient of its kept terms and cones at the step.

    That is an epsilon-subgradient at the center, and epsilon adds to the gap.
    """
    step, multipliers = solution.step, solution.multipliers
    assert solution.bound_multipliers is not None
    pull = problem.metric @ step + problem.row_curvature(multipliers) * step
    smooth_rows = problem.jacobian @ step + problem.curvature * problem.squared_lengths(step) / 2
    kept_rows = problem.rows(step) - problem.values - smooth_rows
    kept_change = problem.objective(step) - problem.gradient @ step + multipliers @ kept_rows
    gap = abs(float(kept_change + (gradient + pull) @ step)) + solution.error
    return -pull, gap if solution.converged else np.inf, solution.bound_multipliers
