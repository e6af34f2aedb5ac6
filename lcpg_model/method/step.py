"""One iteration's subproblems: propose a step, then correct or shorten it until it is accepted."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, largest
from lcpg_model.method.certificate import FEASIBILITY, RowScales
from lcpg_model.method.context import Context
from lcpg_model.method.curvature import Secant
from lcpg_model.method.goal import LEVEL_FLOOR, Goal
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.subproblem.data import Request, Solution, Subproblem
from lcpg_model.subproblem.screening import solve_screened

SUFFICIENT_DECREASE = 1e-3
MAX_SHORTENINGS, MAX_CORRECTIONS = 30, 4
# An iterate may come this much closer to the edge of a domain in one step.
EDGE_APPROACH = 0.02


@dataclass
class Proposal:
    problem: Subproblem
    solution: Solution
    rows: Array  # the model's rows at the step, less their levels
    decrease: float  # of the merit, by the model without its metric
    noise: float  # what rounding and the solver's error can do to the merit

    @property
    def is_significant(self) -> bool:
        return self.decrease > 10 * self.noise


class Stepper:
    def __init__(self, context: Context, goal: Goal, point: Point, slopes: Slopes) -> None:
        self.context, self.model, self.goal = context, goal.model, goal
        self.multipliers = np.zeros(goal.model.kinds.size)
        self.scales = RowScales(goal.model)
        self.step_size = 0.0
        self._last_decrease, self._precision = np.inf, LEVEL_FLOOR
        self.restart(point, slopes)

    def restart(self, point: Point, slopes: Slopes) -> None:
        self.curvature, self.damping = self.context.curvature(self.goal, point, slopes), 1.0

    def subproblem(self, iteration: int, point: Point, slopes: Slopes) -> Subproblem:
        goal, model, weight = self.goal, self.model, self.goal.objective_weight
        goal.calibrate(point, slopes)
        self._iteration = iteration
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
            *goal.intervals(may_grow=True),
            l1=slopes.l1 if weight else None,
            row_l1=slopes.row_l1,
            local=local,
            kept=slopes.kept.for_subproblem(weight, point.rows.size),
            cones=model.cones,
        )

    def propose(self, iteration: int, point: Point, slopes: Slopes) -> Proposal | None:
        problem = self.subproblem(iteration, point, slopes)
        for _ in range(4):
            if (solution := self._solve(problem)) is not None:
                self.goal.reweigh(solution.multipliers)
                lowest, highest = self.goal.intervals(may_grow=False)
                problem = replace(problem, multiplier_lower=lowest, multiplier_upper=highest)
                return self._assess(problem, solution, slopes)
            self.damping *= 100
            problem = replace(problem, metric=problem.metric.times(100))
        return None

    def _solve(self, problem: Subproblem) -> Solution | None:
        accuracy, bound = 0.0, None
        if self.context.inexact:
            allowed = min(self.goal.increment(self._iteration) / 2, self._last_decrease / 100)
            accuracy, bound = allowed if np.isfinite(allowed) else 0.0, _dual_bound(problem)
        guess = self.step_size or max(1.0, largest(problem.center))
        self.context.journal.check_time()
        self.context.subproblems += 1
        request = Request(self.multipliers, accuracy, guess, bound)
        solution = solve_screened(self.context.solver, problem, request)
        if solution is None or not np.isfinite(solution.step.sum() + solution.multipliers.sum()):
            return None
        if problem.kept and not np.isfinite(
            problem.objective(solution.step) + problem.rows(solution.step).sum()
        ):
            return None  # the step has ended just outside a kept term's domain
        if solution.converged:
            self.multipliers, self._precision = solution.multipliers, solution.precision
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
        problem: Subproblem = proposal.problem
        solution: Solution | None = proposal.solution
        if tilt is not None:
            solution = self._solve(replace(problem, gradient=problem.gradient + tilt))
        for shortenings in range(MAX_SHORTENINGS):
            shrink = 0.1
            if solution is not None:
                proposal = self._assess(problem, solution, slopes)
                trial, proposal, shrink = self._try(point, slopes, proposal, ceiling)
                if trial is not None and (ahead := self.model.linearize(trial)).is_defined:
                    self._learn(point, slopes, trial, ahead, proposal, shortenings)
                    return trial, ahead
                if shortenings >= 3 and not proposal.is_significant:
                    break
                problem = self._with_measured_constants(problem, proposal, shortenings)
            step = proposal.solution.step
            # At a vertex the step ignores the metric until the metric's term rivals the decrease.
            bend = float(step @ (problem.metric @ step))
            factor = float(np.clip(proposal.decrease / bend if bend else 1.0, 1.0, 1e6)) / shrink
            problem = replace(problem, metric=problem.metric.times(factor))
            self.damping *= factor
            self._last_decrease /= 10
            solution = self._solve(problem)
        return None

    def _try(
        self, point: Point, slopes: Slopes, proposal: Proposal, ceiling: float
    ) -> tuple[Point | None, Proposal, float]:
        """Evaluate a step and its second-order corrections. On failure, by how much to shorten."""
        goal, problem, merit = self.goal, proposal.problem, self.goal.merit(point)
        allowed = merit - SUFFICIENT_DECREASE * proposal.decrease
        if not proposal.is_significant:
            allowed = min(merit + proposal.noise, ceiling)
        if not self.curvature.adapts and self.context.estimator.is_sampling:
            allowed = np.inf  # the paper's stochastic steps are taken untested
        tried, worst = proposal, np.inf
        self._errors = None
        for _ in range(MAX_CORRECTIONS + 1):
            step, multipliers = tried.solution.step, tried.solution.multipliers
            trial = self.model.evaluate(np.clip(point.x + step, problem.lower, problem.upper))
            if not trial.is_defined or (
                goal.objective_weight and self.model.crosses_pole(point, trial)
            ):
                return None, proposal, 0.25
            breach = self._breach(point, slopes, trial)
            if breach is None and goal.merit(trial) <= allowed:
                return trial, tried, 0.5
            self._errors = errors = trial.rows - self._levels - tried.rows
            # What the merit would be if a correction made the rows as the model has them.
            hoped = goal.objective_weight * (trial.base - point.base) + multipliers @ (
                trial.rows - self._levels - proposal.rows
            )
            hoped += goal.penalty(proposal.rows) - goal.penalty(problem.values)
            if hoped > allowed - merit:
                reach = proposal.decrease / (2 * (hoped + proposal.decrease))
                return None, proposal, float(np.clip(np.nan_to_num(reach), 0.05, 0.5))
            missed = trial.rows - self._levels - proposal.rows
            mattering = goal.priced | (goal.leveled & (multipliers != 0))
            size = (breach or 0.0) + largest(self.scales.relative(missed * mattering, slopes))
            if not 0 < size < worst / 2:
                break
            worst = size
            # Aim a little further inside, for a small share of the decrease.
            margin = np.where(goal.leveled, np.abs(errors), 0.0)
            cost = float(np.abs(multipliers) @ margin)
            share = min(0.5, 0.2 * max(-hoped, 0.0) / cost) if cost else 0.5
            shift = np.where(goal.linear, 0.0, errors + share * margin)
            # An inexact solve is corrected too, by how far its own rows went past their levels.
            shift += np.where(goal.leveled, 2 * np.maximum(tried.rows, 0.0), 0.0) * (
                tried is proposal
            )
            solution = self._solve(replace(problem, values=problem.values + shift))
            if solution is None or np.linalg.norm(solution.step - step) > np.linalg.norm(step):
                break
            tried = replace(proposal, solution=solution, rows=problem.rows(solution.step))
        return None, proposal, 0.4

    def _breach(self, point: Point, slopes: Slopes, trial: Point) -> float | None:
        """How far the trial is from meeting the hard constraints, or None if it meets them."""
        margin = LEVEL_FLOOR / 50 * (slopes.magnitudes[1:] + np.abs(trial.rows - point.rows))
        over = np.where(self.goal.leveled, trial.rows - np.maximum(point.rows, -margin), 0.0)
        drift = self.scales.relative(self.model.excess(trial.rows), slopes, trial.x)
        limit = np.maximum(
            self.scales.relative(self.model.excess(point.rows), slopes), FEASIBILITY / 10
        )
        cone_limit = max(point.cone_violation, FEASIBILITY / 2 * max(1.0, largest(point.x)))
        if (over > 0).any():
            return float(self.scales.relative(np.maximum(over, 0.0), slopes).max())
        if (self.goal.linear & (drift > limit)).any() or not trial.cone_violation <= cone_limit:
            return 0.0
        return None

    def _with_measured_constants(
        self, problem: Subproblem, proposal: Proposal, shortenings: int
    ) -> Subproblem:
        """Raise the constants of the rows that the step showed to bend more than their model."""
        if self._errors is None or not (problem.is_curved or shortenings >= 2):
            return problem
        bends = _bends(problem, proposal.solution.step, self._errors)
        raised = self.goal.leveled & ~self.model.is_affine & (self._errors > -proposal.rows / 2)
        return replace(
            problem,
            curvature=np.where(
                raised, np.maximum(1.5 * bends, problem.curvature), problem.curvature
            ),
        )

    def _learn(
        self,
        point: Point,
        slopes: Slopes,
        trial: Point,
        ahead: Slopes,
        proposal: Proposal,
        shortenings: int,
    ) -> None:
        step, problem = trial.x - point.x, proposal.problem
        multipliers, weight = proposal.solution.multipliers, self.goal.objective_weight
        self.step_size = largest(step) or self.step_size
        self._last_decrease = max(proposal.decrease, proposal.noise / 100)
        self.damping = max(1.0, self.damping / (3 if shortenings else 10))
        if not (self.curvature.adapts and step.any()):
            return
        moved = ahead.jacobian - slopes.jacobian
        change = weight * (ahead.gradient - slopes.gradient) + multipliers @ moved
        change += ahead.kept.gradient_change(slopes.kept, np.append(weight, multipliers))
        if self.model.has_edges:  # slopes there blow up, and say nothing of the other variables
            box_lower, box_upper = self.model.box
            at_edge = (problem.lower > box_lower) & (trial.x - problem.lower < 1e-6 * -step)
            at_edge |= (problem.upper < box_upper) & (problem.upper - trial.x < 1e-6 * step)
            step, change = np.where(at_edge, 0.0, step), np.where(at_edge, 0.0, change)
        if step @ step > 1e-280 and np.isfinite(change @ change):
            lengths = np.maximum(problem.squared_lengths(step), 1e-300)
            bends = np.where(self.goal.leveled, moved @ step / lengths, 0.0)
            self.curvature.learn(Secant(step, change, bends))


def _bends(problem: Subproblem, step: Array, errors: Array) -> Array:
    lengths = problem.squared_lengths(step)
    return problem.curvature + np.divide(
        2 * errors, lengths, np.zeros(errors.size), where=lengths > 0
    )


def _dual_bound(problem: Subproblem) -> float | None:
    """Proposition 7, with the subproblem's own unconstrained minimum as the lower bound."""
    if not problem.values.size or problem.kept or (problem.values >= 0).any():
        return None
    if (problem.multiplier_lower < 0).any():
        return None
    slope = np.abs(problem.gradient) + (0.0 if problem.l1 is None else problem.l1)
    return float(slope @ slope / (2 * problem.metric.scale) / -problem.values.max())
