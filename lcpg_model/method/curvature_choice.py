"""Which model of curvature a descent starts with, and which it turns to if it proves slow."""

import numpy as np

from lcpg_model.arrays import Array, Matrix
from lcpg_model.method.context import Context
from lcpg_model.method.curvature import Curvature, DenseQuasiNewton, Diagonal, LimitedQuasiNewton
from lcpg_model.method.goal import ApproachGoal, Goal
from lcpg_model.method.probes import Probes
from lcpg_model.oracles.hessian import SMALL_SIZE
from lcpg_model.oracles.model import Point
from lcpg_model.subproblem.choice import FEW_ROWS

# The most variables for a dense metric. Many rows or cones need an interior point
# method, which factorises it a dozen times a subproblem.
LARGEST_DENSE, LARGEST_DENSE_WITH_ROWS = 1000, 300
# A Hessian costs a gradient a variable, and a step costs about as much as this many gradients.
GRADIENTS_A_STEP = 4


class CurvatureChoice:
    def __init__(self, context: Context, goal: Goal) -> None:
        self.context, self.goal, self.model = context, goal, goal.model
        self._with_rows = goal.model.hessian_with_rows() if context.rows_bend else None

    def fresh(self, point: Point, slope: float, multipliers: Array) -> Curvature:
        """The richest that the size and the solver can afford at every step."""
        context, model = self.context, self.model
        optimising, rows = bool(self.goal.objective_weight), model.kinds.size
        length = max(1.0, float(np.linalg.norm(point.x)))
        scale = (slope if optimising else 0.1) / length
        if optimising and context.constants is not None:
            return Curvature(context.constants[0] or scale, context.constants[1:])
        if context.options.solver == "CONEX":
            return Diagonal(scale, np.zeros(rows))
        if model.size <= SMALL_SIZE:
            sizes = np.maximum(np.abs(point.x) * optimising, 1.0)
            return DenseQuasiNewton.guessed(scale, rows, sizes, self._known(point, multipliers))
        return LimitedQuasiNewton(
            scale,
            self._known,
            point,
            multipliers,
            # While the prices change at every step, so does the Lagrangian.
            remembers=not isinstance(self.goal, ApproachGoal),
            conic=bool(context.is_conic or model.cones or model.sides.kept),
        )

    def fuller(self, steps: int, probes: Probes) -> Curvature | None:
        """A dearer one, if `steps` slow ones have cost as much as it will."""
        model, point, multipliers = self.model, probes.point, probes.multipliers
        adds_rows = model.size > SMALL_SIZE and self._with_rows is None and multipliers.any()
        if adds_rows:
            self._with_rows = model.hessian_with_rows()
        is_sparse = model.size > SMALL_SIZE and self._known(point, multipliers) is not None
        is_plain = multipliers.size <= FEW_ROWS and not model.cones
        most = LARGEST_DENSE if is_plain else LARGEST_DENSE_WITH_ROWS
        affords_dense = model.has_whole_gradient and model.size <= min(
            GRADIENTS_A_STEP * steps, most
        )
        is_complete = is_sparse and model.known_hessian.sees_all
        if affords_dense and not is_complete and (hessian := probes.hessian()) is not None:
            return DenseQuasiNewton(hessian, multipliers.size, np.maximum(np.abs(point.x), 1.0))
        if not (adds_rows and is_sparse):
            return None
        self.context.rows_bend = True
        return self.fresh(point, probes.slopes.objective_norm or 1.0, multipliers)

    def _known(self, point: Point, multipliers: Array) -> Matrix | None:
        # NATIVE takes a sparse Hessian only while no bound or l1 term is in play.
        if self.context.options.solver == "NATIVE" and self.model.size > SMALL_SIZE:
            return None
        weight = self.goal.objective_weight
        if self._with_rows is not None:
            return self._with_rows(point.trace, weight, multipliers)
        return self.model.known_hessian(point.trace, weight, multipliers) if weight else None
