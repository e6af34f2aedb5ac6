"""Evaluates a proposed step on the true model, and corrects it for the rows' curvature."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.local.algorithm import LEVEL_FLOOR
from lcpg_model.local.contract import MOST_CORRECTIONS, Proposal
from lcpg_model.local.proximal.merit import Merit
from lcpg_model.local.stopping.certificate import FEASIBILITY, TIGHT_FEASIBILITY
from lcpg_model.local.trust_region import TrustRegion
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.subproblem.data import Solution, Subproblem


@dataclass(kw_only=True)
class Trial(Proposal):
    """Its decrease is the merit's, by the subproblem without its metric."""

    problem: Subproblem
    solution: Solution
    rows: Array  # the subproblem's rows at the step, less their levels


@dataclass
class Accepted:
    point: Evaluation
    solution: Solution


@dataclass
class Rejected:
    shrink: float  # the share of the step to try next


@dataclass
class LineSearch:
    """From one point, whose subproblem has these levels."""

    merit: Merit
    point: Evaluation
    lin: Linearization
    levels: Array
    solve: Callable[[Subproblem], Solution | None]
    trust: TrustRegion | None = None

    def __call__(self, proposal: Trial, allowed: float) -> Accepted | Rejected:
        """Accepts a point that meets the hard constraints and has a merit of at most `allowed`."""
        merit, point, problem = self.merit, self.point, proposal.problem
        solution, predicted = proposal.solution, proposal.rows
        worst = np.inf
        for _ in range(MOST_CORRECTIONS + 1):
            step = solution.step
            trial = merit.nlp.evaluate(np.clip(point.x + step, problem.lower, problem.upper))
            jumped = merit.objective_weight and merit.nlp.crosses_pole(point, trial)
            if jumped or not trial.is_defined:
                return Rejected(0.25)
            breach = self.breach(trial)
            if breach is None and merit(trial) <= allowed:
                kept = 1.0
                if self.trust:
                    # The proposal's decrease leaves out the metric's term, which takes back half.
                    gains = merit(point) - merit(trial), proposal.decrease / 2
                    kept = self.trust.share_to_keep(point, trial, *gains)
                return Accepted(trial, solution) if kept == 1 else Rejected(kept)

            actual = trial.rows - self.levels
            missed = actual - proposal.rows
            # Shifting a prox term's arguments says more than shifting its row: which piece rose.
            prox_terms, regained = self.lin.prox.shifted(problem.prox_terms, trial.trace, solution)
            shifted_problem = replace(problem, prox_terms=prox_terms)
            left = actual - shifted_problem.rows(step)
            # The merit's change if a correction made the rows as the model has them.
            hoped = merit.objective_weight * (trial.base - point.base) - regained
            hoped += solution.multipliers @ missed
            hoped += merit.penalty(proposal.rows) - merit.penalty(problem.values)
            if hoped > allowed - merit(point):
                parabola = proposal.decrease / (2 * (hoped + proposal.decrease))
                return Rejected(float(np.clip(np.nan_to_num(parabola), 0.02, 0.5)))
            active = merit.leveled & (solution.multipliers != 0)
            mattering = merit.scales.relative(
                missed * (merit.is_penalised | active), point, self.lin
            )
            size = (
                (breach or 0.0) + largest(mattering) + (abs(regained) if worst == np.inf else 0.0)
            )
            if not 0 < size < worst / 2:
                break
            worst = size

            # Aim a little further inside, for a small share of the decrease.
            margin = np.where(merit.leveled, np.abs(actual - predicted), 0.0)
            cost = float(np.abs(solution.multipliers) @ margin)
            margin *= min(0.5, 0.2 * max(-hoped, 0.0) / cost) if cost else 0.5
            # An inexact solve is corrected too, by how far its own rows went past their levels.
            overshoot = np.where(merit.leveled, 2 * np.maximum(proposal.rows, 0.0), 0.0)
            shifted = problem.values + np.where(merit.linear, 0.0, left) + overshoot
            corrected = self.solve(replace(shifted_problem, values=shifted + margin))
            if corrected is None or np.linalg.norm(corrected.step - step) > np.linalg.norm(step):
                break
            solution, predicted = corrected, shifted_problem.rows(corrected.step) + left
        return Rejected(0.4)

    def breach(self, trial: Evaluation) -> float | None:
        """How far the trial is from meeting the hard constraints, or None if it meets them."""
        merit, point, lin, excess = self.merit, self.point, self.lin, self.merit.nlp.rows.excess
        margin = LEVEL_FLOOR / 2 * (lin.magnitudes[1:] + np.abs(trial.rows - point.rows))
        over = np.where(merit.leveled, trial.rows - np.maximum(point.rows, -margin), 0.0)
        if (over > 0).any():
            return float(merit.scales.relative(np.maximum(over, 0.0), point, lin).max())
        if merit.linear.any():
            limit = np.maximum(
                merit.scales.relative(excess(point.rows), point, lin), TIGHT_FEASIBILITY
            )
            drift = merit.scales.relative(excess(trial.rows), point, lin, trial.x)
            if (merit.linear & (drift > limit)).any():
                return 0.0
        cone_limit = max(point.cone_violation, FEASIBILITY / 2 * max(1.0, largest(point.x)))
        return None if trial.cone_violation <= cone_limit else 0.0
