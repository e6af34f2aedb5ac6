"""What the parts of one run share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array
from lcpg_model.method.estimators import Estimator
from lcpg_model.method.goal import geometric_gap, harmonic_gap
from lcpg_model.method.journal import Journal
from lcpg_model.method.units import Units
from lcpg_model.options import Options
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
    rows_bend: bool = False  # a descent was slow until its Hessian counted the rows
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
        options = self.options
        is_default = options.step == "adaptive" and options.levels == "geometric"
        return is_default and options.solver != "CONEX"
