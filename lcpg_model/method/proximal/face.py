"""Turns a quasi-Newton step towards Newton's, by conjugate gradients on the face that it ends on.

The face is the set of moves that keep the step's zeros, bounds and active rows. A product with the
Hessian gains about as much as a step does. But it needs no subproblem, update or certificate, and
it can run in single precision, since the true model still has to accept the result.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lcpg_model.autodiff.products import single_precision_ops
from lcpg_model.linalg.arrays import Array, dense, take_rows
from lcpg_model.method.costs import STEP_WORK
from lcpg_model.method.proximal.line_search import Candidate
from lcpg_model.model.derivatives import sweep_work
from lcpg_model.model.model import Model, Point
from lcpg_model.subproblem.choice import FEW_ROWS
from lcpg_model.subproblem.data import Solution, Subproblem
from lcpg_model.subproblem.native.box_qp import solve_square

# The first steps find the face, and the stiff directions that the preconditioner needs.
PLAIN_STEPS = 3
# Conjugate gradients end once the residual has fallen to this share, or after so many products.
FORCING, MOST_PRODUCTS = 0.2, 30
# They also end once this share of the move lies beyond a zero or a bound.
CROSSING = 0.08
# How many times longer than the quasi-Newton step the move may be: at first, and at the least.
# After an accepted move, the next may be longer by the third factor.
FIRST_RADIUS, LEAST_RADIUS, GROWTH = 10.0, 2.0, 1.5
# The rows' constants are trusted while each full solve cuts the next step's residual to this share.
LEAST_GAIN = 0.7
# Active rows are dependent below this eigenvalue of their Gram matrix, which the ridge then sets.
RIDGE = 1e-12
# A full memory's algebra costs this much for each variable. A step with less other work is light.
LIGHT_SWEEP = 10_000


class Face:
    """The moves from a subproblem's step that keep its zeros, bounds and active rows."""

    def __init__(self, problem: Subproblem, solution: Solution, active: Array) -> None:
        self._metric, self.scale = problem.metric, problem.metric.scale
        self.step, self.multipliers = step, multipliers = solution.step, solution.multipliers
        self.bend = float(multipliers @ problem.curvature)
        normals = dense(take_rows(problem.smooth_jacobian(step), active))
        if problem.row_l1 is not None:
            normals += dense(take_rows(problem.row_l1, active)) * np.sign(problem.center + step)
        low, high = problem.lower - problem.center - step, problem.upper - problem.center - step
        if (l1 := problem.l1_weights(multipliers)) is not None:
            to_zero = -problem.center - step
            low = np.where((l1 > 0) & (to_zero <= 0), np.maximum(low, to_zero), low)
            high = np.where((l1 > 0) & (to_zero >= 0), np.minimum(high, to_zero), high)
        self.room = low, high  # for each entry, before it meets a bound or a kink
        self._factor(normals, (low < 0) & (high > 0))

    def _factor(self, normals: Array, is_free: Array) -> None:
        """For Woodbury's identity, with each normal as an infinitely stiff direction."""
        basis, weights = self._metric.basis, self._metric.weights
        assert basis is not None and weights is not None
        self._shares = is_free / (self.scale + self.bend)
        lengths = np.sqrt(normals**2 @ self._shares)
        vectors = np.vstack([basis, normals[lengths > 0] / lengths[lengths > 0, None]])
        self._scaled, count = vectors * self._shares, len(vectors) - len(basis)
        stiffness = np.append(weights, np.ones(count))
        system = stiffness[:, None] * (self._scaled @ vectors.T)
        system += np.diag(np.append(np.ones(len(basis)), np.full(count, RIDGE)))
        self._middle = solve_square(system, np.diag(stiffness))

    def modelled(self, move: Array) -> Array:
        """Its product with the subproblem's Hessian."""
        return self._metric @ move + self.bend * move

    def solve(self, force: Array) -> Array:
        """The move on the face that balances it, under the subproblem's Hessian."""
        return self._shares * force - (self._middle @ (self._scaled @ force)) @ self._scaled


