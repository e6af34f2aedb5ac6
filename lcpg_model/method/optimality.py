"""Judges the points of the main descent against the KKT conditions."""

from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method.certificate import FEASIBILITY, Residuals, residuals
from lcpg_model.method.context import Context
from lcpg_model.method.goal import Goal
from lcpg_model.method.journal import Ending, Iterate
from lcpg_model.method.probes import probe
from lcpg_model.method.runoff import RunOff
from lcpg_model.method.search import Proposal
from lcpg_model.method.stopping import PATIENCE, Judge
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.oracles.rows import Kind

# A tiny objective is taken to be heading for 0 after falling this much, or after this many steps.
VANISHED, FURTHER_STEPS = 1e-6, 20
# Rounding excuses the residuals that a relative change of this share of `tol` in the point makes.
ROUNDING_SHARE = 1e-3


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
        self._greatest_scale = self._bend = 0.0
        self._closest: Candidate | None = None
        self._least_error = self._least_violation = self._merit = np.inf
        self._violation_wait = 0
        self._passed: list[float] = []  # the objective's size at each point that passed
        self._is_relative, self._further_steps = False, FURTHER_STEPS
        self._merit_at_restart = np.inf
        self._trail: list[tuple[float, float]] = []  # objective and multiplier norm

    @property
    def has_passed(self) -> bool:
        return bool(self._passed)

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
        if self._has_run_off.has_levelled_off(point):  # as 1 / x does
            self.unit = max(
                self.unit, min(self._has_run_off.first_objective - point.objective, 1.0)
            )
            self._further_steps = 0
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

    def examine(self, proposal: Proposal | None) -> Ending | None:
        if proposal is None or not self.context.estimator.is_exact:
            return None
        iterate, solution, tol = self.iterate, proposal.solution, self.context.options.tol
        found = residuals(self.model, self.point, self.slopes, proposal.problem, solution, tol)
        iterate.multipliers, iterate.cone_duals = solution.multipliers, solution.cone_duals
        iterate.bound_multipliers = self.model.in_own_units(
            found.bound_multipliers
        )  # they scale as 1 / x
        # With kept terms the residuals rest on the subproblem's own optimality.
        if solution.converged or not (proposal.problem.kept or proposal.problem.cones):
            iterate.stationarity = found.stationarity(self.unit)
            iterate.complementarity = found.complementarity(self.unit)
        self.felt = np.maximum(self.felt, found.forces)
        error = max(iterate.stationarity, iterate.complementarity)
        tight = self.relative_violation <= FEASIBILITY / 10 and iterate.violation <= FEASIBILITY
        passes = iterate.feasible and error <= tol and tight
        converged = passes and self._has_settled(found, proposal)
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

    def _has_settled(self, found: Residuals, proposal: Proposal) -> bool:
        """A tiny objective passes a test against `unit` long before its own digits are right.

        It may as well be on its way to 0, where they never are. Only further steps can tell.
        """
        size = abs(self.point.objective)
        own = max(min(self.unit, 100 * size), 1e-300)
        error = max(found.stationarity(own), found.complementarity(own))
        self._is_relative = error <= self.context.options.tol
        further = len(self._passed)
        self._passed.append(size)
        is_vanishing = further >= self._further_steps or (
            further > 0 and size <= VANISHED * self._passed[0]
        )
        return self._is_relative or is_vanishing or not proposal.is_significant

    @property
    def resolution(self) -> float:
        """By how much another point's objective must be lower for the point to count as better."""
        size, tol = abs(self.point.objective), self.context.options.tol
        error = tol * size if self._is_relative else min(tol * max(size, self.unit), size)
        return 10 * error + 1e-13 * float(self.slopes.magnitudes[0])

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
        if unmet and not (
            self.iterate.feasible
            or proposal.solution.step.any()
            or self.slopes.row_norms[rows].any()
        ):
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
        if max(iterate.stationarity, iterate.complementarity) > tol:
            # Fresh curvature gets another try for as long as the last one gained.
            merit = self.goal.merit(self.point)
            self._restarted &= self._merit_at_restart - merit <= tol * abs(merit)
            self._merit_at_restart = merit
            if super().give_up() is None:
                return None
            if (excused := self._beyond_rounding(closest)) <= tol:
                iterate.stationarity = excused
        self.iterate, self.point, self.slopes = iterate, closest.point, closest.slopes
        passes = max(iterate.stationarity, iterate.complementarity) <= tol
        return self._ending(Ending.CONVERGED if passes else Ending.STALLED)

    def _beyond_rounding(self, at: Candidate) -> float:
        """The stationarity of a steep model, which rounding can keep from the strict test."""
        x, multipliers, size = at.point.x, at.iterate.multipliers, abs(at.point.objective)
        scale: Array | float = max(self.unit, size)
        is_exact_fit = size < 1e-20 * abs(self._has_run_off.first_objective)
        if is_exact_fit or not self._is_singular(at):
            turns = [self._turn(x, at.slopes, multipliers, s * np.abs(x)) for s in (1e-4, -1e-4)]
            scale = np.maximum(scale, ROUNDING_SHARE * np.maximum(*turns) / 1e-4)
        return at.residuals.stationarity(scale)

    def _is_singular(self, at: Candidate) -> bool:
        """Then a gradient that is lost in rounding may still hide a long way down."""
        hessian = self.model.known_hessian(at.point.trace, 1.0, at.iterate.multipliers)
        if not isinstance(hessian, np.ndarray):
            return False
        bent = np.flatnonzero(hessian.diagonal() > 0)
        lengths = np.sqrt(hessian.diagonal()[bent])
        scaled = hessian[np.ix_(bent, bent)] / np.outer(lengths, lengths)
        return not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-14

    def stiffness(self, x: Array, slopes: Slopes, multipliers: Array, reach: float = 1e-2) -> float:
        """The change in the Lagrangian's gradient for a unit relative change in the point."""
        return largest(
            self._turn(x, slopes, multipliers, reach * np.maximum(np.abs(x), 1.0))
        ) / abs(reach)

    def _turn(self, x: Array, slopes: Slopes, multipliers: Array, reach: Array) -> Array:
        """How far each weighted entry of that gradient moves on a random step within `reach`."""
        direction = np.random.default_rng(0).uniform(0.5, 1, x.size)
        direction *= np.random.default_rng(1).choice([-1, 1], x.size) * self._clear_of_edges(x)
        if (found := probe(self.model, x + direction * reach)) is None:
            return np.zeros(x.size)
        moved = found[1]
        # Multipliers that cancel each other can be of any size.
        norms = np.maximum(slopes.row_norms, 1e-2 * moved.row_norms + 1e-300)
        most = 10 * slopes.objective_norm / norms
        change = moved.gradient - slopes.gradient
        change += np.clip(multipliers, -most, most) @ (moved.jacobian - slopes.jacobian)
        return np.abs(change) * np.maximum(np.abs(x), 1.0)

    def is_at_tie(self) -> bool:
        """Whether a linearised kink passes through the point, making its slope a choice."""
        known = self.point.x, self.slopes, self.iterate.multipliers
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
