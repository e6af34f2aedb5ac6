"""The NATIVE solver: projected Newton ascent on the dual, which has one variable a row."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, Matrix, dense, largest, prefers_dense, row_norms, scale_columns
from lcpg_model.subproblem.data import Request, Solution, Subproblem
from lcpg_model.subproblem.native.box_qp import minimise_on_box
from lcpg_model.subproblem.native.lagrangian import Lagrangian, Minimum, lagrangian_of
from lcpg_model.subproblem.options import iteration_limit

RIDGES = (1e-12, 1e-7, 1e-2)


@dataclass
class DualPoint:
    multipliers: Array
    minimum: Minimum
    rows: Array  # the dual's gradient


class DualNewton:
    name = "NATIVE"
    most_faces: int | None = None  # that one Newton step may try

    def __init__(self, max_iter: int = 200) -> None:
        self.max_iter = iteration_limit(self.name, max_iter)

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        with np.errstate(all="ignore"):
            try:
                return self._ascend(problem, request)
            except (np.linalg.LinAlgError, RuntimeError):  # SuperLU raises the second
                return None

    def _ascend(self, problem: Subproblem, request: Request) -> Solution | None:
        given = problem.jacobian
        if sp.issparse(given) and not problem.is_curved and prefers_dense(given.nnz, given.shape):
            problem = replace(problem, jacobian=given.toarray(), local=False)
        lagrangian = lagrangian_of(problem)
        lowest, highest = problem.multiplier_lower, problem.multiplier_upper
        at = _visit(lagrangian, np.clip(request.multipliers, lowest, highest))
        norms = row_norms(_jacobian(problem, at.minimum.step))
        reach = max(1.0, largest(problem.center))
        converged, usable, iteration = not problem.values.size, True, 0
        while not converged:
            unmet = np.abs(_projected(problem, at))
            sizes = np.abs(problem.values) + norms * np.linalg.norm(at.minimum.step)
            tolerance = np.maximum(1e-12 * sizes, _share(request.accuracy, at.multipliers))
            if request.leeway and problem.is_curved:
                lengths = problem.squared_lengths(at.minimum.step)
                tolerance += request.leeway * problem.curvature * lengths / 2
            # No excuse covers more than this: multipliers that run off excuse any residual.
            usable = bool((unmet <= tolerance + 1e-8 * sizes + 1e-14 * norms * reach).all())
            if (converged := bool((unmet <= tolerance).all())) or iteration == self.max_iter:
                break
            iteration += 1
            hessian = lagrangian.dual_hessian(at.minimum, _jacobian(problem, at.minimum.step))
            # A row's value cannot be steered more finely than its multiplier is rounded.
            tolerance += 4e-16 * (np.abs(hessian) @ np.abs(at.multipliers))
            if (unmet <= tolerance).all():
                converged = usable
                break
            own = np.maximum(hessian.diagonal(), norms**2 / lagrangian.typical_curvature)
            room, after = (lowest - at.multipliers, highest - at.multipliers), None
            close = bool((unmet <= 1e4 * tolerance).all())
            # With more rows than free variables the Hessian is singular, and needs more of a ridge.
            for ridge in RIDGES[: 1 if close else None]:
                hessian.flat[:: own.size + 1] += ridge * np.where(own > 0, own, own.max() or 1.0)
                move, _ = minimise_on_box(
                    hessian, -at.rows, *room, np.zeros(own.size), most_faces=self.most_faces
                )
                if (after := _search(lagrangian, at, move)) is not None:
                    break
            if after is None or (close and largest(_projected(problem, after)) > unmet.max() / 2):
                converged = close and usable
                break
            at = after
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


def _visit(lagrangian: Lagrangian, multipliers: Array) -> DualPoint:
    minimum = lagrangian(multipliers)
    return DualPoint(multipliers, minimum, lagrangian.problem.rows(minimum.step))


def _projected(problem: Subproblem, at: DualPoint) -> Array:
    """The dual's gradient, without the parts that point out of the multipliers' intervals."""
    limit = np.where(at.rows < 0, problem.multiplier_lower, problem.multiplier_upper)
    return np.where(at.multipliers == limit, 0.0, at.rows)


def _jacobian(problem: Subproblem, step: Array) -> Matrix:
    jacobian = problem.smooth_jacobian(step)
    if problem.row_l1 is None:
        return jacobian
    signs = np.sign(problem.center + step)
    if sp.issparse(jacobian):
        return jacobian + scale_columns(problem.row_l1, signs)
    return jacobian + dense(problem.row_l1) * signs


def _search(lagrangian: Lagrangian, start: DualPoint, move: Array) -> DualPoint | None:
    """A point along `move` where the dual's slope has fallen to near zero, or the full step."""
    problem, slope = lagrangian.problem, float(start.rows @ move)
    if not slope > 0:
        return None
    lowest, highest = problem.multiplier_lower, problem.multiplier_upper
    end = np.clip(start.multipliers + move, lowest, highest)
    end = np.where(move == highest - start.multipliers, highest, end)
    end = np.where(move == lowest - start.multipliers, lowest, end)
    at = _visit(lagrangian, end)
    near, far, near_slope, far_slope = 0.0, 1.0, slope, float(at.rows @ move)
    if far_slope >= -0.1 * slope:
        return at
    best = None
    for attempt in range(60):
        length = near + (far - near) * near_slope / (near_slope - far_slope)
        if attempt % 2 or not near < length < far:
            # Where the dual is flat the move can be too long by many orders of magnitude.
            length = np.sqrt(near * far) if near else far * 0.1 ** (1 + attempt // 2)
        at = _visit(lagrangian, start.multipliers + length * move)
        found = float(at.rows @ move)
        if abs(found) <= 0.1 * slope:
            return at
        if found > 0:
            near, near_slope, best = length, found, at
        else:
            far, far_slope = length, found
    return best
