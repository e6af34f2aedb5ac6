"""Judges each point of a descent: reports it, and says when and why the descent ends."""

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method.certificate import FEASIBILITY, Residuals, RowScales, residuals
from lcpg_model.method.context import Context
from lcpg_model.method.goal import ApproachGoal, Goal
from lcpg_model.method.journal import Ending, Iterate
from lcpg_model.method.step import Proposal
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.oracles.rows import Kind

# Steps in a row that gain nothing before the curvature is forgotten, and then before giving up.
PATIENCE = 12
FEASIBILITY_STEPS = 300
LAST_PRICE = 1e3
# Growth beyond the start's own scale that is taken for unboundedness.
FAR = 1e13


class Judge:
    """`point`, `slopes` and `iterate` describe the latest point, and at the end the answer."""

    ceiling = np.inf

    def __init__(self, context: Context, goal: Goal) -> None:
        self.context, self.goal, self.model = context, goal, goal.model
        self.scales = RowScales(goal.model)
        self.visits = self._idle = 0
        self._restarted = False

    @property
    def is_idle(self) -> bool:
        return self._idle >= PATIENCE

    def arrive(self, point: Point, slopes: Slopes) -> Ending | None:
        model, exact = (
            self.model,
            self.goal.exact,
        )
        self.point, self.slopes = point, slopes
        self.visits += 1
        excess = np.where(model.is_term, 0.0, model.excess(point.rows))
        inside = not excess[exact].any()
        self.relative_violation = max(
            largest(self.scales.relative(excess, slopes)),
            point.cone_violation / max(1.0, largest(point.x)),
        )
        self.iterate = Iterate(
            point.x,
            point.objective,
            violation=max(largest(excess), point.cone_violation),
            slack=float(np.min(-point.rows[model.kinds == Kind.STRICT], initial=np.inf)),
            feasible=inside and self.relative_violation <= FEASIBILITY,
            inside=inside,
            multipliers=np.zeros(excess.size),
            bound_multipliers=np.zeros(model.size),
            penalised=bool((self.goal.soft & ~exact).any()),
        )
        return None

    def examine(self, proposal: Proposal | None) -> Ending | None:
        raise NotImplementedError

    def give_up(self) -> Ending | None:
        """Called when no step gains. None asks for another try with fresh curvature."""
        if self._restarted:
            return Ending.STALLED
        self._restarted, self._idle = True, 0
        return None


class FeasibilityJudge(Judge):
    def __init__(self, context: Context, goal: Goal, reports: bool) -> None:
        super().__init__(context, goal)
        self._reports, self._least_merit = reports, np.inf

    def arrive(self, point: Point, slopes: Slopes) -> Ending | None:
        super().arrive(point, slopes)
        if self.goal.is_reached(point, slopes):
            return Ending.REACHED
        if self._reports:
            # A point on the boundary is left for one inside, whose objective may be higher.
            journal = self.context.journal
            (journal.note if self.iterate.feasible else journal.report)(self.iterate)
        merit = self.goal.merit(point)
        self._idle = 0 if merit < 0.99 * self._least_merit else self._idle + 1
        self._least_merit = merit if not self._idle else self._least_merit
        return Ending.STALLED if self.visits > FEASIBILITY_STEPS else None

    def examine(self, proposal: Proposal | None) -> Ending | None:
        if proposal is None or not proposal.solution.converged:
            return None
        merit = self.goal.merit(self.point)
        at_rest = proposal.decrease <= 1e-9 * merit or not proposal.is_significant
        return Ending.STALLED if at_rest else None


class ApproachJudge(FeasibilityJudge):
    goal: ApproachGoal

    @property
    def is_idle(self) -> bool:
        return False

    def examine(self, proposal: Proposal | None) -> Ending | None:
        return Ending.STALLED if self.goal.price > LAST_PRICE else None

    def give_up(self) -> Ending | None:
        return None  # the price is still rising


