"""The NATIVE solver: projected Newton ascent on the dual, which has one variable a row."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from lcpg_model.linalg.arrays import Array, largest, prefers_dense, row_norms
from lcpg_model.subproblem.data import Request, Solution, Subproblem
from lcpg_model.subproblem.native.box_qp import minimise_on_box
from lcpg_model.subproblem.native.lagrangian import Lagrangian, Minimum, lagrangian_of
from lcpg_model.subproblem.options import iteration_limit

RIDGES = (1e-12, 1e-7, 1e-2)
# Where the Hessian is known by its products, each move cuts the residual to this share, within so
# many of them, and is solved again at most so often for the limits that it meets.
CG_SHARE, CG_STEPS, CG_ROUNDS = 0.1, 50, 3
# Such moves are damped as Levenberg and Marquardt's are: less after a whole one, else more.
FIRST_CG_DAMPING, CG_DAMPING_FACTOR = 1e-2, 5


@dataclass
class DualPoint:
    multipliers: Array
    minimum: Minimum
    rows: Array  # the dual's gradient


class DualNewton:
    name = "NATIVE"
    most_faces: int | None = None  # that one Newton step may try
    _earlier: Lagrangian | None = None

    def __init__(self, max_iter: int = 200) -> None:
        self.max_iter = iteration_limit(self.name, max_iter)

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        with np.errstate(all="ignore"):
            try:
                return self._ascend(problem, request)
            except (np.linalg.LinAlgError, RuntimeError):  # SuperLU raises the second
                return None

    def lagrangian_of(self, problem: Subproblem) -> Lagrangian:
        self._earlier = lagrangian_of(problem, self._earlier)
        return self._earlier

    def _ascend(self, problem: Subproblem, request: Request) -> Solution | None:
        rows = problem.jacobian
        if sp.issparse(rows) and not problem.is_curved and prefers_dense(rows.nnz, rows.shape):
            problem = replace(problem, jacobian=rows.toarray(), local=False)
        lagrangian = self.lagrangian_of(problem)
        lowest, highest = problem.multiplier_lower, problem.multiplier_upper
        at = _dual_point(lagrangian, np.clip(request.multipliers, lowest, highest))
        norms = row_norms(lagrangian.jacobian(at.minimum))
        center_size = max(1.0, largest(problem.center))
        converged, usable, iteration = not problem.values.size, True, 0
        damping = FIRST_CG_DAMPING
        while not converged:
            unmet = np.abs(_projected(problem, at))
            sizes = np.abs(problem.values) + norms * np.linalg.norm(at.minimum.step)
            tolerance = np.maximum(1e-12 * sizes, _share(request.accuracy, at.multipliers))
            if request.bend_error:
                bends = problem.curvature * problem.squared_lengths(at.minimum.step) / 2
                tolerance += request.bend_error * bends
            tolerance += lagrangian.rounding * norms * center_size
            # No excuse covers more than this: multipliers that run off excuse any residual.
            usable = bool((unmet <= tolerance + 1e-8 * sizes + 1e-14 * norms * center_size).all())
            converged = bool((unmet <= tolerance).all())
            if converged or iteration == self.max_iter or request.is_overdue:
                break
            iteration += 1
            hessian = lagrangian.dual_hessian(at.minimum)
            own = norms**2 / lagrangian.typical_curvature
            if isinstance(hessian, np.ndarray):
                # A row's value cannot be steered more finely than its multiplier is rounded.
                tolerance += 4e-16 * (np.abs(hessian) @ np.abs(at.multipliers))
                own = np.maximum(hessian.diagonal(), own)
            if (unmet <= tolerance).all():
                converged = usable
                break
            own = np.where(own > 0, own, own.max() or 1.0)
            room, after = (lowest - at.multipliers, highest - at.multipliers), None
            close = bool((unmet <= 1e4 * tolerance).all())
            # With more rows than free variables the Hessian is singular, and needs more of a ridge.
            for ridge in RIDGES[: 1 if close else None]:
                if isinstance(hessian, np.ndarray):
                    hessian.flat[:: own.size + 1] += ridge * own
                    move, _ = minimise_on_box(
                        hessian, -at.rows, *room, np.zeros(own.size), most_faces=self.most_faces
                    )
                else:
                    move = _truncated_move(hessian, own, max(ridge**0.5, damping), at.rows, room)
                if (after := _search(lagrangian, at, move)) is not None:
                    break
            if after is None or (close and largest(_projected(problem, after)) > unmet.max() / 2):
                converged = close and usable
                break
            is_whole = largest(after.multipliers - at.multipliers) > 0.99 * largest(move)
            at, damping = (
                after,
                damping / CG_DAMPING_FACTOR if is_whole else min(damping * CG_DAMPING_FACTOR, 1),
            )
        step = at.minimum.step
        if not np.isfinite(step.sum() + at.multipliers.sum()):
            return None
        unmet = np.abs(_projected(problem, at))
        if not usable and (unmet > 1e-6 * sizes)[np.isinf(highest)].any():
            return None
        error = float(np.abs(at.multipliers) @ unmet)
        return Solution(step, at.multipliers, converged, iteration, error)


def _share(accuracy: float, multipliers: Array) -> float:
    """The error in each row that keeps both the rows and the Lagrangian within `accuracy`."""
    return accuracy / max(1.0, float(np.abs(multipliers).sum())) if accuracy else 0.0


def _dual_point(lagrangian: Lagrangian, multipliers: Array) -> DualPoint:
    minimum = lagrangian(multipliers)
    return DualPoint(multipliers, minimum, lagrangian.problem.rows(minimum.step))


def _projected(problem: Subproblem, at: DualPoint) -> Array:
    """The dual's gradient, without the parts that point out of the multipliers' intervals."""
    limit = np.where(at.rows < 0, problem.multiplier_lower, problem.multiplier_upper)
    return np.where(at.multipliers == limit, 0.0, at.rows)


def _truncated_move(
    product: Callable[[Array], Array],
    own: Array,
    ridge: float,
    rows: Array,
    room: tuple[Array, Array],
) -> Array:
    """Multipliers that a gradient step takes to a limit go there, and the rest follow by conjugate
    gradients. Those that then pass a limit are held on it in turn.
    """
    move = np.clip(rows / own, *room)
    free, shape = move == rows / own, (rows.size, rows.size)
    hessian = LinearOperator(
        shape, lambda v: free * product(free * v) + ridge * own * v, dtype=float
    )
    for _ in range(CG_ROUNDS):
        held = move * ~free
        left = free * (rows - product(held))
        found = held + cg(hessian, left, free * move, rtol=CG_SHARE, maxiter=CG_STEPS)[0]
        move = np.clip(found, *room)
        if (move == found).all():
            break
        free &= move == found
    return move


def _search(lagrangian: Lagrangian, start: DualPoint, move: Array) -> DualPoint | None:
    """A point along `move` where the dual's slope has fallen to near zero, or the full step."""
    problem, slope = lagrangian.problem, float(start.rows @ move)
    if not slope > 0:
        return None
    lowest, highest = problem.multiplier_lower, problem.multiplier_upper
    end = np.clip(start.multipliers + move, lowest, highest)
    end = np.where(move == highest - start.multipliers, highest, end)
    end = np.where(move == lowest - start.multipliers, lowest, end)
    at = _dual_point(lagrangian, end)
    near, far, near_slope, far_slope = 0.0, 1.0, slope, float(at.rows @ move)
    if far_slope >= -0.1 * slope:
        return at
    best = None
    for attempt in range(60):
        length = near + (far - near) * near_slope / (near_slope - far_slope)
        if attempt % 2 or not near < length < far:
            # Where the dual is flat the move can be too long by many orders of magnitude.
            length = np.sqrt(near * far) if near else far * 0.1 ** (1 + attempt // 2)
        at = _dual_point(lagrangian, start.multipliers + length * move)
        found = float(at.rows @ move)
        if abs(found) <= 0.1 * slope:
            return at
        if found > 0:
            near, near_slope, best = length, found, at
        else:
            far, far_slope = length, found
    return best
