"""What the parts of one run share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.method.journal import Journal
from lcpg_model.method.proximal.levels import gap_schedule
from lcpg_model.model.gauss_newton import SMALL_SIZE
from lcpg_model.model.model import Model
from lcpg_model.options import Options
from lcpg_model.stochastic.estimators import Estimator
from lcpg_model.subproblem.choice import OWN_SOLVERS
from lcpg_model.subproblem.data import Solver


@dataclass(frozen=True)
class Context:
    model: Model
    options: Options
    solver: Solver
    journal: Journal
    rng: np.random.Generator
    estimator: Estimator
    constants: Array | None = None  # the objective's and each row's, for step="fixed"

    @property
    def is_conic(self) -> bool:
        return self.options.solver not in (None, *OWN_SOLVERS)

    def proximal_counts(self, model: Model) -> Array | None:
        """`model.spectral_counts`, unless a conic solver with a full metric is the better way."""
        solver = self.options.solver
        is_native = solver == "NATIVE" or (solver is None and model.size > SMALL_SIZE)
        return model.spectral_counts if is_native else None

    @property
    def inexact(self) -> bool:
        return self.options.inexact or self.options.solver == "CONEX"

    @property
    def gap_left(self) -> Callable[[int], float]:
        return gap_schedule(self.options, self.constants)
