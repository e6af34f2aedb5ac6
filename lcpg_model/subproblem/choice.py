"""Which solver takes a subproblem: the one named, or the fastest that applies."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.defines import CONIC_SOLVERS, INSTALLED_SOLVERS, NLP_SOLVERS

from lcpg_model.errors import OptionError, UnusableSolver, suggestion
from lcpg_model.subproblem.conex.solver import ConEx
from lcpg_model.subproblem.conic.direct import DirectClarabel
from lcpg_model.subproblem.conic.mosek_support import Licence, mosek_obstacle
from lcpg_model.subproblem.conic.refinement import needs_refining
from lcpg_model.subproblem.conic.through_cvxpy import Conic
from lcpg_model.subproblem.data import Request, Solution, Solver, Subproblem
from lcpg_model.subproblem.interior.solver import InteriorPoint
from lcpg_model.subproblem.native.dual_newton import DualNewton
from lcpg_model.subproblem.native.lagrangian import SparseLagrangian
from lcpg_model.subproblem.native.spectral import SpectralNewton

OWN_SOLVERS: dict[str, Any] = {"NATIVE": SpectralNewton, "IPM": InteriorPoint, "CONEX": ConEx}
# `make bench ONLY=subproblems` measures where dual Newton stops being the fastest.
FEW_ROWS, MOST_NEWTON_ROWS = 50, 150
# An interior point method needs memory of order side^4 for a semidefinite block; SCS needs side^2.
LARGE_SEMIDEFINITE_SIDE = 50
# Beyond this many variables, a shorter step costs less than a conic solve of spectral terms.
MOST_CONIC_ENTRIES = 10_000
HAS_FALLBACK = "MOSEK"  # Clarabel takes over where it fails, as when its licence lapses


@dataclass(frozen=True)
class Needs:
    """What a model's subproblems may hold beyond weighted l1 terms and bounds."""

    general: str | None = None  # a term or constraint that only CVXPY takes
    groups: str | None = None  # a group-l2 term
    semidefinite_side: int = 0
    has_matrix_form: bool = False  # no cones, and only maxima and 2-norms to keep
    is_spectral: bool = False  # NATIVE takes them all, by their proximal maps


def conic_name(needs: Needs) -> str:
    if needs.semidefinite_side > LARGE_SEMIDEFINITE_SIDE:
        return "SCS"
    return "CLARABEL" if mosek_obstacle() else "MOSEK"


class FirstTry:
    """Dual Newton, for as long as it is quick. Where it is not, it is far slower than IPM."""

    name = DualNewton.name

    def __init__(self) -> None:
        self._patient, self._hasty = DualNewton(max_iter=25), DualNewton(max_iter=10)
        self._hasty.most_faces = 8
        self._rest = self._next_rest = 0  # subproblems to sit out: twice as many after each failure

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        if self._rest:
            self._rest -= 1
            return None
        newton = self._patient if problem.values.size <= FEW_ROWS else self._hasty
        solution = newton.solve(problem, request)
        if solution is not None and solution.converged:
            self._next_rest //= 2
        else:
            self._rest, self._next_rest = self._next_rest, 2 * self._next_rest + 1
        return solution


