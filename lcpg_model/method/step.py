"""One iteration's subproblems: propose a step, then correct or shorten it until it is accepted."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, largest
from lcpg_model.method.context import Context
from lcpg_model.method.curvature import ROW_SAFETY, Secant
from lcpg_model.method.curvature_choice import CurvatureChoice
from lcpg_model.method.goal import LEVEL_FLOOR, Goal
from lcpg_model.method.probes import Probes
from lcpg_model.method.search import Accepted, Proposal, Rejected, Search
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.subproblem.data import Request, Solution, Subproblem
from lcpg_model.subproblem.screening import solve_screened

SUFFICIENT_DECREASE = 1e-3
MAX_SHORTENINGS = 30
# An iterate may come this much closer to the edge of a domain in one step.
EDGE_APPROACH = 0.02


class Stepper:
    def __init__(self, context: Context, goal: Goal) -> None:
        self.context, self.model, self.goal = context, goal.model, goal
        self.multipliers = np.zeros(goal.model.kinds.size)
        self._paid = np.zeros(self.multipliers.size)
        self.step_size = 0.0
        self._choice = CurvatureChoice(context, goal)
        self._last_decrease, self._precision = np.inf, LEVEL_FLOOR

    def restart(self, point: Point, slopes: Slopes, least_slope: float = 0.0) -> None:
        """Forget all curvature. At a flat point, `least_slope` stands in for the objective's."""
        slope = max(slopes.objective_norm, 0.1 * least_slope) or 1.0
        self.curvature, self.damping = self._choice.fresh(point, slope, self.multipliers), 1.0

    def probes(self, point: Point, slopes: Slopes) -> Probes:
        weight, check_time = self.goal.objective_weight, self.context.journal.check_time
        return Probes(self.model, point, slopes, weight, self.multipliers, check_time)

    def sharpen(self, steps: int, probes: Probes) -> None:
        if (fuller := self._choice.fuller(steps, probes)) is not None:
            self.curvature, self.damping = fuller, 1.0

    def subproblem(self, iteration: int, point: Point, slopes: Slopes) -> Subproblem:
        goal, model, weight = self.goal, self.model, self.goal.objective_weight
        goal.calibrate(slopes)
        self._iteration, self._row_norms = iteration, slopes.row_norms
        self._levels = goal.levels(iteration, point, slopes, self._precision)
        local = self.curvature.adapts and sp.issparse(slopes.jacobian)
        metric, constants = self.curvature.model(self.multipliers, local)
        lower, upper = model.box
        if model.has_edges:
            lower, upper = (
                tighter(side.limit, side.edge + EDGE_APPROACH * np.nan_to_num(point.x - side.edge))
                for side, tighter in ((model.lower, np.maximum), (model.upper, np.minimum))
            )
        return Subproblem(
            point.x,
            weight * slopes.gradient,
            metric.times(self.damping),
            lower,
            upper,
            point.rows - self._levels,
            slopes.jacobian,
            np.where(model.is_two_sided | model.is_affine, 0.0, constants),
            *goal.intervals(),
            l1=slopes.l1 if weight else None,
            row_l1=slopes.row_l1,
            local=local,
            kept=slopes.kept.for_subproblem(weight, point.rows.size),
            cones=model.cones,
        )

    def propose(self, iteration: int, point: Point, slopes: Slopes) -> Proposal | None:
        goal, problem = self.goal, self.subproblem(iteration, point, slopes)
        for _ in range(4):
            if (solution := self._solve(problem)) is not None:
                break
            self.damping *= 100
            problem = replace(problem, metric=problem.metric.times(100))
        else:
            return None
        if goal.adapts_weights:
            if goal.raise_weights(solution.multipliers, problem.rows(solution.step), slopes):
                problem = goal.repriced(problem)
                solution = self._solve(problem) or solution
            goal.settle_weights(solution.multipliers, problem.values, slopes)
            problem = goal.repriced(problem)
        return self._assess(problem, solution, slopes)

    def _solve(self, problem: Subproblem) -> Solution | None:
        accuracy, bound = 0.0, None
        if self.context.inexact:
            allowed = min(self.goal.increment(self._iteration) / 2, self._last_decrease / 100)
            accuracy, bound = allowed if np.isfinite(allowed) else 0.0, _dual_bound(problem)
        guess = self.step_size or max(1.0, largest(problem.center))
        scale = problem.metric.scale
        if not (scale > 0 and np.isfinite(np.square(scale) + problem.gradient @ problem.gradient)):
            return None
        self.context.subproblems += 1
        # Measured constants carry a safety margin, and part of it can pay for a quicker solve.
        leeway = (ROW_SAFETY - 1) / 5 if self.curvature.adapts else 0.0
        last = self._last_decrease if self.curvature.adapts and self.step_size else 0.0
        # A row that paid its price in full is likely to pay a new price in full.
        warm = np.where(self._paid == 0, self.multipliers, self._paid * problem.multiplier_upper)
        request = Request(warm, accuracy, guess, bound, last, leeway)
        solution = solve_screened(self.context.solver, problem, request, self._row_norms)
        if solution is None or not np.isfinite(solution.step.sum() + solution.multipliers.sum()):
            return None
        if problem.kept and not np.isfinite(
            problem.objective(solution.step) + problem.rows(solution.step).sum()
        ):
            return None  # the step has ended just outside a kept term's domain
        if solution.converged:
            self.multipliers, self._precision = solution.multipliers, solution.precision
            paid = np.abs(self.multipliers) > 0.999 * problem.multiplier_upper
            self._paid = np.sign(self.multipliers) * paid
        return solution

    def _assess(self, problem: Subproblem, solution: Solution, slopes: Slopes) -> Proposal:
        goal, rows = self.goal, problem.rows(solution.step)
        decrease = (
            goal.penalty(problem.values) - goal.penalty(rows) - problem.objective(solution.step)
        )
        prices = np.maximum(np.abs(solution.multipliers), goal.weights)
        size = goal.objective_weight * slopes.magnitudes[0] + prices @ slopes.magnitudes[1:]
        overshoot = prices @ np.where(goal.priced, 0.0, self.model.excess(problem.values))
        return Proposal(
            problem, solution, rows, decrease, 2e-15 * size + solution.error + overshoot
        )

    def advance(
        self, point: Point, slopes: Slopes, proposal: Proposal, ceiling: float, tilt: Array | None
    ) -> tuple[Point, Slopes] | None:
        """The next point, or None. Its merit is lower, or within noise and at most `ceiling`."""
        search = Search(self.goal, point, slopes, self._levels, self._solve)
        problem = proposal.problem
        solution: Solution | None = proposal.solution
        if tilt is not None:
            solution = self._solve(replace(problem, gradient=problem.gradient + tilt))
        for shortenings in range(MAX_SHORTENINGS):
            verdict: Accepted | Rejected = Rejected(0.1)
            if solution is not None:
                if tilt is not None or shortenings:
                    proposal = self._assess(problem, solution, slopes)
                verdict = search(proposal, self._allowed_merit(point, proposal, ceiling))
            if isinstance(verdict, Accepted):
                if (ahead := self.model.linearize(verdict.point)).is_defined:
                    self._last_decrease = max(proposal.decrease, proposal.noise / 100)
                    self.damping = max(1.0, self.damping / (3 if shortenings else 10))
                    self._learn(problem, slopes, verdict, ahead)
                    return verdict.point, ahead
                verdict = Rejected(0.5)
            if shortenings >= 3 and not proposal.is_significant:
                break
            if verdict.errors is not None and (problem.is_curved or shortenings >= 2):
                problem = self._with_measured_constants(problem, proposal, verdict.errors)
            step = proposal.solution.step
            # At a vertex the step ignores the metric until the metric's term rivals the decrease.
            bend = float(step @ (problem.metric @ step))
            factor = (
                float(np.clip(proposal.decrease / bend if bend else 1, 1, 1e6)) / verdict.shrink
            )
            problem = replace(problem, metric=problem.metric.times(factor))
            self.damping *= factor
            self.context.journal.check_time()
            self._last_decrease /= 10
            solution = self._solve(problem)
        return None

    def _allowed_merit(self, point: Point, proposal: Proposal, ceiling: float) -> float:
        if not self.curvature.adapts and self.context.estimator.is_sampling:
            return np.inf  # the paper's stochastic steps are taken untested
        if proposal.is_significant:
            return self.goal.merit(point) - SUFFICIENT_DECREASE * proposal.decrease
        return min(self.goal.merit(point) + proposal.noise, ceiling)

    def _with_measured_constants(
        self, problem: Subproblem, proposal: Proposal, errors: Array
    ) -> Subproblem:
        """Raise the constants of the rows that the step showed to bend more than their model."""
        lengths = problem.squared_lengths(proposal.solution.step)
        raised = self.goal.leveled & ~self.model.is_affine & (lengths > 0)
        raised &= errors > np.maximum(-proposal.rows / 2, 0.0)
        measured = 1.5 * (problem.curvature + 2 * errors / lengths)
        return replace(problem, curvature=np.where(raised, measured, problem.curvature))

    def _learn(
        self, problem: Subproblem, slopes: Slopes, accepted: Accepted, ahead: Slopes
    ) -> None:
        trial, multipliers = accepted.point, accepted.multipliers
        step = trial.x - problem.center
        self.step_size = largest(step) or self.step_size
        if not (self.curvature.adapts and step.any()):
            return
        change = ahead.change_since(slopes, self.goal.objective_weight, multipliers)
        if self.model.has_edges:  # slopes there blow up, and say nothing of the other variables
            box_lower, box_upper = self.model.box
            at_edge = (problem.lower > box_lower) & (trial.x - problem.lower < 1e-6 * -step)
            at_edge |= (problem.upper < box_upper) & (problem.upper - trial.x < 1e-6 * step)
            step, change = np.where(at_edge, 0.0, step), np.where(at_edge, 0.0, change)
        if step @ step > 1e-280 and np.isfinite(change @ change):
            bends = np.zeros(multipliers.size)
            if self.curvature.measures_rows(problem.local):
                lengths = np.maximum(problem.squared_lengths(step), 1e-300)
                turned = ahead.jacobian @ step - slopes.jacobian @ step
                bends = np.where(self.goal.leveled, turned / lengths, 0.0)
            self.curvature.learn(Secant(trial, step, multipliers, change, bends))


def _dual_bound(problem: Subproblem) -> float | None:
    """Proposition 7, with the subproblem's own unconstrained minimum as the lower bound."""
    if not problem.values.size or problem.kept or (problem.values >= 0).any():
        return None
    if (problem.multiplier_lower < 0).any():
        return None
    slope = np.abs(problem.gradient) + (0.0 if problem.l1 is None else problem.l1)
    return float(slope @ slope / (2 * problem.metric.scale) / -problem.values.max())
