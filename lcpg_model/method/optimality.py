"""Judges the points of the main descent against the KKT conditions."""

from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method.certificate import FEASIBILITY, Residuals, residuals
from lcpg_model.method.context import Context
from lcpg_model.method.goal import Goal
from lcpg_model.method.journal import Ending, Iterate
from lcpg_model.method.objective_scale import ObjectiveScale
from lcpg_model.method.runoff import RunOff
from lcpg_model.method.search import Proposal
from lcpg_model.method.stiffness import Stiffness
from lcpg_model.method.stopping import PATIENCE, Judge
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.oracles.rows import Kind

# Rounding excuses the residuals that a relative change of this share of `tol` in the point makes.
ROUNDING_SHARE = 1e-3
# A stall within this multiple of `tol` passes if a change of `tol` in the point would cover it.
NEAR_MISS = 100


@dataclass
class Candidate:
    error: float
    iterate: Iterate
    point: Point
    slopes: Slopes
    residuals: Residuals


class OptimalityJudge(Judge):
    def __init__(self, context: Context, goal: Goal, has_run_off: RunOff) -> None:
        super().__init__(context, goal)
        self._has_run_off = has_run_off
        self.felt = np.zeros(goal.model.size)  # the greatest force met on each variable
        self.scale = ObjectiveScale(goal.model, context.options.tol)
        self._closest: Candidate | None = None
        self._least_error = self._least_violation = self._merit = np.inf
        self._violation_wait = 0
        self._merit_at_restart = np.inf
        self._trail: list[tuple[float, float]] = []  # objective and multiplier norm

    @property
    def has_passed(self) -> bool:
        return bool(self.scale.passed)

    @property
    def unit(self) -> float:
        return self.scale.unit

    @property
    def ceiling(self) -> float:
        return np.inf if self.goal.soft.any() else self.context.journal.ceiling

    def arrive(self, point: Point, slopes: Slopes) -> Ending | None:
        if not self.context.estimator.is_exact:
            return None
        self.scale.measure(point, slopes)
        super().arrive(point, slopes)
        self.context.journal.note(self.iterate)
        if not self._has_run_off(point, slopes):
            return None
        if self._has_run_off.has_levelled_off(point):
            self.scale.level_off(self._has_run_off.first_objective - point.objective)
            return None
        return Ending.UNBOUNDED if self.iterate.feasible else Ending.ESCAPED

    def examine(self, proposal: Proposal | None) -> Ending | None:
        if proposal is None or not self.context.estimator.is_exact:
            return None
        iterate, solution, tol = self.iterate, proposal.solution, self.context.options.tol
        found = residuals(self.model, self.point, self.slopes, proposal.problem, solution, tol)
        iterate.multipliers, iterate.cone_duals = solution.multipliers, solution.cone_duals
        # A multiplier scales inversely to its variable.
        iterate.bound_multipliers = self.model.in_own_units(found.bound_multipliers)
        # With kept terms the residuals rest on the subproblem's own optimality.
        if solution.converged or not (proposal.problem.kept or proposal.problem.cones):
            iterate.stationarity = found.stationarity(self.unit)
            iterate.complementarity = found.complementarity(self.unit)
        self.felt = np.maximum(self.felt, found.forces)
        error = max(iterate.stationarity, iterate.complementarity)
        tight = self.relative_violation <= FEASIBILITY / 10 and iterate.violation <= FEASIBILITY
        passes = iterate.feasible and error <= tol and tight
        converged = passes and (
            self.scale.has_settled(self.point, found) or not proposal.is_significant
        )
        if iterate.feasible:
            own = self.model.kinds != Kind.DOMAIN
            self._trail.append((iterate.objective, largest(solution.multipliers[own])))
            is_closest = self._closest is None or error <= self._closest.error
            if converged or proposal.is_significant or is_closest:
                self._closest = Candidate(error, iterate, self.point, self.slopes, found)
        if converged or proposal.is_significant or not self.context.journal.history:
            self.context.journal.report(iterate, final=converged)
        if converged:
            return self._ending(Ending.CONVERGED)
        self._watch_progress(proposal, max(error, self.relative_violation))
        return self._watch_violation(proposal)

    def untouched(self) -> list[tuple[int, float]]:
        """A few variables whose slope the descent hardly reduced, with that slope."""
        if self._closest is None or self._closest.iterate is not self.iterate:
            return []
        found, x = self._closest.residuals, self.point.x
        left = np.abs(found.unbalanced)
        is_noise = left < 1e-12 * max(self.unit, found.usual)
        suspects = np.flatnonzero((left > self.felt / 100) & (np.abs(x) <= 1) & ~is_noise)
        return [(i, found.unbalanced[i]) for i in suspects[np.argsort(-left[suspects])[:3]]]

    def _watch_progress(self, proposal: Proposal, error: float) -> None:
        merit = self.goal.merit(self.point)
        gained = proposal.is_significant and abs(self._merit - merit) > 10 * proposal.noise
        gained |= self.context.estimator.is_sampling
        self._idle = 0 if gained or error < 0.9 * self._least_error else self._idle + 1
        self._least_error = error if gained else min(error, self._least_error)
        self._merit = merit

    def _watch_violation(self, proposal: Proposal) -> Ending | None:
        """Ends a descent whose penalties, however high, no longer reduce the violation."""
        rows = self.goal.unmet(proposal.solution.multipliers, proposal.rows, self.slopes)
        unmet = rows.any()
        is_stuck = unmet and not (proposal.solution.step.any() or self.slopes.row_norms[rows].any())
        if is_stuck and not self.iterate.feasible:
            return Ending.NOT_FEASIBLE  # no price moves a row without a slope
        violation = self.iterate.violation
        if self.iterate.feasible or not unmet or violation < 0.9 * self._least_violation:
            self._least_violation, self._violation_wait = violation, 0
        self._violation_wait += 1
        return Ending.NOT_FEASIBLE if self._violation_wait > 2 * PATIENCE else None

    def give_up(self) -> Ending | None:
        if (closest := self._closest) is None:
            return super().give_up() and Ending.NOT_FEASIBLE
        iterate, tol = closest.iterate, self.context.options.tol
        stiffness = Stiffness(self.model, closest.point, closest.slopes, iterate.multipliers)
        if tol < iterate.stationarity <= NEAR_MISS * tol:
            # A conic solver's own error can hide the last digit or two from a stiff model.
            lifted = closest.residuals.stationarity(max(self.unit, stiffness.overall()))
            iterate.stationarity = lifted if lifted <= tol else iterate.stationarity
        if max(iterate.stationarity, iterate.complementarity) > tol:
            # Fresh curvature gets another try for as long as the last one gained.
            merit = self.goal.merit(self.point)
            self._restarted &= self._merit_at_restart - merit <= tol * abs(merit)
            self._merit_at_restart = merit
            if super().give_up() is None:
                return None
            if (excused := self._beyond_rounding(closest, stiffness)) <= tol:
                iterate.stationarity = excused
        self.iterate, self.point, self.slopes = iterate, closest.point, closest.slopes
        passes = max(iterate.stationarity, iterate.complementarity) <= tol
        return self._ending(Ending.CONVERGED if passes else Ending.STALLED)

    def _beyond_rounding(self, at: Candidate, stiffness: Stiffness) -> float:
        """The stationarity of a steep model, which rounding can keep from the strict test."""
        size = abs(at.point.objective)
        scale: Array | float = max(self.unit, size)
        is_exact_fit = size < 1e-20 * abs(self._has_run_off.first_objective)
        if is_exact_fit or not stiffness.is_singular():
            scale = np.maximum(scale, ROUNDING_SHARE * stiffness.by_entry())
        return at.residuals.stationarity(scale)

    def _ending(self, ending: Ending) -> Ending:
        """Multipliers that still grow once the objective has settled mean that MFCQ fails."""
        objective, norm = self._trail[-1]
        scale = max(abs(objective), self.unit)
        settled = [n for value, n in self._trail if abs(value - objective) <= 1e-2 * scale and n]
        growing = len(settled) > 4 and bool((np.diff(settled[:5]) > 0).all())
        if growing and norm > 100 * settled[0] and norm > 10 * settled[2]:
            return Ending.DIVERGING_MULTIPLIERS
        return ending
