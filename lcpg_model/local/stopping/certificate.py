"""The KKT residuals of a point, from the model's own derivatives. docs/method.md defines them."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lcpg_model.linalg.arrays import TINY, Array, combine_rows, finite, largest
from lcpg_model.local.contract import Proposal
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.model.scales import Sizes
from lcpg_model.subproblem.data import Solution, Subproblem

# The relative violation allowed in constraints that cannot hold exactly.
FEASIBILITY = 1e-7
# A descent that can go on does not end with more than this, nor does it let affine rows drift so.
TIGHT_FEASIBILITY = FEASIBILITY / 10
# An objective that has fallen to this share of its size at the start is taken to be heading for 0.
VANISHED = 1e-8
# Nor is it resolved past what this relative change of the point does to it: rounding over tol.
RESOLVED = 1e-9
# Multipliers that cancel each other can be of any size, so the terms of an entry of the
# Lagrangian's gradient count for at most this many times the objective's slope.
MOST_TERM = 10
# At a cusp, slope and curvature promise any change at all. No more than this many times the range
# of the objective's terms is believed.
STEEP = 10
# A row with a constant term may be off by this share of its slope, as a step's rounding leaves it.
STEP_ROUNDING = 1e-6
# A point that has moved far is rounded as a whole, by this share of what a row's terms would be.
SHARED_ROUNDING = 1e-4


class RowScales:
    """Measures rows against their own terms, so that rescaling a constraint changes nothing."""

    def __init__(self, nlp: Instance) -> None:
        self._steepest = np.zeros(nlp.rows.count)
        self._has_constant = nlp.has_constant

    def worst(self, excess: Array, point: Evaluation, lin: Linearization) -> float:
        """Of `relative`; or a bound from below, where that is far from feasible already."""
        least = largest(excess / np.maximum(lin.magnitudes[1:], 1.0))
        return least if least > SHARED_ROUNDING else largest(self.relative(excess, point, lin))

    def relative(
        self, amounts: Array, point: Evaluation, lin: Linearization, x: Array | None = None
    ) -> Array:
        """With `x`, for a point that may be far larger than the one that was linearised."""
        self._steepest = np.maximum(self._steepest, lin.row_norms)
        # Where all of a row's terms vanish, its steepest slope so far stands in.
        moves = np.where(self._has_constant, STEP_ROUNDING * min(largest(point.x), 1.0), 1.0)
        scales = np.maximum(lin.magnitudes[1:], np.minimum(self._steepest, 1.0) * moves)
        if x is not None:
            scales = np.maximum(scales, SHARED_ROUNDING * lin.row_norms * largest(x))
        return np.abs(amounts) / np.maximum(scales, TINY)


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
    def __init__(self, nlp: Instance, tol: float) -> None:
        self._nlp, self._tol = nlp, tol
        self._curvatures = np.zeros(nlp.size)
        self.measured_at: Evaluation | None = None
        self._last: tuple[Evaluation, Linearization] | None = None

    def estimate_curvature(self, point: Evaluation, lin: Linearization) -> None:
        """From the last step, for nothing. It tells when measuring is worth while."""
        before, self._last = self._last, (point, lin)
        if not before:
            self._sizes = self._nlp.sizes(point)
        if before and not self.measured_at and (distance := largest(point.x - before[0].x)):
            self._curvatures = np.abs(lin.gradient - before[1].gradient) / distance

    def measure_curvature(self, point: Evaluation, lin: Linearization, proposal: Proposal) -> None:
        """Each entry's, from one product with the Hessian. Later points reuse it as an estimate."""
        (lower, upper), x, (shares, coins) = self._nlp.box, point.x, _draws(point.x.size)
        self._sizes = sizes = self._nlp.sizes(point)
        move = sizes.lengths * (upper > lower) * shares
        is_down = np.where(x + move >= upper, True, (x - move > lower) & coins)
        move[is_down] *= -1
        changes = lin.absolute_jacobian @ sizes.lengths
        most = MOST_TERM * self._change(lin) / np.where(changes > 0, changes, sizes.rows)
        prox_adjoints: Any = (
            {} if lin.prox.weights else None
        )  # near its kink a term's curvature is unbounded
        y = np.minimum(np.maximum(proposal.multipliers, -most), most)
        if proposal.hessian and (y == proposal.multipliers).all():
            product = proposal.hessian(move)
        else:
            product = self._nlp.hessian_products(point, y, prox_adjoints) @ move
        self._curvatures, self.measured_at = finite(np.abs(product / move)), point

    def _change(self, lin: Linearization) -> float:
        """Of the objective, to first order, if each variable moves by its length."""
        return min(lin.objective_change(self._sizes.lengths), STEEP * self._sizes.objective)

    def __call__(
        self, point: Evaluation, lin: Linearization, proposal: Proposal, first_size: float
    ) -> Certificate:
        """`first_size` is that of the objective where the run began."""
        nlp, x, multipliers, tol = self._nlp, point.x, proposal.multipliers, self._tol
        weights, lengths, change = np.abs(multipliers), self._sizes.lengths, self._change(lin)
        gradient = lin.gradient + combine_rows(multipliers, lin.jacobian)
        terms = np.abs(lin.gradient) + combine_rows(weights, lin.absolute_jacobian)
        if (l1 := lin.l1_weights(multipliers)) is not None:
            terms += l1
        terms = np.minimum(terms, MOST_TERM * change / lengths)

        unit_move = min(
            change + float(self._curvatures @ lengths**2), STEEP * self._sizes.objective
        )
        floor = VANISHED * min(first_size, max(unit_move, 1.0))
        rounding = min(float(self._curvatures @ (RESOLVED * x) ** 2), unit_move)
        rounding = max(rounding, TINY**0.5)
        own = min(abs(point.objective), abs(point.objective + nlp.model.constant))
        value = min(
            abs(point.objective), self._sizes.atoms + unit_move
        )  # no shift can inflate this
        size = max(value, min(change, float(weights @ lin.magnitudes[1:])), floor, rounding)
        scales = np.maximum(terms, np.sqrt(size * self._curvatures))
        scales = np.maximum(scales, max(size, _median(terms * lengths)) / lengths)

        # A term's multiplier is a subgradient of its abs or hinge, and this is its error.
        excess = nlp.rows.excess(point.rows)
        gaps = np.where(nlp.rows.is_term, excess, 0.0) - nlp.rows.products(multipliers, point.rows)
        if proposal.solved:
            residual, gap, bound_multipliers = _by_subproblem(*proposal.solved, gradient)
        else:
            # A kink or a bound counts as reached where that makes the smaller error.
            near = np.minimum(size / scales, np.sqrt(tol) * lengths)
            residual, gap, bound_multipliers = _separable(nlp, x, gradient, l1, near)
        gap += float(np.abs(gaps).sum())
        allowed = FEASIBILITY * np.maximum(self._sizes.rows, RESOLVED * STEEP * lin.magnitudes[1:])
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
            bool((excess <= allowed)[~nlp.rows.is_term].all()),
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
    nlp: Instance, x: Array, gradient: Array, l1: Array | None, near: Array
) -> tuple[Array, float, Array]:
    """The residual, the gap that near kinks and bounds leave, and the bounds' multipliers."""
    gap = 0.0
    if l1 is not None:
        slope = np.where(np.abs(x) <= near, np.clip(-gradient, -l1, l1), l1 * np.sign(x))
        gap, gradient = float((l1 * np.abs(x) - slope * x).sum()), gradient + slope
    distance = np.where(gradient > 0, x - nlp.box[0], nlp.box[1] - x)
    held = distance <= near
    gap += float(np.abs(gradient[held]) @ distance[held])
    return np.where(held, 0.0, gradient), gap, np.where(held, -gradient, 0.0)


def _by_subproblem(
    problem: Subproblem, solution: Solution, gradient: Array
) -> tuple[Array, float, Array]:
    """The subproblem's optimality gives a subgradient of its prox terms and cones at the step.

    That is an epsilon-subgradient at the center, and epsilon adds to the gap.
    """
    step, multipliers = solution.step, solution.multipliers
    assert solution.bound_multipliers is not None
    slope = problem.metric @ step + problem.row_curvature(multipliers) * step
    smooth_rows = problem.jacobian @ step + problem.curvature * problem.squared_lengths(step) / 2
    prox_rows = problem.rows(step) - problem.values - smooth_rows
    prox_change = problem.objective(step) - problem.gradient @ step + multipliers @ prox_rows
    gap = abs(float(prox_change + (gradient + slope) @ step)) + solution.error
    return -slope, gap if solution.converged else np.inf, solution.bound_multipliers
