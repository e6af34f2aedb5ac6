"""Algorithm 1 for a user who solves each subproblem, with any solver that CVXPY has.

The subproblems come from the same code as those of `solve`. Only the constants L are this module's
own, where they cannot be derived.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from lcpg_model.control.endings import Ending
from lcpg_model.errors import ModelError, OptionError
from lcpg_model.frontend.constants import upper_curvature
from lcpg_model.frontend.naming import describe
from lcpg_model.linalg.arrays import Array
from lcpg_model.local.algorithm import gap_schedule
from lcpg_model.local.proximal.merit import Merit, is_strictly_inside
from lcpg_model.local.proximal.step import first_scale, posed
from lcpg_model.local.request import NO_CUTOFF, Effort
from lcpg_model.local.run import Run
from lcpg_model.local.start.feasibility import PhaseOne
from lcpg_model.local.start.points import Undefined
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.reformulation.written import Writer
from lcpg_model.session.session import Session
from lcpg_model.stochastic.estimators import with_own_samples
from lcpg_model.subproblem.data import Metric, Subproblem

# The levels stay this far below 0, as a share of a constraint's terms, so that an outside solver's
# error leaves the point feasible. The share grows if that solver proves less accurate.
SOLVER_ACCURACY = 1e-8
# Constants are derived one constraint at a time, which is worth while for at most so many.
MOST_DERIVED = 200
# A constant that is not derived is kept this many times above the curvature that a step has shown.
# It at least doubles after a refusal, and at most halves after a step that is accepted.
CURVATURE_MARGIN, CONSTANT_CHANGE = 1.5, 2.0
# The steps end after so many refusals in a row, or so many steps that gain next to nothing.
MOST_REFUSALS, MOST_IDLE_STEPS = 40, 3
# A gain is next to nothing at this share of `tol` times the objective. These steps converge only
# linearly, so what is left to gain is many times the last gain.
IDLE_SHARE = 1e-2


class ByHand:
    """One run of Algorithm 1, from the variables' present values."""

    def __init__(self, session: Session) -> None:
        self._session, model = session, session.model
        self._nlp = Instance(model, with_own_samples(model, session.parameters), session.bounds)
        self._run = Run(self._nlp, Effort(), session.limits, NO_CUTOFF, session.solver.settings)
        self._write = Writer(session.compiled, self._nlp)
        self._accuracy = SOLVER_ACCURACY

    @np.errstate(all="ignore")
    def first_subproblem(self) -> cp.Problem:
        """Return one subproblem, with a penalty for each constraint that has no room at x_0."""
        (point, lin), rows = self._admitted(), self._nlp.rows
        is_soft = rows.is_nonlinear_equality | (rows.is_exact & ~is_strictly_inside(point, lin))
        self._begin(point, lin, is_soft)
        self._merit.calibrate(lin)
        return self._subproblem(0)[1]

    def subproblems(self) -> Iterator[cp.Problem]:
        """Return the subproblems, after raising any error that the model itself causes."""
        self._refuse_other_problems()
        with np.errstate(all="ignore"):
            point, lin = self._strictly_feasible(*self._admitted())
            self._begin(point, lin, np.zeros(self._nlp.rows.count, dtype=bool))
        return self._iterations()

    def _iterations(self) -> Iterator[cp.Problem]:
        layout, options = self._session.compiled.layout, self._session.options
        k = refusals = idle = 0
        while k < options.max_iter and refusals < MOST_REFUSALS and idle < MOST_IDLE_STEPS:
            layout.assign(self._point.x, layout.variables)
            with np.errstate(all="ignore"):
                data, problem = self._subproblem(k)
            yield problem

            x, before = layout.start(), self._point
            if problem.status is None and np.array_equal(x, before.x[: x.size]):
                raise ModelError("Solve each subproblem before you ask for the next.")
            with np.errstate(all="ignore"):
                is_accepted, gain = self._judge(data, self._session.completed(x))
            size = max(abs(before.objective), self._run.first_size * options.tol)
            idle = idle + 1 if abs(gain) <= IDLE_SHARE * options.tol * size else 0
            k, refusals = (k + 1, 0) if is_accepted else (k, refusals + 1)
        layout.assign(self._point.x, layout.variables)

    def _refuse_other_problems(self) -> None:
        source, rows = self._session.compiled, self._nlp.rows
        if source.has_integers:
            raise ModelError(
                "subproblems() follows the paper's method, which has no integer variables. Fix or "
                "relax them, or call solve, which searches over them."
            )
        if rows.has_nonlinear_equality:
            owner = source.owners[rows.ids[rows.is_nonlinear_equality][0]]
            named = f" {describe(source.constraints[owner])}" if owner >= 0 else ""
            raise ModelError(
                f"subproblems() cannot take the nonlinear equality{named}. The paper's method "
                "needs a point strictly inside each nonlinear constraint, and an equality has "
                "none. Relax it to inequalities with room between them, or call solve."
            )
        if self._session.options.is_stochastic:
            raise OptionError("subproblems() uses exact gradients, so leave out algorithm.")

    def _admitted(self) -> tuple[Evaluation, Linearization]:
        x = self._session.start.point
        try:
            admitted = PhaseOne(self._run).admit(x)
        except Undefined:
            raise self._session.undefined_at(x) from None
        if admitted is None:
            raise ModelError("The bounds, affine rows and cones leave no point to start from.")
        return admitted

    def _strictly_feasible(
        self, point: Evaluation, lin: Linearization
    ) -> tuple[Evaluation, Linearization]:
        """Return x_0, which the first phase of `solve` finds unless the start will do."""
        if is_strictly_inside(point, lin)[self._nlp.rows.is_exact].all():
            return point, lin
        ending, at, without_interior = PhaseOne(self._run).find_interior(self._nlp, point, lin)
        if ending is not Ending.REACHED or without_interior.any():
            raise ModelError(
                "The paper's method starts strictly inside each nonlinear constraint, and no such "
                "point was found near the variables' values. Give them one, or call solve."
            )
        return at.point, at.lin

    def _begin(self, point: Evaluation, lin: Linearization, is_soft: Array) -> None:
        options, given = self._session.options, self._run.settings.constants
        self._point, self._lin = point, lin
        self._run.note_size(point.objective)
        self._merit = Merit(self._nlp, point, is_soft, gap_schedule(options, given))

        constants = self._derived_constants() if given is None else given
        self._is_derived = np.isfinite(constants)
        # An objective with no upper curvature still gets a proximal term, which may then shrink.
        self._is_derived[0] &= constants[0] > 0 or given is not None
        self._constants = np.nan_to_num(constants)
        self._constants[0] = self._constants[0] or first_scale(point, lin.objective_norm or 1.0)

    def _derived_constants(self) -> Array:
        """Return the constant L of the objective and of each row, with NaN where it is unknown."""
        model, rows = self._nlp.model, self._nlp.rows
        constants = np.append(np.nan, np.where(rows.is_affine, 0.0, np.nan))
        graph = model.graph.branch()
        if self._session.options.step == "proximal":
            return constants
        for number in range(min(model.outputs.size, 1 + MOST_DERIVED)):
            try:
                constants[number] = upper_curvature(graph, model.outputs.take(np.array([number])))
            except OptionError:
                continue
        if (rows.is_term & ~rows.is_affine).any():  # Their error falls on the objective.
            constants[0] = np.nan
        return constants

    def _subproblem(self, k: int) -> tuple[Subproblem, cp.Problem]:
        point, constants = self._point, self._constants
        levels = self._merit.levels(k, point, self._lin, self._accuracy)
        data = posed(self._merit, point, self._lin, Metric(constants[0]), constants[1:], levels)
        return data, self._write(data, point.base + self._nlp.model.constant, levels)

    def _judge(self, data: Subproblem, x: Array) -> tuple[bool, float]:
        """Move to a subproblem's answer if the true model accepts it, and adjust the constants.

        Returns whether it was accepted, and by how much it lowers the objective.
        """
        nlp, before = self._nlp, self._point
        found = nlp.defined_at(nlp.clip(x)) if np.isfinite(x).all() else None
        if found is None or nlp.crosses_pole(before, found[0]):
            self._constants[0] *= CONSTANT_CHANGE**2  # That shortens the step.
            return False, np.inf

        point, step = found[0], found[0].x - before.x
        is_broken = np.append(
            point.objective > before.objective, (point.rows >= 0) & self._merit.leveled
        )
        shown = self._curvatures(data, point, step)
        is_too_small = is_broken & (shown > self._constants)
        if not is_broken.any():
            lowered = np.maximum(CURVATURE_MARGIN * shown, self._constants / CONSTANT_CHANGE)
            self._constants = np.where(self._is_derived, self._constants, lowered)
            self._point, self._lin = found
        elif is_too_small.any():
            raised = np.maximum(CURVATURE_MARGIN * shown, self._constants * CONSTANT_CHANGE)
            self._constants = np.where(is_too_small, raised, self._constants)
            return False, np.inf
        elif is_broken[1:].any():  # The surrogates were right, so the solver has missed them.
            self._accuracy *= CONSTANT_CHANGE**2
            return False, np.inf
        gain = before.objective - point.objective
        return not is_broken.any(), max(gain, 0.0)

    def _curvatures(self, data: Subproblem, point: Evaluation, step: Array) -> Array:
        """Return for each function the constant that would make its surrogate exact at `point`."""
        before, merit, squared = self._point, self._merit, max(step @ step, np.finfo(float).tiny)
        rows = data.rows(step) - data.values + before.rows
        objective = before.base + data.objective(step) + merit.penalty(rows)
        errors = np.append(point.objective - objective, point.rows - rows)
        return np.append(0.0, data.curvature) + 2 * errors / squared
