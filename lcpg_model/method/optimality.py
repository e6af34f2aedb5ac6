"""Judges the points of the main descent against the KKT conditions."""

from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method.certificate import FEASIBILITY, Residuals, residuals
from lcpg_model.method.context import Context
from lcpg_model.method.goal import Goal
from lcpg_model.method.journal import Ending, Iterate
from lcpg_model.method.search import Proposal
from lcpg_model.method.stopping import PATIENCE, Judge
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.oracles.rows import Kind

# Growth beyond the start's own scale that is taken for unboundedness.
FAR = 1e13


@dataclass
class Candidate:
    error: float
    iterate: Iterate
    point: Point
    slopes: Slopes
    residuals: Residuals


class OptimalityJudge(Judge):
    def __init__(self, context: Context, goal: Goal) -> None:
        super().__init__(context, goal)
        self.felt = np.zeros(goal.model.size)  # the greatest force met on each variable
        self._greatest_scale = self._bend = 0.0
        self._first: tuple[float, float, float] | None = None
        self._closest: Candidate | None = None
        self._least_error = self._least_violation = self._merit = np.inf
        self._violation_wait = 0
        self._trail: list[tuple[float, float]] = []  # objective and multiplier norm

    @property
    def ceiling(self) -> float:
        return np.inf if self.goal.soft.any() else self.context.journal.ceiling

    def arrive(self, point: Point, slopes: Slopes) -> Ending | None:
        if not self.context.estimator.is_exact:
            return None
        self._measure_unit(point, slopes)
        super().arrive(point, slopes)
        self.context.journal.note(self.iterate)
        if not self._has_run_off(point, slopes):
            return None
        return Ending.UNBOUNDED if self.iterate.feasible else Ending.ESCAPED

    def _measure_unit(self, point: Point, slopes: Slopes) -> None:
        """Local, so that neither the objective's units nor a steep start changes the test."""
        size, clear = max(1.0, largest(point.x)), self._clear_of_edges(point.x)
        if self.visits and (distance := largest(point.x - self.point.x)):
            self._bend = largest((slopes.gradient - self.slopes.gradient)[clear]) / distance
        slope = slopes.objective_norm if clear.all() else largest(slopes.gradient[clear])
        scale = max(slope, self._bend * size) * size
        if not self.visits and scale < 1e-3:  # the start may be too flat to show the scale
            scale = max(scale, self.stiffness(point.x, slopes, np.zeros(point.rows.size)))
        self._greatest_scale = min(max(self._greatest_scale, scale), 1.0)
        # The floor ends a descent whose slope and curvature fade together, as on x**4.
        self.unit = min(max(scale, 1e-6 * self._greatest_scale), 1.0) or 1.0

    def _clear_of_edges(self, x: Array) -> Array:
        """Near the edge of a domain a slope blows up, and says nothing of the objective's scale."""
        return np.minimum(x - self.model.lower.edge, self.model.upper.edge - x) > 1e-4

    def _has_run_off(self, point: Point, slopes: Slopes) -> bool:
        unbounded_side = np.isinf(np.where(point.x > 0, self.model.box[1], self.model.box[0]))
        size = max(1.0, largest(point.x[unbounded_side]))
        if self._first is None or not self._first[1]:
            self._first = (size, slopes.objective_norm, point.objective)
        first_size, first_slope, first_objective = self._first
        usual = max(abs(first_objective), first_slope * first_size, 1.0)
        fall = (first_objective - point.objective) / usual
        steepening = slopes.objective_norm / max(first_slope, 1.0)
        at_pole = steepening > FAR**3 or (steepening > FAR and fall > 1e9)
        return size > FAR * first_size or fall > FAR**2 or at_pole

    def examine(self, proposal: Proposal | None) -> Ending | None:
        if proposal is None or not self.context.estimator.is_exact:
            return None
        iterate, solution, tol = self.iterate, proposal.solution, self.context.options.tol
        found = residuals(self.model, self.point, self.slopes, proposal.problem, solution, tol)
        iterate.multipliers, iterate.cone_duals = solution.multipliers, solution.cone_duals
        iterate.bound_multipliers = found.bound_multipliers
        # With kept terms the residuals rest on the subproblem's own optimality.
        if solution.converged or not (proposal.problem.kept or proposal.problem.cones):
            iterate.stationarity = found.stationarity(self.unit)
            iterate.complementarity = found.complementarity(self.unit)
        self.felt = np.maximum(self.felt, found.forces)
        error = max(iterate.stationarity, iterate.complementarity)
        tight = self.relative_violation <= FEASIBILITY / 10 and iterate.violation <= FEASIBILITY
        converged = iterate.feasible and error <= tol and tight
        if iterate.feasible:
            own = self.model.kinds != Kind.DOMAIN
            self._trail.append((iterate.objective, largest(solution.multipliers[own])))
            if proposal.is_significant or self._closest is None or error <= self._closest.error:
                self._closest = Candidate(error, iterate, self.point, self.slopes, found)
        if converged or proposal.is_significant or not self.context.journal.history:
            self.context.journal.report(iterate, final=converged)
        if converged:
            return self._ending(Ending.CONVERGED)
        self._watch_progress(proposal, max(error, self.relative_violation))
        return self._watch_violation(proposal)

    def _watch_progress(self, proposal: Proposal, error: float) -> None:
        merit = self.goal.merit(self.point)
        gained = proposal.is_significant and abs(self._merit - merit) > 10 * proposal.noise
        gained |= self.context.estimator.is_sampling
        self._idle = 0 if gained or error < 0.9 * self._least_error else self._idle + 1
        self._least_error = error if gained else min(error, self._least_error)
        self._merit = merit

    def _watch_violation(self, proposal: Proposal) -> Ending | None:
        """Ends a descent whose penalties, however high, no longer reduce the violation."""
        unmet = self.goal.unmet(proposal.solution.multipliers, proposal.rows, self.slopes).any()
        violation = self.iterate.violation
        if self.iterate.feasible or not unmet or violation < 0.9 * self._least_violation:
            self._least_violation, self._violation_wait = violation, 0
        self._violation_wait += 1
        return Ending.NOT_FEASIBLE if self._violation_wait > 2 * PATIENCE else None

    def give_up(self) -> Ending | None:
        if (closest := self._closest) is None:
            return super().give_up() and Ending.NOT_FEASIBLE
        # Rounding can keep a steep model from the strict test; its own stiffness sets a fair one.
        iterate, tol = closest.iterate, self.context.options.tol
        stiffness = self.stiffness(iterate.x, closest.slopes, iterate.multipliers)
        stationarity = closest.residuals.stationarity(max(self.unit, stiffness))
        passes = iterate.complementarity <= tol and stationarity <= tol
        if passes:
            iterate.stationarity = stationarity
        elif super().give_up() is None:
            return None
        self.iterate, self.point, self.slopes = iterate, closest.point, closest.slopes
        return self._ending(Ending.CONVERGED if passes else Ending.STALLED)

    def stiffness(self, x: Array, slopes: Slopes, multipliers: Array, reach: float = 1e-2) -> float:
        """The change in the Lagrangian's gradient for a unit relative change in the point."""
        sizes, clear = np.maximum(np.abs(x), 1.0), self._clear_of_edges(x)
        direction = np.random.default_rng(0).uniform(0.5, 1, sizes.size)
        direction *= np.random.default_rng(1).choice([-reach, reach], sizes.size) * sizes * clear
        nearby = self.model.evaluate(np.clip(x + direction, *self.model.box))
        if not nearby.is_defined or not (moved := self.model.linearize(nearby)).is_defined:
            return 0.0
        # Multipliers that cancel each other can be of any size.
        most = (
            10
            * slopes.objective_norm
            / np.maximum(slopes.row_norms, 1e-2 * moved.row_norms + 1e-300)
        )
        change = moved.gradient - slopes.gradient
        change += np.clip(multipliers, -most, most) @ (moved.jacobian - slopes.jacobian)
        return largest(change * sizes) / abs(reach)

    def is_at_tie(self) -> bool:
        """Whether a linearised kink passes through the point, making its slope a choice."""
        known = self.iterate.x, self.slopes, self.iterate.multipliers
        close = max(self.stiffness(*known, reach) for reach in (1e-5, -1e-5))
        return close > 30 * self.stiffness(*known)

    def _ending(self, ending: Ending) -> Ending:
        """Multipliers that still grow once the objective has settled mean that MFCQ fails."""
        objective, norm = self._trail[-1]
        scale = max(abs(objective), self.unit)
        settled = [n for value, n in self._trail if abs(value - objective) <= 1e-2 * scale and n]
        growing = len(settled) > 4 and bool((np.diff(settled[:5]) > 0).all())
        if growing and norm > 100 * settled[0] and norm > 10 * settled[2]:
            return Ending.DIVERGING_MULTIPLIERS
        return ending
