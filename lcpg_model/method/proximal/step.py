"""One iteration's subproblems: propose a step, then correct or shorten it until it is accepted."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.tape import Trace
from lcpg_model.linalg.arrays import Array, Matrix, largest
from lcpg_model.method.context import Context
from lcpg_model.method.proximal.exact import ExactHessian
from lcpg_model.method.proximal.face import FaceNewton
from lcpg_model.method.proximal.fixed import Curvature, Secant
from lcpg_model.method.proximal.levels import LEVEL_FLOOR
from lcpg_model.method.proximal.line_search import Accepted, Candidate, LineSearch, Rejected
from lcpg_model.method.proximal.merit import HomotopyMerit, Merit
from lcpg_model.method.proximal.progress import Progress
from lcpg_model.method.proximal.quasi_newton import (
    ROW_SAFETY,
    DenseQuasiNewton,
    Diagonal,
    Frobenius,
    LimitedQuasiNewton,
)
from lcpg_model.model.gauss_newton import SMALL_SIZE, GaussNewton
from lcpg_model.model.model import Linearization, Point
from lcpg_model.stochastic.estimators import Estimator
from lcpg_model.subproblem.data import Request, Solution, Subproblem
from lcpg_model.subproblem.screening import solve_screened

SUFFICIENT_DECREASE = 1e-3
MAX_SHORTENINGS = 30
# An iterate may come this much closer to the edge of a domain in one step.
EDGE_APPROACH = 0.02
# The first gradient is perturbed by this share. That takes a symmetric start off the line of
# symmetry, along which the steps would converge to a saddle.
PERTURBATION = 1e-2


class ProximalStep:
    """`exact_hessian` takes the Lagrangian's Hessian for the metric, in place of a learned one."""

    has_barrier = False
    curvature: Curvature = Curvature(1.0, np.zeros(0))  # until the first step

    def __init__(
        self, context: Context, merit: Merit, estimator: Estimator, exact_hessian: bool = False
    ) -> None:
        self.context, self.model, self.merit, self._estimator = (
            context,
            merit.model,
            merit,
            estimator,
        )
        self.exact, self.is_monotone = merit.exact, not (merit.soft & ~merit.exact).any()
        self.multipliers = np.zeros(merit.model.kinds.size)
        self._paid = np.zeros(self.multipliers.size)
        self.step_size, self._exact_hessian = 0.0, exact_hessian
        self._last_decrease, self._precision = np.inf, LEVEL_FLOOR
        self._progress, self._is_fresh = Progress(merit, context.options.tol), True
        self._steepest, self._face = 0.0, FaceNewton(self.model)

    def resume(self, curvature: Curvature, multipliers: Array) -> None:
        """With what an earlier solve learned, if the rows are still the same."""
        if curvature.adapts and curvature.row_constants.size == multipliers.size:
            self.curvature, self.damping, self._is_fresh = copy.copy(curvature), 1.0, False
            self.multipliers = multipliers

    def _first_curvature(self, point: Point, slopes: Linearization) -> Curvature:
        """The richest that the size and the solver can afford at every step."""
        context, model, rows = self.context, self.model, self.model.kinds.size
        optimising = bool(self.merit.objective_weight)
        slope = max(slopes.objective_norm, 0.1 * min(self._steepest, 1.0)) or 1.0
        scale = (slope if optimising else 0.1) / max(1.0, float(np.linalg.norm(point.x)))
        if optimising and context.constants is not None:
            return Curvature(context.constants[0] or scale, context.constants[1:])
        if context.options.solver == "CONEX":
            return Diagonal(scale, np.zeros(rows))
        if self._exact_hessian:
            return ExactHessian(model, point, self.multipliers, slope)
        if (counts := context.proximal_counts(model)) is not None:
            return Frobenius(scale, rows, counts)
        if model.size <= SMALL_SIZE:
            sizes = np.maximum(np.abs(point.x) * optimising, 1.0)
            return DenseQuasiNewton(scale, rows, sizes, self._known()(point.trace))
        # While the prices change at every step, so does the Lagrangian.
        remembers = not isinstance(self.merit, HomotopyMerit)
        conic = bool(context.is_conic or model.cones or model.sides.kept)
        return LimitedQuasiNewton(scale, self._known(), point, rows, remembers, conic)

    def _known(self) -> Callable[[Trace], Matrix | None]:
        # NATIVE takes a sparse Hessian only while no bound or l1 term is in play.
        is_native = self.context.options.solver == "NATIVE" and self.model.size > SMALL_SIZE
        if is_native or not self.merit.objective_weight:
            return lambda trace: None
        return GaussNewton(self.model.tape)

    def subproblem(self, iteration: int, point: Point, slopes: Linearization) -> Subproblem:
        merit, model, weight = self.merit, self.model, self.merit.objective_weight
        if self._is_fresh:
            self.curvature, self.damping = self._first_curvature(point, slopes), 1.0
        self._is_fresh, self._steepest = False, max(self._steepest, slopes.objective_norm)
        merit.calibrate(slopes)
        self._iteration, self._row_norms = iteration, slopes.row_norms
        self._levels = merit.levels(iteration, point, slopes, self._precision)
        local = self.curvature.adapts and sp.issparse(slopes.jacobian)
        local &= not isinstance(self.curvature, Frobenius)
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
            *merit.intervals(),
            l1=slopes.l1 if weight else None,
            row_l1=slopes.row_l1,
            local=local,
            kept=slopes.kept.for_subproblem(weight, point.rows.size),
            cones=model.cones,
        )

    def propose(self, iteration: int, point: Point, slopes: Linearization) -> Candidate | None:
        merit, problem = self.merit, self.subproblem(iteration, point, slopes)
        self._proposal: Candidate | None = None
        for _ in range(4):
            if (solution := self._solve(problem)) is not None:
                break
            self.damping *= 100
            problem = replace(problem, metric=problem.metric.times(100))
        else:
            return None
        if merit.adapts_weights:
            if merit.raise_weights(
                solution.multipliers, problem.rows(solution.step), point, slopes
            ):
                problem = merit.repriced(problem)
                solution = self._solve(problem) or solution
            merit.settle_weights(solution.multipliers, problem.values, slopes)
            problem = merit.repriced(problem)
        self._proposal = self._assess(problem, solution, slopes)
        return self._proposal

    def _solve(self, problem: Subproblem) -> Solution | None:
        accuracy, bound = 0.0, None
        if self.context.inexact:
            allowed = min(self.merit.increment(self._iteration) / 2, self._last_decrease / 100)
            accuracy, bound = allowed if np.isfinite(allowed) else 0.0, _dual_bound(problem)
        guess = self.step_size or max(1.0, largest(problem.center))
        scale = problem.metric.scale
        if not (scale > 0 and np.isfinite(np.square(scale) + problem.gradient @ problem.gradient)):
            return None
        self.model.calls.subproblems += 1
        # Measured constants carry a safety margin, and part of it can pay for a quicker solve.
        leeway = (ROW_SAFETY - 1) / 5 if self.curvature.adapts else 0.0
        last = self._last_decrease if self.step_size else 0.0
        # A row that paid its price in full is likely to pay a new price in full.
        warm = np.where(self._paid == 0, self.multipliers, self._paid * problem.multiplier_upper)
        request = Request(warm, accuracy, guess, bound, last, leeway, self.context.options.tol)
        solution = solve_screened(self.context.solver, problem, request, self._row_norms)
        if solution is None or not np.isfinite(solution.step.sum() + solution.multipliers.sum()):
            self.model.calls.failures += 1
            return None
        if problem.kept and not np.isfinite(
            problem.objective(solution.step) + problem.rows(solution.step).sum()
        ):
            return None  # the step has ended just outside a kept term's domain
        if solution.converged:
            self.multipliers, self._precision = (
                solution.multipliers,
                max(solution.precision, LEVEL_FLOOR),
            )
            paid = np.abs(self.multipliers) > 0.999 * problem.multiplier_upper
            self._paid = np.sign(self.multipliers) * paid
        return solution

    def _assess(self, problem: Subproblem, solution: Solution, slopes: Linearization) -> Candidate:
        merit, rows = self.merit, problem.rows(solution.step)
        decrease = (
            merit.penalty(problem.values) - merit.penalty(rows) - problem.objective(solution.step)
        )
        prices = np.maximum(np.abs(solution.multipliers), merit.weights)
        size = merit.objective_weight * slopes.magnitudes[0] + prices @ slopes.magnitudes[1:]
        overshoot = prices @ np.where(merit.priced, 0.0, self.model.excess(problem.values))
        return Candidate(
            solution.multipliers,
            decrease,
            2e-15 * size + solution.error + overshoot,
            (problem, solution) if problem.kept or problem.cones else None,
            problem=problem,
            solution=solution,
            rows=rows,
        )

    def advance(
        self, point: Point, slopes: Linearization, error: float
    ) -> tuple[Point, Linearization] | None:
        proposal, estimator, moved = self._proposal, self._estimator, None
        if proposal is not None:
            is_gaining = estimator.is_sampling or self._progress.observe(
                point, slopes, proposal, error
            )
            if self._progress.is_stuck_infeasible:
                return None
            moved = self._search(point, slopes, proposal) if is_gaining else None
            estimator.observe(proposal.decrease if moved else 0.0)
        if moved is None and (proposal is None or not estimator.is_sampling):
            self._is_fresh = True
            if not self._progress.deserves_restart(point):
                return None
        return moved or (point, slopes)

    def _perturbed(self, proposal: Candidate) -> Array | None:
        if self._iteration or not self.curvature.adapts or self.model.is_convex:
            return None
        pull = proposal.problem.metric @ proposal.solution.step
        noise = self.context.rng.standard_normal(pull.size)
        return proposal.problem.gradient + PERTURBATION * np.sqrt(pull @ pull / pull.size) * noise

    def _search(
        self, point: Point, slopes: Linearization, proposal: Candidate
    ) -> tuple[Point, Linearization] | None:
        """The next point, or None. Its merit is lower, or within noise and below the journal's."""
        perturbed = self._perturbed(proposal)
        search = LineSearch(self.merit, point, slopes, self._levels, self._solve)
        if (moved := self._along_the_face(search, proposal)) is not None:
            return moved
        problem = proposal.problem
        solution: Solution | None = proposal.solution
        if perturbed is not None:
            solution = self._solve(replace(problem, gradient=perturbed))
        for shortenings in range(MAX_SHORTENINGS):
            verdict: Accepted | Rejected = Rejected(0.1)
            if solution is not None:
                if perturbed is not None or shortenings:
                    proposal = self._assess(problem, solution, slopes)
                verdict = search(proposal, self._allowed_merit(point, proposal))
            if isinstance(verdict, Accepted):
                if moved := self._take(verdict, proposal, slopes, bool(shortenings)):
                    return moved
                verdict = Rejected(0.5)
            if shortenings >= 3 and not proposal.is_significant:
                break
            may_bend = problem.is_curved or (shortenings >= 2 and self.curvature.allows_constants)
            if verdict.errors is not None and may_bend:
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

    def _along_the_face(
        self, search: LineSearch, proposal: Candidate
    ) -> tuple[Point, Linearization] | None:
        """The next point, if the exact Hessian gives a longer step that is accepted."""
        curvature, is_exact = self.curvature, not (self.context.inexact or self._estimator.terms)
        is_worth_it = is_exact and self.merit.objective_weight and proposal.is_significant
        if not (is_worth_it and isinstance(curvature, LimitedQuasiNewton)):
            return None
        point, slopes, problem = search.point, search.slopes, proposal.problem
        curvature.has_cheap_products = False
        if (tilted := self._face.tilted(point, proposal)) is None:
            return None
        moved = None
        if (solution := self._solve(tilted)) is not None:
            longer = replace(self._assess(problem, solution, slopes), problem=tilted)
            verdict = search(longer, self._allowed_merit(point, proposal))
            if isinstance(verdict, Accepted):
                curvature.has_cheap_products = self._face.is_light
                moved = self._take(verdict, proposal, slopes, was_shortened=False)
        self._face.observe(is_accepted=moved is not None)
        return moved

    def _take(
        self, accepted: Accepted, proposal: Candidate, slopes: Linearization, was_shortened: bool
    ) -> tuple[Point, Linearization] | None:
        if not (ahead := self.model.linearize(accepted.point)).is_defined:
            return None
        self._last_decrease = max(proposal.decrease, proposal.noise / 100)
        self.damping = max(1.0, self.damping / (3 if was_shortened else 10))
        self._learn(proposal.problem, slopes, accepted, ahead)
        return accepted.point, ahead

    def _allowed_merit(self, point: Point, proposal: Candidate) -> float:
        if not self.curvature.adapts and self._estimator.is_sampling:
            return np.inf  # the paper's stochastic steps are taken untested
        if proposal.is_significant:
            return self.merit(point) - SUFFICIENT_DECREASE * proposal.decrease
        is_bound = self.merit.objective_weight and not self.merit.soft.any()
        ceiling = self.context.journal.ceiling - self.model.constant if is_bound else np.inf
        return min(self.merit(point) + proposal.noise, max(ceiling, self.merit(point)))

    def _with_measured_constants(
        self, problem: Subproblem, proposal: Candidate, errors: Array
    ) -> Subproblem:
        """Raise the constants of the rows that the step showed to bend more than their model."""
        lengths = problem.squared_lengths(proposal.solution.step)
        raised = self.merit.leveled & ~self.model.is_affine & (lengths > 0)
        raised &= errors > np.maximum(-proposal.rows / 2, 0.0)
        measured = 1.5 * (problem.curvature + 2 * errors / lengths)
        return replace(problem, curvature=np.where(raised, measured, problem.curvature))

    def _learn(
        self, problem: Subproblem, slopes: Linearization, accepted: Accepted, ahead: Linearization
    ) -> None:
        trial, multipliers = accepted.point, accepted.solution.multipliers
        step, adjoints = trial.x - problem.center, accepted.solution.adjoints
        self.step_size = largest(step) or self.step_size
        if not (self.curvature.adapts and step.any()):
            return
        change = ahead.change_since(slopes, self.merit.objective_weight, multipliers, adjoints)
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
                bends = np.where(self.merit.leveled, turned / lengths, 0.0)
            self.curvature.learn(Secant(trial, step, multipliers, change, bends, adjoints))


def _dual_bound(problem: Subproblem) -> float | None:
    """Proposition 7, with the subproblem's own unconstrained minimum as the lower bound."""
    if not problem.values.size or problem.kept or (problem.values >= 0).any():
        return None
    if (problem.multiplier_lower < 0).any():
        return None
    slope = np.abs(problem.gradient) + (0.0 if problem.l1 is None else problem.l1)
    return float(slope @ slope / (2 * problem.metric.scale) / -problem.values.max())
