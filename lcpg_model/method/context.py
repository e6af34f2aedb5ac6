"""What the parts of one run share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, Matrix
from lcpg_model.method import curvature
from lcpg_model.method.estimators import Estimator
from lcpg_model.method.goal import ApproachGoal, Goal, geometric_gap, harmonic_gap
from lcpg_model.method.journal import Journal
from lcpg_model.method.units import Units
from lcpg_model.options import Options
from lcpg_model.oracles.hessian import SMALL_SIZE, KnownHessian
from lcpg_model.oracles.model import Point
from lcpg_model.subproblem.choice import OWN_SOLVERS
from lcpg_model.subproblem.data import Solver

LEVEL_RATE = 0.1


@dataclass
class Context:
    options: Options
    solver: Solver
    journal: Journal
    rng: np.random.Generator
    estimator: Estimator
    constants: Array | None = None  # the objective's and each row's, for step="fixed"
    subproblems: int = 0
    units: Units | None = None  # set while a change of units can be followed up

    @property
    def is_conic(self) -> bool:
        return self.options.solver not in (None, *OWN_SOLVERS)

    @property
    def inexact(self) -> bool:
        return self.options.inexact or self.options.solver == "CONEX"

    @property
    def gap_left(self) -> Callable[[int], float]:
        if self.options.levels == "harmonic":
            return harmonic_gap
        if self.options.strong_convexity and self.constants is not None:
            smooth, strong = self.constants[0], self.options.strong_convexity
            return geometric_gap((smooth - strong) / (2 * smooth - strong))  # Theorem 12, a = 1/2
        return geometric_gap(LEVEL_RATE)

    @property
    def adapts(self) -> bool:
        """Whether a slow descent may be given other units and a fuller Hessian."""
        return self.options.step == "adaptive" and self.options.solver != "CONEX"

    def curvature(
        self, goal: Goal, point: Point, slope: float, multipliers: Array, known: KnownHessian
    ) -> curvature.Curvature:
        """The richest model of curvature that the size and the solver can afford."""
        model = goal.model
        optimising, rows = bool(goal.objective_weight), model.kinds.size
        length = max(1.0, float(np.linalg.norm(point.x)))
        scale = (slope if optimising else 0.1) / length
        if optimising and self.constants is not None:
            return curvature.Curvature(self.constants[0] or scale, self.constants[1:])
        if self.options.solver == "CONEX":
            return curvature.Diagonal(scale, np.zeros(rows))

        def known_at(point: Point, multipliers: Array) -> Matrix | None:
            # NATIVE takes a sparse Hessian only while no bound or l1 term is in play.
            if self.options.solver == "NATIVE" and model.size > SMALL_SIZE:
                return None
            return known(point.trace, goal.objective_weight, multipliers)

        if model.size <= SMALL_SIZE:
            sizes = np.maximum(np.abs(point.x) * optimising, 1.0)
            return curvature.DenseQuasiNewton(scale, rows, sizes, known_at(point, multipliers))
        return curvature.LimitedQuasiNewton(
            scale,
            known_at,
            point,
            multipliers,
            # While the prices change at every step, so does the Lagrangian.
            remembers=not isinstance(goal, ApproachGoal),
            conic=bool(self.is_conic or model.cones or model.sides.kept),
        )
