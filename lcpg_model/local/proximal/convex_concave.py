"""The step of the convex-concave procedure, for models whose subproblem is a conic solve anyway.

It works on `model/convex_parts.py`, so its subproblem keeps the convex part of the model and
linearises the rest. That surrogate lies above the model, as the paper's for SCAD does after its
equation (8.3). It therefore needs no curvature, and its solution is feasible from any start.
"""

from dataclasses import replace

import numpy as np

from lcpg_model.linalg.arrays import largest
from lcpg_model.local.proximal.fixed import Curvature
from lcpg_model.local.proximal.line_search import Accepted, Trial
from lcpg_model.local.proximal.merit import Merit, is_strictly_inside
from lcpg_model.local.proximal.step import ProximalStep
from lcpg_model.local.request import StepKind
from lcpg_model.local.run import Run
from lcpg_model.local.stopping.certificate import FEASIBILITY, RowScales
from lcpg_model.local.stopping.termination import Visit
from lcpg_model.model.instance import Instance
from lcpg_model.model.penalties import cusps_of_variables
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.subproblem.data import Solution, Subproblem

# The metric is this share of the usual one. It only gives every subproblem a single solution.
METRIC_SHARE = 1e-8
# The levels lie this share of the rows' terms inside the limits, which a conic solver can resolve.
LEVEL_GAP = FEASIBILITY / 10
# An entry of a conic solver's answer may be off by this share of the largest.
SOLVER_ERROR = 1e-9


class ConvexConcaveStep(ProximalStep):
    def __init__(self, run: Run, nlp: Instance, point: Evaluation) -> None:
        merit = Merit(nlp, point, np.zeros(nlp.rows.count, dtype=bool), lambda iteration: 0.0)
        super().__init__(run, merit, run.estimator, StepKind.CONVEX_CONCAVE)
        self._cusps = cusps_of_variables(nlp.model.graph)

    def _first_curvature(self, point: Evaluation, lin: Linearization) -> Curvature:
        slope = lin.objective_norm or 1.0
        return Curvature(METRIC_SHARE * slope / max(1.0, largest(point.x)), 0 * point.rows)

    def subproblem(self, iteration: int, point: Evaluation, lin: Linearization) -> Subproblem:
        # With no metric, even a short step's subproblem is of the size of the whole model.
        self._precision, self.step_size = LEVEL_GAP, largest(point.x)
        return super().subproblem(iteration, point, lin)

    def _solve(self, problem: Subproblem) -> Solution | None:
        """A variable that ends within the solver's error of a cusp is put exactly on it."""
        if (solution := super()._solve(problem)) is None:
            return None
        step = solution.step.copy()
        for variables, cusps in self._cusps:
            moves = cusps - problem.center[variables]
            is_on = np.abs(step[variables] - moves) < SOLVER_ERROR * largest(problem.center + step)
            step[variables[is_on]] = moves[is_on]
        step = np.clip(step, problem.lower - problem.center, problem.upper - problem.center)
        return replace(solution, step=step)

    def advance(
        self, point: Evaluation, lin: Linearization, error: float
    ) -> tuple[Evaluation, Linearization] | None:
        """From outside the feasible set, the subproblem's solution is taken whatever its value."""
        visit = Visit.of(self.nlp, point, lin, RowScales(self.nlp), self.exact)
        if visit.iterate.feasible and is_strictly_inside(point, lin)[self.exact].all():
            return super().advance(point, lin, error)
        if (proposal := self._proposal) is None or self._iteration > 1:
            return None
        return self._entered(point, lin, proposal)

    def _entered(
        self, point: Evaluation, lin: Linearization, proposal: Trial
    ) -> tuple[Evaluation, Linearization] | None:
        trial = self.nlp.evaluate(self.nlp.clip(point.x + proposal.solution.step))
        if not trial.is_defined:
            return None
        return self._take(Accepted(trial, proposal.solution), proposal, lin, was_shortened=False)