class OptimalityJudge(Judge):
    def __init__(self, context: Context, goal: Goal) -> None:
        super().__init__(context, goal)
        self.felt = np.zeros(goal.model.size)  # the greatest force met on each variable
        self._steepest = 0.0
        self._first: tuple[float, float, float] | None = None
        self._closest: tuple[float, Iterate, Point, Slopes, Residuals] | None = None
        self._least_error = self._least_violation = self._merit = np.inf
        self._violation_wait = 0
        self._trail: list[tuple[float, float]] = []  # objective and multiplier norm

    @property
    def ceiling(self) -> float:  # type: ignore[override]
        return np.inf if self.goal.soft.any() else self.context.journal.ceiling

    @property
    def unit(self) -> float:
        """The objective's scale. It is capped so that a far-off start cannot loosen the test."""
        return min(self._steepest, 1.0) or 1.0

    def arrive(self, point: Point, slopes: Slopes) -> Ending | None:
        if not self.context.estimator.is_exact:
            return None
        size = max(1.0, largest(point.x))
        steepness = slopes.objective_norm
        if self.visits and (distance := largest(point.x - self.point.x)):
            steepness = max(steepness, largest(slopes.gradient - self.slopes.gradient) / distance)
        self._steepest = max(self._steepest, steepness * size)
        if not self.visits and self._steepest < 1e-3:  # the start may be too flat to show the scale
            self._steepest = max(
                self._steepest, self._stiffness(point.x, slopes, np.zeros(point.rows.size))
            )
        super().arrive(point, slopes)
        self.context.journal.note(self.iterate)
        if self._first is None or not self._first[1]:
            self._first = (size, slopes.objective_norm, point.objective)
        first_size, first_slope, first_objective = self._first
        fallen = first_objective - point.objective
        far = size > FAR * first_size or slopes.objective_norm > FAR**3 * max(first_slope, 1.0)
        if far or fallen > FAR**2 * max(abs(first_objective), first_slope * first_size, 1.0):
            return Ending.UNBOUNDED if self.iterate.feasible else Ending.NOT_FEASIBLE
        return None

    def examine(self, proposal: Proposal | None) -> Ending | None:
        if proposal is None or not self.context.estimator.is_exact:
            return None
        iterate, solution, tol = self.iterate, proposal.solution, self.context.options.tol
        found = residuals(self.model, self.point, self.slopes, proposal.problem, solution, tol)
        trusted = solution.converged or not (proposal.problem.kept or proposal.problem.cones)
        iterate.multipliers, iterate.cone_duals = solution.multipliers, solution.cone_duals
        iterate.bound_multipliers = found.bound_multipliers
        if trusted:
            self._score(iterate, found, self.unit)
        self.felt = np.maximum(self.felt, found.forces)
        error = max(iterate.stationarity, iterate.complementarity)
        tight = self.relative_violation <= FEASIBILITY / 10 and iterate.violation <= FEASIBILITY
        converged = iterate.feasible and error <= tol and tight
        if iterate.feasible:
            own = self.model.kinds != Kind.DOMAIN
            self._trail.append((iterate.objective, largest(solution.multipliers[own])))
            if proposal.is_significant or self._closest is None or error <= self._closest[0]:
                self._closest = (error, iterate, self.point, self.slopes, found)
        if converged or proposal.is_significant or not self.context.journal.history:
            self.context.journal.report(iterate, final=converged)
        if converged:
            return self._ending(Ending.CONVERGED)

        merit = self.goal.merit(self.point)
        gained = proposal.is_significant and abs(self._merit - merit) > 10 * proposal.noise
        error = max(error, self.relative_violation)
        gained |= self.context.estimator.is_sampling
        self._idle = 0 if gained or error < 0.9 * self._least_error else self._idle + 1
        self._least_error = error if gained else min(error, self._least_error)
        self._merit = merit
        return self._watch_violation(proposal)

    def _watch_violation(self, proposal: Proposal) -> Ending | None:
        """Ends a descent whose penalties, however high, no longer bring it nearer to feasibility."""
        problem, multipliers = proposal.problem, proposal.solution.multipliers
        at_limit = (
            self.goal.soft & (np.abs(multipliers) >= 0.999 * problem.multiplier_upper)
        ).any()
        if (
            self.iterate.feasible
            or not at_limit
            or self.iterate.violation < 0.9 * self._least_violation
        ):
            self._least_violation, self._violation_wait = self.iterate.violation, 0
        self._violation_wait += 1
        return Ending.NOT_FEASIBLE if self._violation_wait > 3 * PATIENCE else None

    def give_up(self) -> Ending | None:
        if self._closest is None:
            return super().give_up() and Ending.NOT_FEASIBLE
        error, iterate, point, slopes, found = self._closest
        # Rounding can keep a steep model from the strict test; its own stiffness sets a fair one.
        unit = max(self.unit, self._stiffness(iterate.x, slopes, iterate.multipliers))
        passes = np.isfinite(error) and found.error(unit) <= self.context.options.tol
        if passes:
            self._score(iterate, found, unit)
        elif super().give_up() is None:
            return None
        self.iterate, self.point, self.slopes = iterate, point, slopes
        return self._ending(Ending.CONVERGED if passes else Ending.STALLED)

    def _score(self, iterate: Iterate, found: Residuals, unit: float) -> None:
        iterate.stationarity = found.stationarity(unit)
        iterate.complementarity = found.complementarity(unit)

    def _stiffness(self, x: Array, slopes: Slopes, multipliers: Array) -> float:
        """The change in the Lagrangian's gradient for a unit relative change in the point."""
        sizes, reach = np.maximum(np.abs(x), 1.0), 1e-2
        direction = np.random.default_rng(0).choice([-reach, reach], sizes.size) * sizes
        nearby = self.model.evaluate(np.clip(x + direction, *self.model.box))
        if not nearby.is_defined or not (moved := self.model.linearize(nearby)).is_defined:
            return 0.0
        change = moved.gradient - slopes.gradient + multipliers @ (moved.jacobian - slopes.jacobian)
        return largest(change * sizes) / reach

    def _ending(self, ending: Ending) -> Ending:
        """Multipliers that still grow once the objective has settled mean that MFCQ fails."""
        objective, norm = self._trail[-1]
        scale = max(abs(objective), self.unit)
        settled = [n for value, n in self._trail if abs(value - objective) <= 1e-2 * scale and n]
        growing = len(settled) > 4 and bool((np.diff(settled[:5]) > 0).all())
        if growing and norm > 100 * settled[0] and norm > 10 * settled[2]:
            return Ending.DIVERGING_MULTIPLIERS
        return ending