class FaceNewton:
    def __init__(self, model: Model) -> None:
        self._model, self._radius, self._length = model, FIRST_RADIUS, 0.0
        self._rest, self._next_rest = PLAIN_STEPS, 0  # steps to sit out: more after each failure
        self._trusts_constants, self._expected, self._stiffest = True, np.inf, 0.0
        self._op_of = single_precision_ops(model.tape)

    @cached_property
    def is_light(self) -> bool:
        return STEP_WORK + sweep_work(self._model.tape) < LIGHT_SWEEP * self._model.size

    def tilted(self, point: Point, proposal: Candidate) -> Subproblem | None:
        """The subproblem with the gradient that gives the better step. Solving it puts that step
        back within the bounds, kinks and rows.
        """
        problem, solution = proposal.problem, proposal.solution
        prices, self._rest = solution.multipliers, self._rest - 1
        active = np.flatnonzero(
            (problem.multiplier_lower < prices) & (prices < problem.multiplier_upper)
        )
        is_plain = not (problem.kept or problem.cones or self._model.tape.takes_differences)
        has_pairs = problem.metric.basis is not None and problem.metric.matrix is None
        if self._rest >= 0 or active.size > FEW_ROWS or not (is_plain and has_pairs):
            return None
        try:
            face = Face(problem, solution, active)
            move = self._move(point, face)
        except (np.linalg.LinAlgError, MemoryError):
            move = np.nan * solution.step
        if np.isfinite(move.sum()) and move.any():
            return replace(problem, gradient=problem.gradient - face.modelled(move))
        self.observe(is_accepted=False)
        return None

    def observe(self, is_accepted: bool) -> None:
        if is_accepted:
            self._radius = max(self._radius, GROWTH * self._length)
            self._next_rest //= 2
        else:
            self._radius, self._expected = max(self._length / 2, LEAST_RADIUS), np.inf
            self._rest, self._next_rest = self._next_rest, 2 * self._next_rest + 1

    def _move(self, point: Point, face: Face) -> Array:
        """What to add to the step. Steihaug's method replaces its part on the face."""
        residual = face.modelled(face.step)
        plain = direction = face.solve(residual)
        unit, error = float(np.linalg.norm(plain)), float(residual @ plain)
        self._trusts_constants &= error <= self._expected
        self._stiffest = max(self._stiffest, face.scale)
        # Rows that bend less than the objective keep their constants, and their data is not read.
        is_slight = 0 < face.bend <= self._stiffest and self._trusts_constants
        prices, bend = (0 * face.multipliers, face.bend) if is_slight else (face.multipliers, 0.0)
        hessian = self._model.hessian_products(point, 1.0, prices, {}, self._op_of)
        move, first, self._expected = np.zeros(plain.size), error, np.inf
        low, high = face.room
        for _ in range(MOST_PRODUCTS if error > 0 else 0):
            self._model.calls.products += 1
            image = hessian.in_range(direction) + bend * direction
            along, most = float(direction @ image), _reach(move, direction, self._radius * unit)
            length = min(error / along, most) if along > 0 else most
            move, residual = move + length * direction, residual - length * image
            beyond = (added := move - plain) - np.minimum(np.maximum(added, low), high)
            if length == most or beyond @ beyond > CROSSING**2 * (move @ move):
                break
            preconditioned = face.solve(residual)
            error, before = float(residual @ preconditioned), error
            if not error > FORCING**2 * first:
                self._expected = LEAST_GAIN**2 * first
                break
            direction = preconditioned + error / before * direction
        self._length = float(np.linalg.norm(move)) / (unit or 1.0)
        return move - plain


def _reach(start: Array, direction: Array, radius: float) -> float:
    """The multiple of the direction that leads from inside a ball to its edge."""
    along, squared = start @ direction, direction @ direction
    return float((np.sqrt(along**2 + squared * (radius**2 - start @ start)) - along) / squared)