class Automatic:
    """Chooses for each subproblem, and tries the next solver when one fails."""

    name = "automatic"

    def __init__(self, needs: Needs, licence: Licence | None = None) -> None:
        name = conic_name(needs) if needs.general or needs.groups else "CLARABEL"
        self._conic = [Conic(name, licence)] + [Conic("CLARABEL")] * (name == HAS_FALLBACK)
        self._newton, self._interior, self._direct = FirstTry(), InteriorPoint(), DirectClarabel()
        self._needs, self._spectral = needs, SpectralNewton(max_iter=50)
        self.used: dict[str, int] = {}

    def candidates(self, problem: Subproblem) -> list[Solver]:
        direct: list[Solver] = [self._direct] if self._direct.applies(problem) else []
        if self._needs.is_spectral and self._spectral.applies(problem):
            is_small = problem.center.size <= MOST_CONIC_ENTRIES
            return [self._spectral, *(self._conic if is_small else [])]
        if problem.prox_terms or problem.cones:
            return [*direct, *self._conic]
        matrix, rows = problem.metric.matrix, problem.values.size
        if not sp.issparse(problem.jacobian) or rows <= FEW_ROWS or problem.is_curved:
            direct = []
        # Under a matrix, each row costs dual Newton a solve with it.
        is_dear = isinstance(matrix, np.ndarray) or (matrix is not None and direct)
        applies = not sp.issparse(matrix) or SparseLagrangian.applies(problem)
        if applies and rows <= (FEW_ROWS if is_dear else MOST_NEWTON_ROWS):
            return [self._newton, self._interior]
        return [*direct, self._interior]

    @staticmethod
    def describe(needs: Needs, rows: int, is_large: bool) -> str:
        if needs.is_spectral and is_large:
            return f"NATIVE, which keeps {needs.general} exact by its proximal map"
        if term := needs.general or needs.groups:
            route = "CLARABEL" if needs.has_matrix_form else f"{conic_name(needs)} through CVXPY"
            return f"{route}, to keep {term} exact"
        return "NATIVE, IPM or CLARABEL, by each subproblem's rows"

    def solve(self, problem: Subproblem, request: Request) -> Solution | None:
        best = None
        candidates = self.candidates(problem)
        if needs_refining(
            problem, request
        ):  # Only Clarabel's answers can be refined to such a tol.
            candidates = [solver for solver in candidates if solver.name != HAS_FALLBACK]
        for solver in candidates:
            try:
                solution = solver.solve(problem, request)
            except UnusableSolver:
                if solver is candidates[-1]:
                    raise
                continue
            if solution is not None:
                best = solution
                if solution.converged:
                    self.used[solver.name] = self.used.get(solver.name, 0) + 1
                    break
            if request.is_overdue:
                break
        return best


def make_solver(
    name: str | None, settings: dict[str, Any], needs: Needs, licence: Licence | None = None
) -> Solver:
    """A named solver is used or refused, never swapped."""
    if name is None:
        if settings:
            raise OptionError("solver_opts belong to one solver. Name it with solver=...")
        return Automatic(needs, licence)
    if name in OWN_SOLVERS:
        obstacle = needs.general or (None if name == "CONEX" else needs.groups)
        if obstacle and not (name == "NATIVE" and needs.is_spectral):
            raise UnusableSolver(
                f"solver={name!r} cannot keep {obstacle} exact. Use solver=None or 'CLARABEL', "
                "or linearise the term with lm.smoothed or lm.smooth."
            )
        known = list(inspect.signature(OWN_SOLVERS[name]).parameters)
        if unknown := [key for key in settings if key not in known]:
            raise OptionError(
                f"{name} has no option {unknown[0]!r}.{suggestion(unknown[0], known)}"
            )
        return OWN_SOLVERS[name](**settings)
    if name == "MOSEK" and (obstacle := mosek_obstacle()):
        raise UnusableSolver(f"solver='MOSEK' cannot be used: {obstacle}")
    nonconvex = set(NLP_SOLVERS) - set(CONIC_SOLVERS)
    if name in nonconvex:
        raise OptionError(
            f"solver names the solver of the convex subproblems, and {name} is none. Leave it out."
        )
    installed = [n for n in INSTALLED_SOLVERS if n not in nonconvex]
    if name not in installed:
        known = [*OWN_SOLVERS, *installed]
        raise UnusableSolver(
            f"solver={name!r} is no installed convex solver.{suggestion(name, known)}"
        )
    return Conic(name, licence, **settings)


def name_of(solver: Solver) -> str:
    """For `solver=None`, the one that solved most subproblems."""
    if isinstance(solver, Automatic):
        return max(solver.used, key=solver.used.__getitem__, default="NATIVE")
    return solver.name
