"""One iteration's subproblems: propose a step, then correct or shorten it until it is accepted."""

import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import Array, Matrix, largest
from lcpg_model.local.algorithm import LEVEL_FLOOR, diagonal_qcqp
from lcpg_model.local.contract import ARMIJO, ROUNDING
from lcpg_model.local.costs import NEWTON_STEPS, SMALL_SIZE
from lcpg_model.local.proximal.exact import LEAST_EIGENVALUE, ExactHessian
from lcpg_model.local.proximal.face import FaceNewton
from lcpg_model.local.proximal.fixed import Curvature, Secant
from lcpg_model.local.proximal.line_search import Accepted, LineSearch, Rejected, Trial
from lcpg_model.local.proximal.merit import Merit
from lcpg_model.local.proximal.progress import Progress
from lcpg_model.local.proximal.quasi_newton import (
    DenseQuasiNewton,
    Diagonal,
    Frobenius,
    LimitedQuasiNewton,
)
from lcpg_model.local.request import StepKind
from lcpg_model.local.run import Run
from lcpg_model.local.trust_region import TrustRegion
from lcpg_model.model.gauss_newton import gauss_newton
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.stochastic.estimators import Estimator
from lcpg_model.subproblem.choice import OWN_SOLVERS
from lcpg_model.subproblem.data import Metric, Request, Solution, Subproblem
from lcpg_model.subproblem.screening import solve_screened

# An iterate may come this much closer to the edge of a domain in one step.
EDGE_APPROACH = 0.02
# The first gradient is perturbed by this share. That takes a symmetric start off the line of
# symmetry, along which the steps would converge to a saddle.
PERTURBATION = 1e-2
# A conic solver fails on the ever longer steps of an unbounded model, which would then seem to have
# stalled. So a failed subproblem is tried again, with a metric this many times larger.
SOLVE_ATTEMPTS, FAILURE_DAMPING = 4, 100
# A measured row constant has a margin of a fifth, so its term need be met only to this share.
BEND_ERROR = 0.02


def first_scale(point: Evaluation, slope: float) -> float:
    """Return the curvature under which a first step is about as long as the point, or as 1."""
    return slope / max(1.0, float(np.linalg.norm(point.x)))


def posed(
    merit: Merit,
    point: Evaluation,
    lin: Linearization,
    metric: Metric,
    constants: Array,
    levels: Array,
) -> Subproblem:
    """Return the paper's subproblem, with the merit's penalties, and clear of domains' edges."""
    nlp = merit.nlp
    problem = diagonal_qcqp(nlp, point, lin, metric, constants, levels, merit.objective_weight)
    if nlp.has_edges:
        lower, upper = (
            tighter(side.limit, side.edge + EDGE_APPROACH * np.nan_to_num(point.x - side.edge))
            for side, tighter in ((nlp.lower, np.maximum), (nlp.upper, np.minimum))
        )
        problem = replace(problem, lower=lower, upper=upper)
    return merit.reweighted(problem) if merit.is_penalised.any() else problem


