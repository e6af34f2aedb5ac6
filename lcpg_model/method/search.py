"""Evaluates a proposed step on the true model, and corrects it for the rows' curvature."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method.certificate import FEASIBILITY
from lcpg_model.method.goal import LEVEL_FLOOR, Goal
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.subproblem.data import Solution, Subproblem

MAX_CORRECTIONS = 6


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


@dataclass
class Accepted:
    point: Point
    multipliers: Array


@dataclass
class Rejected:
    shrink: float  # the share of the step to try next
    errors: Array | None = None  # by how much each row exceeded its model


@dataclass
class Search:
    """From one point, whose subproblem has these levels."""

    goal: Goal
    point: Point
    slopes: Slopes
    levels: Array
    solve: Callable[[Subproblem], Solution | None]

    def __call__(self, proposal: Proposal, allowed: float) -> Accepted | Rejected:
        """Accepts a point that meets the hard constraints and has a merit of at most `allowed`."""
        goal, point, problem = self.goal, self.point, proposal.problem
        solution, rows = proposal.solution, proposal.rows
        worst, errors = np.inf, np.zeros(rows.size)
        for _ in range(MAX_CORRECTIONS + 1):
            trial = goal.model.evaluate(
                np.clip(point.x + solution.step, problem.lower, problem.upper)
            )
            jumped = goal.objective_weight and goal.model.crosses_pole(point, trial)
            if jumped or not trial.is_defined:
                return Rejected(0.25)
            breach = self._breach(trial)
            if breach is None and goal.merit(trial) <= allowed:
                return Accepted(trial, solution.multipliers)

            reached = trial.rows - self.levels
            surprise, errors = np.abs(reached - rows - errors), reached - rows
            missed = reached - proposal.rows
            # The merit's change if a correction made the rows as the model has them.
            hoped = (
                goal.objective_weight * (trial.base - point.base) + solution.multipliers @ missed
            )
            hoped += goal.penalty(proposal.rows) - goal.penalty(problem.values)
            if hoped > allowed - goal.merit(point):
                parabola = proposal.decrease / (2 * (hoped + proposal.decrease))
                return Rejected(float(np.clip(np.nan_to_num(parabola), 0.02, 0.5)), errors)
            active = goal.leveled & (solution.multipliers != 0)
            mattering = goal.scales.relative(missed * (goal.priced | active), self.slopes)
            size = (breach or 0.0) + largest(mattering)
            if not 0 < size < worst / 2:
                break
            worst = size

            # Aim a little further inside, for a small share of the decrease.
            margin = np.where(goal.leveled, surprise, 0.0)
            cost = float(np.abs(solution.multipliers) @ margin)
            margin *= min(0.5, 0.2 * max(-hoped, 0.0) / cost) if cost else 0.5
            # An inexact solve is corrected too, by how far its own rows went past their levels.
            overshoot = np.where(goal.leveled, 2 * np.maximum(proposal.rows, 0.0), 0.0)
            shifted = problem.values + np.where(goal.linear, 0.0, errors) + overshoot
            corrected = self.solve(replace(problem, values=shifted + margin))
            if corrected is None and margin.any():  # a thin set has no room for it
                corrected = self.solve(replace(problem, values=shifted))
            reach = np.linalg.norm(solution.step)
            if corrected is None or np.linalg.norm(corrected.step - solution.step) > reach:
                break
            solution, rows = corrected, problem.rows(corrected.step)
        return Rejected(0.4, errors)

    def _breach(self, trial: Point) -> float | None:
        """How far the trial is from meeting the hard constraints, or None if it meets them."""
        goal, point, slopes, excess = self.goal, self.point, self.slopes, self.goal.model.excess
        margin = LEVEL_FLOOR / 50 * (slopes.magnitudes[1:] + np.abs(trial.rows - point.rows))
        over = np.where(goal.leveled, trial.rows - np.maximum(point.rows, -margin), 0.0)
        if (over > 0).any():
            return float(goal.scales.relative(np.maximum(over, 0.0), slopes).max())
        if goal.linear.any():
            limit = np.maximum(goal.scales.relative(excess(point.rows), slopes), FEASIBILITY / 10)
            drift = goal.scales.relative(excess(trial.rows), slopes, trial.x)
            if (goal.linear & (drift > limit)).any():
                return 0.0
        cone_limit = max(point.cone_violation, FEASIBILITY / 2 * max(1.0, largest(point.x)))
        return None if trial.cone_violation <= cone_limit else 0.0
