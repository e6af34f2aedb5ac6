"""Moves a quasi-Newton step towards Newton's, by conjugate gradients on the face that it ends on.

The face is the set of moves that keep the step's zeros, bounds and active rows. A product with the
Hessian gains about as much as a step does. But it needs no subproblem, update or certificate, and
it can run in single precision, since the true model still has to accept the result.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from lcpg_model.autodiff.products import single_precision_ops
from lcpg_model.linalg.arrays import Array, dense, take_rows
from lcpg_model.linalg.krylov import conjugate_gradients
from lcpg_model.local.costs import NEWTON_STEPS, STEP_WORK
from lcpg_model.local.proximal.exact import LEAST_EIGENVALUE
from lcpg_model.local.proximal.line_search import Trial
from lcpg_model.local.stopping.stagnation import PERSISTENT
from lcpg_model.model.activity import is_active
from lcpg_model.model.derivatives import sweep_work
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation
from lcpg_model.subproblem.choice import FEW_ROWS
from lcpg_model.subproblem.data import Solution, Subproblem
from lcpg_model.subproblem.native.box_qp import solve_square

# Conjugate gradients end once the residual has fallen to this share. They also end once the second
# share of the move lies beyond a zero or a bound.
FORCING, CROSSING = 0.2, 0.08
# How many times longer than the quasi-Newton step the move may be at first, and how much longer
# than the last that was accepted.
FIRST_RADIUS, RADIUS_GROWTH = 10.0, 1.5
# The rows' constants are trusted while each full solve cuts the next step's residual to this share.
LEAST_GAIN = 0.7
# A full memory's algebra costs this much for each variable. A step with less other work is light.
LIGHT_SWEEP = 10_000


class Face:
    """The moves from a subproblem's step that keep its zeros, bounds and active rows."""

    def __init__(self, problem: Subproblem, solution: Solution, active: Array) -> None:
        self._metric, self.scale = problem.metric, problem.metric.scale
        self.step, self.multipliers = step, multipliers = solution.step, solution.multipliers
        self.curvature = float(multipliers @ problem.curvature)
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
        """For Woodbury's identity, with each normal as a direction of infinite curvature."""
        basis, weights = self._metric.basis, self._metric.weights
        assert basis is not None and weights is not None
        self._free, self._share = np.flatnonzero(is_free), 1 / (self.scale + self.curvature)
        vectors = np.vstack([basis, normals]).take(self._free, axis=1)
        gram, rank = self._share * (vectors @ vectors.T), len(basis)
        squares = gram.diagonal()[rank:]
        all_weights = np.append(weights, np.where(squares > 0, 1 / squares, 0.0))
        system = all_weights[:, None] * gram
        system += np.diag(np.append(np.ones(rank), np.full(squares.size, LEAST_EIGENVALUE)))
        self._vectors = vectors
        self._middle = self._share * solve_square(system, np.diag(all_weights))

    def modelled(self, move: Array) -> Array:
        """Its product with the subproblem's Hessian."""
        return self._metric @ move + self.curvature * move

    def solve(self, gradient: Array) -> Array:
        """The move on the face that balances it, under the subproblem's Hessian."""
        move, own = np.zeros(gradient.size), self._share * gradient[self._free]
        move[self._free] = own - (self._middle @ (self._vectors @ own)) @ self._vectors
        return move


class FaceNewton:
    def __init__(self, nlp: Instance) -> None:
        self._nlp, self._radius, self._length = nlp, FIRST_RADIUS, 0.0
        self._rest, self._next_rest = PERSISTENT, 0  # steps to sit out: at first, to find the face
        self._trusts_constants, self._expected, self._largest_scale = True, np.inf, 0.0
        ops = [nlp.parameters.ops.get(batch.op, batch.op) for batch in nlp.model.tape.batches]
        self._op_of = single_precision_ops(ops)

    @cached_property
    def is_light(self) -> bool:
        return STEP_WORK + sweep_work(self._nlp.model.tape) < LIGHT_SWEEP * self._nlp.size

    def shifted(self, point: Evaluation, proposal: Trial) -> Subproblem | None:
        """The subproblem with the gradient that gives the better step. Solving it puts that step
        back within the bounds, kinks and rows.
        """
        problem, solution = proposal.problem, proposal.solution
        multipliers, self._rest = solution.multipliers, self._rest - 1
        # The subproblem's multipliers are exact, so any force at all marks a row as active.
        forces = np.minimum(
            multipliers - problem.multiplier_lower, problem.multiplier_upper - multipliers
        )
        active = np.flatnonzero(is_active(force=forces, least_force=0.0))
        is_plain = not (problem.prox_terms or problem.cones or self._nlp.model.tape.has_opaque_op)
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
            self._radius = max(self._radius, RADIUS_GROWTH * self._length)
            self._next_rest //= 2
        else:
            self._radius, self._expected = max(self._length / 2, 2.0), np.inf
            self._rest, self._next_rest = self._next_rest, 2 * self._next_rest + 1

    def _move(self, point: Evaluation, face: Face) -> Array:
        """What to add to the step. Steihaug's method replaces its part on the face."""
        residual = face.modelled(face.step)
        plain = face.solve(residual)
        unit, error = float(np.linalg.norm(plain)), float(residual @ plain)
        self._trusts_constants &= error <= self._expected
        self._largest_scale = max(self._largest_scale, face.scale)
        # Rows that curve less than the objective keep their constants, and their data is not read.
        is_slight = 0 < face.curvature <= self._largest_scale and self._trusts_constants
        multipliers, curvature = (
            (0 * face.multipliers, face.curvature) if is_slight else (face.multipliers, 0.0)
        )
        hessian = self._nlp.hessian_products(point, multipliers, {}, self._op_of)
        move, (low, high), self._expected = np.zeros(plain.size), face.room, np.inf

        def product(direction: Array) -> Array:
            self._nlp.calls.products += 1
            return hessian.in_range(direction) + curvature * direction

        def is_solved(left: float) -> bool:
            if is_small := not left > FORCING**2 * error:
                self._expected = LEAST_GAIN**2 * error
            return is_small

        steps = conjugate_gradients(
            product, face.solve, residual, is_solved, plain, self._radius * unit
        )
        for move, *_ in islice(steps, NEWTON_STEPS):
            beyond = (added := move - plain) - np.minimum(np.maximum(added, low), high)
            if beyond @ beyond > CROSSING**2 * (move @ move):
                break
        self._length = float(np.linalg.norm(move)) / (unit or 1.0)
        return move - plain