class ProximalStep:
    curvature: Curvature = Curvature(1.0, np.zeros(0))  # until the first step

    def __init__(
        self, run: Run, merit: Merit, estimator: Estimator, kind: StepKind = StepKind.QUASI_NEWTON
    ) -> None:
        self.run, self.nlp, self.merit, self._estimator = run, merit.nlp, merit, estimator
        self.exact, self.is_monotone = merit.exact, not (merit.soft & ~merit.exact).any()
        self.multipliers = np.zeros(merit.nlp.rows.count)
        self.step_size, self._kind = 0.0, kind
        self._last_decrease, self._precision = np.inf, LEVEL_FLOOR
        self._progress, self._is_fresh = Progress(merit, run.options.tol), True
        self._steepest, self._face = 0.0, FaceNewton(self.nlp)
        self._trust = TrustRegion(self.nlp.model, spares_code=True)

    def resume(self, curvature: Curvature, multipliers: Array) -> None:
        """With what an earlier solve learned, if the rows are still the same."""
        if curvature.adapts and curvature.row_constants.size == multipliers.size:
            self.curvature, self.damping, self._is_fresh = copy.copy(curvature), 1.0, False
            self.multipliers = multipliers

    def aim_at(self, accuracy: float) -> None:
        """Each subproblem is solved as accurately as its step needs, in any stage."""

    def after_change(self, point: Evaluation) -> tuple[Evaluation, Linearization]:
        self._progress = Progress(self.merit, self.run.options.tol)
        point = self.nlp.evaluate(point.x)
        return point, self.nlp.linearize(point)

    def _first_curvature(self, point: Evaluation, lin: Linearization) -> Curvature:
        """The richest that the size and the solver can afford at every step."""
        run, nlp, rows = self.run, self.nlp, self.nlp.rows.count
        optimising = bool(self.merit.objective_weight)
        slope = max(lin.objective_norm, 0.1 * min(self._steepest, 1.0)) or 1.0
        scale = first_scale(point, slope if optimising else 0.1)
        if optimising and run.settings.constants is not None:
            return Curvature(run.settings.constants[0] or scale, run.settings.constants[1:])
        if run.options.solver == "CONEX":
            return Diagonal(scale, np.zeros(rows))
        if self._kind is StepKind.EXACT_METRIC:
            return ExactHessian(nlp, point, self.multipliers, slope)
        if self._kind is StepKind.SEEDED and optimising:
            known = ExactHessian(nlp, point, self.multipliers, slope).convex
            return DenseQuasiNewton(LEAST_EIGENVALUE * scale, rows, np.ones(nlp.size), known)
        if (counts := run.spectral_counts(nlp)) is not None:
            return Frobenius(scale, rows, counts)
        if nlp.size <= SMALL_SIZE:
            sizes = np.maximum(np.abs(point.x) * optimising, 1.0)
            return DenseQuasiNewton(scale, rows, sizes, self._known(point))
        # While the penalties change at every step, so does the Lagrangian.
        remembers = self.merit.may_hand_over
        conic = bool(
            run.options.solver not in (None, *OWN_SOLVERS)
            or nlp.cones
            or nlp.model.sides.prox_terms
        )
        return LimitedQuasiNewton(scale, self._known(point), nlp.size, rows, remembers, conic)

    def _known(self, point: Evaluation) -> Matrix | None:
        is_small = self.nlp.size <= SMALL_SIZE
        # NATIVE takes a sparse Hessian only while no bound or l1 term is in play.
        if not self.merit.objective_weight or (
            self.run.options.solver == "NATIVE" and not is_small
        ):
            return None
        return gauss_newton(self.nlp.model.tape, point.trace, is_dense=is_small)

    def subproblem(self, iteration: int, point: Evaluation, lin: Linearization) -> Subproblem:
        merit = self.merit
        if self._is_fresh:
            self.curvature, self.damping = self._first_curvature(point, lin), 1.0
        self._is_fresh, self._steepest = False, max(self._steepest, lin.objective_norm)
        merit.calibrate(lin)
        self._iteration, self._row_norms = iteration, lin.row_norms
        self._levels = merit.levels(iteration, point, lin, self._precision)
        local = self.curvature.adapts and sp.issparse(lin.jacobian)
        local &= not isinstance(self.curvature, Frobenius)
        metric, constants = self.curvature.current(self.multipliers, local)
        problem = posed(merit, point, lin, metric.times(self.damping), constants, self._levels)
        return replace(problem, local=local)

    def propose(self, iteration: int, point: Evaluation, lin: Linearization) -> Trial | None:
        merit, problem = self.merit, self.subproblem(iteration, point, lin)
        self._proposal: Trial | None = None
        for _ in range(SOLVE_ATTEMPTS):
            if (solution := self._solve(problem)) is not None:
                break
            self.damping *= FAILURE_DAMPING
            problem = replace(problem, metric=problem.metric.times(FAILURE_DAMPING))
        else:
            return None
        if merit.adapts_weights:
            if merit.raise_weights(solution.multipliers, problem.rows(solution.step), point, lin):
                problem = merit.reweighted(problem)
                solution = self._solve(problem) or solution
            merit.settle_weights(solution.multipliers, problem.values, lin)
            problem = merit.reweighted(problem)
        self._proposal = self._assess(problem, solution, lin)
        return self._proposal

    def _solve(self, problem: Subproblem) -> Solution | None:
        accuracy, bound = 0.0, None
        if self.run.is_inexact:
            allowed = min(self.merit.increment(self._iteration) / 2, self._last_decrease / 100)
            accuracy, bound = allowed if np.isfinite(allowed) else 0.0, _dual_bound(problem)
        guess = self.step_size or max(1.0, largest(problem.center))
        scale = problem.metric.scale
        if not (scale > 0 and np.isfinite(np.square(scale) + problem.gradient @ problem.gradient)):
            return None
        self.nlp.calls.subproblems += 1
        last = self._last_decrease if self.step_size else 0.0
        tol, deadline = self.run.options.tol, self.run.limits.deadline
        bend_error = BEND_ERROR * self.curvature.adapts
        request = Request(self.multipliers, accuracy, guess, bound, last, tol, deadline, bend_error)
        solution = solve_screened(self.run.solver, problem, request, self._row_norms)
        if solution is None or not solution.converged:
            self.run.limits.check()  # the deadline may be to blame
        if solution is None or not np.isfinite(solution.step.sum() + solution.multipliers.sum()):
            self.nlp.calls.failures += 1
            return None
        if problem.prox_terms and not np.isfinite(
            problem.objective(solution.step) + problem.rows(solution.step).sum()
        ):
            return None  # the step has ended just outside a prox term's domain
        if solution.converged:
            self.multipliers = solution.multipliers
            self._precision = max(solution.precision, LEVEL_FLOOR)
        return solution

    def _assess(self, problem: Subproblem, solution: Solution, lin: Linearization) -> Trial:
        merit, rows = self.merit, problem.rows(solution.step)
        decrease = (
            merit.penalty(problem.values) - merit.penalty(rows) - problem.objective(solution.step)
        )
        weights = np.maximum(np.abs(solution.multipliers), merit.weights)
        size = merit.objective_weight * lin.magnitudes[0] + weights @ lin.magnitudes[1:]
        overshoot = weights @ np.where(
            merit.is_penalised, 0.0, self.nlp.rows.excess(problem.values)
        )
        return Trial(
            solution.multipliers,
            decrease,
            ROUNDING * size + solution.error + overshoot,
            (problem, solution) if problem.prox_terms or problem.cones else None,
            problem=problem,
            solution=solution,
            rows=rows,
        )

    def advance(
        self, point: Evaluation, lin: Linearization, error: float
    ) -> tuple[Evaluation, Linearization] | None:
        proposal, estimator, moved = self._proposal, self._estimator, None
        if proposal is not None:
            is_gaining = estimator.is_sampling or self._progress.is_gaining(point, proposal, error)
            if self._progress.is_stuck_infeasible(point, lin, proposal):
                return None
            moved = self._search(point, lin, proposal) if is_gaining else None
            estimator.observe(proposal.decrease if moved else 0.0)
        if moved is None and (proposal is None or not estimator.is_sampling):
            self._is_fresh = True
            if not self._progress.deserves_restart(point):
                return None
        return moved or (point, lin)

    def _perturbed(self, proposal: Trial) -> Array | None:
        if self._iteration or not self.curvature.adapts or self.nlp.model.is_convex:
            return None
        image = proposal.problem.metric @ proposal.solution.step
        noise = self.run.rng.standard_normal(image.size)
        return (
            proposal.problem.gradient + PERTURBATION * np.sqrt(image @ image / image.size) * noise
        )

    def _search(
        self, point: Evaluation, lin: Linearization, proposal: Trial
    ) -> tuple[Evaluation, Linearization] | None:
        """The next point, or None. Its merit is lower, or within noise and no new high."""
        perturbed = self._perturbed(proposal)
        # The paper's constants bound the curvature, so its steps cross no hill.
        is_limited = self.curvature.adapts and self.merit.objective_weight
        self._trust.begin_step()
        trust = self._trust if is_limited and not self._estimator.is_sampling else None
        search = LineSearch(self.merit, point, lin, self._levels, self._solve, trust)
        if (moved := self._along_the_face(search, proposal)) is not None:
            return moved
        problem = proposal.problem
        solution: Solution | None = proposal.solution
        if perturbed is not None:
            solution = self._solve(replace(problem, gradient=perturbed))
        for shortenings in range(NEWTON_STEPS):
            verdict: Accepted | Rejected = Rejected(0.1)
            if solution is not None:
                if perturbed is not None or shortenings:
                    proposal = self._assess(problem, solution, lin)
                verdict = search(proposal, self._allowed_merit(point, proposal))
            if isinstance(verdict, Accepted):
                if moved := self._take(verdict, proposal, lin, bool(shortenings)):
                    return moved
                verdict = Rejected(0.5)
            if shortenings >= 3 and not proposal.is_significant:
                break
            problem = replace(problem, metric=problem.metric.times(1 / verdict.shrink))
            self.damping /= verdict.shrink
            self.run.limits.check()
            self._last_decrease /= 10
            solution = self._solve(problem)
        return None

    def _along_the_face(
        self, search: LineSearch, proposal: Trial
    ) -> tuple[Evaluation, Linearization] | None:
        """The next point, if the exact Hessian gives a longer step that is accepted."""
        curvature, is_exact = self.curvature, not (self.run.is_inexact or self._estimator.terms)
        is_worth_it = is_exact and self.merit.objective_weight and proposal.is_significant
        if not (is_worth_it and isinstance(curvature, LimitedQuasiNewton)):
            return None
        point, lin, problem = search.point, search.lin, proposal.problem
        curvature.has_cheap_products = False
        if (shifted := self._face.shifted(point, proposal)) is None:
            return None
        moved = None
        if (solution := self._solve(shifted)) is not None:
            longer = replace(self._assess(problem, solution, lin), problem=shifted)
            verdict = search(longer, self._allowed_merit(point, proposal))
            if isinstance(verdict, Accepted):
                curvature.has_cheap_products = self._face.is_light
                moved = self._take(verdict, proposal, lin, was_shortened=False)
        self._face.observe(is_accepted=moved is not None)
        return moved

    def _take(
        self, accepted: Accepted, proposal: Trial, lin: Linearization, was_shortened: bool
    ) -> tuple[Evaluation, Linearization] | None:
        if not (ahead := self.nlp.linearize(accepted.point)).is_defined:
            return None
        self._last_decrease = max(proposal.decrease, proposal.noise / 100)
        self.damping = max(1.0, self.damping / (3 if was_shortened else 10))
        self._learn(proposal.problem, lin, accepted, ahead)
        return accepted.point, ahead

    def _allowed_merit(self, point: Evaluation, proposal: Trial) -> float:
        if not self.curvature.adapts and self._estimator.is_sampling:
            return np.inf  # the paper's stochastic steps are taken untested
        if proposal.is_significant:
            return self.merit(point) - ARMIJO * proposal.decrease
        is_bound = self.merit.objective_weight and not (
            self.merit.soft.any() or self.nlp.is_softened
        )
        ceiling = self.run.incumbent.ceiling - self.nlp.model.constant if is_bound else np.inf
        return min(self.merit(point) + proposal.noise, max(ceiling, self.merit(point)))

    def _learn(
        self, problem: Subproblem, lin: Linearization, accepted: Accepted, ahead: Linearization
    ) -> None:
        trial, multipliers = accepted.point, accepted.solution.multipliers
        step, adjoints = trial.x - problem.center, accepted.solution.adjoints
        self.step_size = largest(step) or self.step_size
        if not (self.curvature.adapts and step.any()):
            return
        change = ahead.change_since(lin, self.merit.objective_weight, multipliers, adjoints)
        if step @ step > 1e-280 and np.isfinite(change @ change):
            curvatures = np.zeros(multipliers.size)
            if self.curvature.measures_rows(problem.local):
                lengths = np.maximum(problem.squared_lengths(step), 1e-300)
                changes = ahead.jacobian @ step - lin.jacobian @ step
                curvatures = np.where(self.merit.leveled, changes / lengths, 0.0)
            self.curvature.learn(Secant(trial, step, multipliers, change, curvatures, adjoints))


def _dual_bound(problem: Subproblem) -> float | None:
    """Proposition 7, with the subproblem's own unconstrained minimum as the lower bound."""
    if not problem.values.size or problem.prox_terms or (problem.values >= 0).any():
        return None
    if (problem.multiplier_lower < 0).any():
        return None
    slope = np.abs(problem.gradient) + (0.0 if problem.l1 is None else problem.l1)
    return float(slope @ slope / (2 * problem.metric.scale) / -problem.values.max())
