"""Chooses the kind of step: from the model's structure at first, and later from the work done.

Work is counted, not timed, so that runs repeat.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from lcpg_model.linalg.arrays import stored_entries
from lcpg_model.linalg.kkt.system import KktSystem, least_work
from lcpg_model.linalg.patterns import TooDense
from lcpg_model.model.derivatives import ENTRY_WORK, SecondOrder, planning_work, sweep_work
from lcpg_model.model.gauss_newton import SMALL_SIZE
from lcpg_model.model.model import Model
from lcpg_model.model.rewritten import Epigraph, epigraph_obstacle
from lcpg_model.model.rows import RowKind
from lcpg_model.options import Options
from lcpg_model.subproblem.choice import FEW_ROWS

# With this many inequalities for each variable, most are far off, and screening skips them.
SCREENED_ROWS = 4
# But it saves too little if each costs this many times a dense affine row to evaluate.
DEAR_ROW = 10
# With this many variables for each dense row, a subproblem costs less than a sparse factorisation.
WIDE = 10
# With this many bounded variables, and as many dear rows or several equalities, a dense subproblem
# tries more active sets than a Newton step costs.
MANY_BOUNDED = 20
# Quasi-Newton steps get at least this many tries: on a small model, a large one, a screened one.
TRIES_IF_SMALL, TRIES, TRIES_IF_SCREENED = 30, 60, 200
# A solve takes about this many Newton steps, or the second number if there is no barrier.
NEWTON_STEPS, PLAIN_NEWTON_STEPS = 25, 4
# The fixed work of any step, and how many sweeps a subproblem with many rows costs.
STEP_WORK, SWEEPS_FOR_MANY_ROWS = 2e7, 50
# The most variables for a dense metric. Many rows or cones need an interior point method, which
# factorises it a dozen times a subproblem.
LARGEST_DENSE, LARGEST_DENSE_WITH_ROWS = 1000, 300


class StepKind(Enum):
    FIXED = "the paper's"
    QUASI_NEWTON = "quasi-Newton"
    RESCALED = "quasi-Newton, in units from the Hessian's diagonal"
    EXACT_METRIC = "subproblems with the exact Hessian"
    NEWTON = "Newton"

    @property
    def is_exact(self) -> bool:
        return self in (StepKind.EXACT_METRIC, StepKind.NEWTON)


@dataclass(frozen=True)
class Choice:
    kind: StepKind
    reason: str

    def __str__(self) -> str:
        return f"Steps: {self.kind.value}, {self.reason}."


TOO_LARGE = Choice(StepKind.QUASI_NEWTON, "since the Hessian or its factor is too large")


def _newton_steps(model: Model) -> int:
    has_barrier = model.sides.convex_kinks or np.isfinite(model.box).any()
    return NEWTON_STEPS if has_barrier or not model.is_two_sided.all() else PLAIN_NEWTON_STEPS


class NewtonSetup:
    """The smooth model and the patterns, which all the starts of a solve share."""

    def __init__(self, model: Model) -> None:
        is_smooth = not (model.sides.convex_kinks or (model.kinds == RowKind.OPPOSED).any())
        self.model = model if is_smooth else Epigraph(model)
        self.derivatives = own = SecondOrder(self.model)
        self.system = KktSystem(own.hessian, own.links, own.jacobian)
        self.work = STEP_WORK + own.work + self.system.work
        self.solve_work = self.work * _newton_steps(model)


class Setups:
    """Keeps one between solves, for as long as new Parameters leave its patterns alone."""

    _newton: NewtonSetup | None = None

    def newton(self, model: Model) -> NewtonSetup:
        if (known := self._newton) is not None:
            if isinstance(known.model, Epigraph):
                known.model.reload()
            if known.derivatives.reload(known.model):
                return known
        self._newton = None  # its factor is freed first
        self._newton = NewtonSetup(model)
        return self._newton


class Chooser:
    def __init__(self, model: Model, options: Options, setups: Setups) -> None:
        self._model, self._options, self._setups = model, options, setups
        self._has_many_rows = model.kinds.size > FEW_ROWS
        self._has_dear_rows = model.tape.work >= DEAR_ROW * model.size * model.kinds.size
        is_crowded = (~model.is_two_sided).sum() > SCREENED_ROWS * model.size
        self._is_screened = self._has_many_rows and is_crowded and not self._has_dear_rows

    @cached_property
    def _obstacle(self) -> str | None:
        """Why each step must be a convex subproblem."""
        if self._options.solver:
            return f"{self._options.solver} is to solve each subproblem"
        if self._model.spectral_counts is not None:
            return "spectral terms are kept exact"
        if self._model.cones:
            return "cones need a conic solver"
        has_affine_rows = (self._model.is_affine & ~self._model.is_term).any()
        if (
            self._model.tape.takes_differences
            and has_affine_rows
            and self._options.step != "newton"
        ):
            return "users' code is evaluated only where the affine rows hold"
        node = epigraph_obstacle(self._model)
        return f"{node.op.name} needs a conic solver" if node else None

    @cached_property
    def newton(self) -> NewtonSetup | None:
        try:
            return None if self._obstacle else self._setups.newton(self._model)
        except (TooDense, MemoryError):
            return None

    @cached_property
    def _step_work(self) -> float:
        """Of one quasi-Newton step."""
        sweep = sweep_work(self._model.tape) + ENTRY_WORK * stored_entries(self._model.matrix)
        is_dear = self._has_many_rows and not self._is_screened
        return STEP_WORK + sweep * (SWEEPS_FOR_MANY_ROWS if is_dear else 3)

    @cached_property
    def _work_to_try_newton(self) -> float:
        """Planning, and the least that the steps could then cost."""
        model, tape = self._model, self._model.tape
        batches = (tape.batches[number] for number in tape.varying)
        blocks = (batch.op.dense_block(batch.size, batch.widths) for batch in batches)
        factor = max((least_work(model.size, block) for block in blocks), default=0.0)
        return max(planning_work(model), _newton_steps(model) * factor)

    def _exact(self, reason: str) -> Choice | None:
        """The steps with exact curvature that the model allows, if any."""
        model = self._model
        if not self._obstacle:
            return Choice(StepKind.NEWTON, reason) if self.newton else None
        is_spectral = model.spectral_counts is not None
        if is_spectral and self._options.solver == "NATIVE":
            return None
        is_dear = self._has_many_rows or model.cones or is_spectral
        is_plain = self._options.step == "newton" or not is_dear
        if model.size > (LARGEST_DENSE if is_plain else LARGEST_DENSE_WITH_ROWS):
            return None
        return Choice(StepKind.EXACT_METRIC, f"{reason}, and {self._obstacle}")

    @cached_property
    def first(self) -> Choice:
        model, options = self._model, self._options
        if options.step == "fixed":
            return Choice(StepKind.FIXED, "as asked")
        if options.step == "newton":
            return self._exact("as asked") or TOO_LARGE
        reason = self._reason_for_first_order()
        if reason is None:
            if self.newton is None:
                return TOO_LARGE
            if self.newton.work <= NEWTON_STEPS * self._step_work:
                cause = "many rows or bounds" if model.size <= SMALL_SIZE else "sparse curvature"
                cause = cause if model.is_monotone else "nonlinear equalities"
                return Choice(
                    StepKind.NEWTON, f"since the model has {cause} and the factor is cheap"
                )
            reason = "a factorisation would cost many gradients"
        return Choice(StepKind.QUASI_NEWTON, f"since {reason}")

    def _reason_for_first_order(self) -> str | None:
        model, options, tape = self._model, self._options, self._model.tape
        if (
            options.is_stochastic
            or options.inexact
            or not options.adapts
            or options.output != "last"
        ):
            return "the options ask for the paper's subproblems"
        if self._obstacle:
            return self._obstacle
        if not self._has_many_rows and tape.has_data:
            if tape.takes_differences:
                return "users' code or a matrix atom has no second derivatives"
            if model.is_monotone or planning_work(model) > NEWTON_STEPS * self._step_work:
                return "data makes the Hessian dense, and there are few rows"
        if not model.is_monotone:
            has_kinks = model.sides.linearised and model.size <= SMALL_SIZE
            return "the model is small, and has kinks on their concave side" if has_kinks else None
        if (
            model.is_affine.all()
            and not model.has_affine_objective
            and model.graph.is_convex(model.objective, -1)
        ):
            return "the objective is concave, so its linearisation holds for steps of any length"
        if model.sides.has_norms:
            return "a conic solver takes the 2-norms as they are"
        is_wide = self._has_many_rows and model.size > WIDE * model.kinds.size
        if is_wide and isinstance(model.matrix, np.ndarray) and model.matrix.shape[0] > FEW_ROWS:
            return "the rows are dense and few beside the variables, which suits BLAS"
        if self._is_screened:
            return "most rows are far off, and screening skips them"
        if model.size <= SMALL_SIZE and not self._has_many_rows:
            is_bounded = np.isfinite(model.box).any(axis=0).sum() >= MANY_BOUNDED
            is_tight = self._has_dear_rows and model.kinds.size >= MANY_BOUNDED
            is_tight |= (model.kinds == RowKind.EQUALITY).sum() > 1
            if is_bounded and is_tight:
                return None
            return "the model is small, and every such step is feasible"
        if not self._has_many_rows and not (
            tape.couples_variables and not model.sides.convex_kinks
        ):
            return "there are few rows, and the subproblem has a closed form"
        return None

    def when_slow(self, steps: int, can_rescale: bool) -> Choice | None:
        """Dearer steps, once `steps` quasi-Newton ones have cost as much as those would."""
        model, spent = self._model, steps * self._step_work
        tries = TRIES_IF_SMALL if model.size <= SMALL_SIZE else TRIES
        if not self._options.adapts or steps < (TRIES_IF_SCREENED if self._is_screened else tries):
            return None
        reason = f"since {steps} quasi-Newton steps have cost as much"
        if self._obstacle:
            is_due = spent >= 2 * model.size * sweep_work(model.tape)
        else:
            setup = self.newton if spent >= self._work_to_try_newton else None
            is_due = setup is not None and spent >= setup.solve_work
        if is_due and (choice := self._exact(reason)):
            return choice
        is_rescalable = can_rescale and not model.cones and model.spectral_counts is None
        is_rescalable &= steps >= 2 * tries
        return Choice(StepKind.RESCALED, "since the descent is slow") if is_rescalable else None

    def when_missed(self, steps: int) -> Choice:
        """For a descent that other steps have taken for finished."""
        most, reason = (
            max(TRIES, steps) * self._step_work,
            "since the Hessian shows a further descent",
        )
        if self._options.adapts and (self._obstacle or self._work_to_try_newton <= most):
            return self._exact(reason) or self.first
        return self.first

    def after(self, choice: Choice, failure: str) -> Choice | None:
        """The other family of steps."""
        model = self._model
        suits_first_order = model.is_monotone or model.sides.linearised or model.size <= SMALL_SIZE
        if choice.kind is StepKind.NEWTON and not suits_first_order:
            return None  # a penalty is no match for so many equalities
        if choice.kind.is_exact:
            return Choice(StepKind.QUASI_NEWTON, f"since steps with exact curvature {failure}")
        return self._exact(f"since quasi-Newton steps {failure}") if self._options.adapts else None
