"""Chooses the kind of step: by what the model allows, and then by what each kind would cost.

Work is counted, not timed, so that solves repeat. Its unit is that of `sweep_work`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lcpg_model.autodiff.tape import nodes_below
from lcpg_model.graph.op import OpName
from lcpg_model.linalg.arrays import stored_entries
from lcpg_model.linalg.kkt.system import least_work
from lcpg_model.linalg.patterns import TooDense
from lcpg_model.local.barrier.plan import Newton
from lcpg_model.local.request import Choice, Start, StepKind
from lcpg_model.local.stopping.basins import may_bend_down
from lcpg_model.model.code import code_ops
from lcpg_model.model.convex_parts import is_difference_of_convex
from lcpg_model.model.derivatives import (
    ENTRY_WORK,
    LIGHT_TAPE,
    differences,
    planning_work,
    sweep_work,
)
from lcpg_model.model.epigraph import epigraph_obstacle, has_scalar_epigraph
from lcpg_model.model.instance import Instance
from lcpg_model.model.model import Model
from lcpg_model.model.points import Evaluation
from lcpg_model.ops.matrices import Spectral
from lcpg_model.options import Options
from lcpg_model.subproblem.choice import FEW_ROWS

# Up to this many variables, dense algebra costs less than the calls around it.
SMALL_SIZE = 120
# The most variables for a dense Hessian in a subproblem.
LARGEST_DENSE = 1000
# Beyond this many variables, a Newton step on a matrix inequality costs as much as hundreds of
# eigendecompositions, so spectral terms that have proximal maps are kept by those.
LARGE_SPECTRAL_SIZE = 1000
# The fixed work of a quasi-Newton step, of a Newton step, and of a call of users' code, which
# may be a simulator.
STEP_WORK, NEWTON_STEP_WORK, CODE_WORK = 2e7, 8e6, 2e8
# The usual steps of a descent, of each kind.
QUASI_NEWTON_STEPS, NEWTON_STEPS = 50, 25
# A quasi-Newton step costs this many sweeps or Hessian products.
STEP_SWEEPS = 3
# Planning Newton steps may only show that they are dear, so it must cost this much less than it
# could save.
PLANNING_ODDS = 4
# With this many rows violated, there is a basin to choose.
MANY_VIOLATIONS = 10

# These solvers take every cone that a convex atom may need.
EVERY_CONE_SOLVERS = ("CLARABEL", "MOSEK", "SCS")

TOO_LARGE = Choice(StepKind.QUASI_NEWTON, "since the Hessian or its factor is too large")


def has_cheap_newton_steps(model: Model, options: Options) -> bool:
    """Whether the model allows Newton steps, and is so light that planning them costs little."""
    if options.solver or options.step == "proximal":
        return False
    if model.tape.has_opaque_op or epigraph_obstacle(model):
        return False
    has_cones = model.cones and not model.cone_terms
    return (
        not has_cones and model.tape.work <= LIGHT_TAPE and not has_spectral_steps(model, options)
    )


def has_spectral_steps(model: Model, options: Options) -> bool:
    """Whether subproblems keep the spectral terms by their proximal maps."""
    if options.solver not in (None, "NATIVE") or model.spectral_counts is None:
        return False
    # Those steps are slow beside many rows, or beside the curvature of a log_det.
    ops = (batch.op for batch in model.tape.batches)
    is_curved = any(isinstance(op, Spectral) and not op.kinked for op in ops)
    is_plain = model.all_kinds.size <= FEW_ROWS and not is_curved
    return options.solver == "NATIVE" or model.size > (
        SMALL_SIZE if is_plain else LARGE_SPECTRAL_SIZE
    )


def _limits_a_rank(model: Model) -> bool:
    """Whether a row has a spectral kink on its concave side. Such a row seldom has an interior."""
    nodes = nodes_below(model.graph, model.all_rows) - set(model.sides.convex_kinks)
    ops = (model.graph.nodes[number].op for number in nodes)
    return any(isinstance(op, Spectral) and op.kinked for op in ops)


class Costs:
    def __init__(self, nlp: Instance, options: Options) -> None:
        self.nlp, self._model, self._options = nlp, nlp.model, options
        self._has_exact_steps = options.adapts
        self._patterns, self._lacks_room = nlp.model.tape.learned_patterns, False

    @cached_property
    def _obstacle(self) -> str | None:
        """Why each step must be a convex subproblem."""
        model = self._model
        if self._options.step == "proximal":
            return "LCPG steps were asked for"
        if self._options.solver:
            return f"{self._options.solver} is to solve each subproblem"
        if has_spectral_steps(model, self._options) and self._options.step != "newton":
            return "spectral terms are kept exact"
        if model.cones and not model.cone_terms:
            return "cones need a conic solver"
        if self._lacks_room:
            return "your code is called only inside the affine constraints, which have no interior"
        node = epigraph_obstacle(model)
        return f"{node.op.title or node.op.name} needs a conic solver" if node else None

    @cached_property
    def newton(self) -> Newton | None:
        try:
            return None if self._obstacle else Newton(self.nlp)
        except (TooDense, MemoryError):
            return None

    @cached_property
    def padded_newton(self) -> Newton | None:
        """The plan for steps on an active set, which take norms as smooth rows and no cones."""
        if self._obstacle or self.has_conic_subproblems:
            return None
        if not self._model.sides.has_norms:
            return self.newton
        try:
            return Newton(self.nlp, pads_norms=True)
        except (TooDense, MemoryError):
            return None

    def newton_for(self, steps: Choice | None) -> Newton | None:
        return self.padded_newton if steps and steps.kind is StepKind.ACTIVE_SET else self.newton

    def __enter__(self) -> "Costs":
        return self

    def __exit__(self, *error: object) -> None:
        for newton in {vars(self).pop(name, None) for name in ("newton", "padded_newton")}:
            if newton:
                newton.release()

    def after_new_patterns(self) -> Choice | None:
        """Return the steps to begin with, if users' code has shown another sparsity than was known.

        Every cost and plan is then worked out again.
        """
        if self._patterns == self._model.tape.learned_patterns:
            return None
        self._patterns = self._model.tape.learned_patterns
        return self._afresh()

    @cached_property
    def is_confined(self) -> bool:
        """Whether Newton steps must keep to affine rows or cones, for the sake of users' code."""
        rows = self.nlp.rows
        has_walls = (rows.is_affine & ~rows.is_term & ~rows.is_exact).any() or self.nlp.cones
        return self._model.tape.has_opaque_op and bool(has_walls)

    def without_room(self) -> Choice:
        """Return the steps to take, now that confined Newton steps have found no interior."""
        self._lacks_room = True
        return self._afresh()

    def _afresh(self) -> Choice:
        self.__exit__()
        for name in vars(self).keys() & vars(Costs).keys():  # the cached properties
            delattr(self, name)
        return self.first

    def rule_out_exact_steps(self) -> None:
        self._has_exact_steps = False

    def _exact(self, reason: str) -> Choice | None:
        """The steps with exact curvature that the model allows, if any."""
        if not self._has_exact_steps:
            return None
        if not self._obstacle:
            return Choice(StepKind.NEWTON, reason) if self.newton else None
        is_native = self._model.spectral_counts is not None and self._options.solver == "NATIVE"
        if is_native or self.nlp.size > LARGEST_DENSE:
            return None
        return Choice(StepKind.EXACT_METRIC, f"{reason}, and {self._obstacle}")

    @cached_property
    def has_conic_subproblems(self) -> bool:
        """Whether a subproblem would cost about as much as a whole descent by Newton steps."""
        return not (self._obstacle or has_scalar_epigraph(self._model))

    @cached_property
    def _suits_convex_concave(self) -> bool:
        """Whether a subproblem can keep the whole convex part, and is a conic solve anyway."""
        model, solver = self._model, self._options.solver
        if solver not in (None, *EVERY_CONE_SOLVERS) or has_spectral_steps(model, self._options):
            return False
        has_cusps = model.penalties - {OpName.CONCAVE_PART}
        # A norm lies above its tangent, so on the concave side it needs no quadratic term.
        has_norms = any(batch.op.is_two_norm for batch in model.tape.batches)
        is_conic = model.cones or model.sides.prox_terms or has_cusps or has_norms
        has_interior = not self.nlp.rows.has_nonlinear_equality
        return bool(is_conic) and has_interior and is_difference_of_convex(model)

    @cached_property
    def _call_work(self) -> float:
        return CODE_WORK * self._model.tape.has_opaque_op

    @cached_property
    def _crowding(self) -> float:
        """Inequalities and kinks for each variable. If there are many, most are far off: screening
        then skips them, while a barrier takes more steps.
        """
        nodes, kinks = self._model.graph.nodes, self._model.sides.convex_kinks
        count = np.count_nonzero(self.nlp.rows.is_exact) + sum(2 * nodes[n].size for n in kinks)
        return max(1.0, count / (2 * max(self.nlp.size, 1)))

    @cached_property
    def step_work(self) -> float:
        """Of one quasi-Newton step. With many rows, or penalties, it is an interior point solve."""
        sweep = sweep_work(self._model.tape) + ENTRY_WORK * stored_entries(self.nlp.rows.matrix)
        rows = self.nlp.rows
        is_dear = rows.count > FEW_ROWS or (
            rows.has_nonlinear_equality and self.nlp.size > SMALL_SIZE
        )
        sides = self._model.sides
        is_dear |= len(sides.prox_terms) > len(sides.groups)
        solve = NEWTON_STEPS * (NEWTON_STEP_WORK + sweep) / self._crowding if is_dear else 0.0
        return STEP_WORK + STEP_SWEEPS * sweep + solve + self._call_work

    @cached_property
    def first_order_work(self) -> float:
        """Of a descent by quasi-Newton steps. Under a penalty, each nonlinear equality adds about
        one. Where each term couples only a few variables, news has to travel between them.
        """
        steps = QUASI_NEWTON_STEPS + np.count_nonzero(self.nlp.rows.is_nonlinear_equality)
        travel = 0 if self._model.tape.has_data else self.nlp.size / STEP_SWEEPS
        return float(steps + travel) * self.step_work

    def exact_work(self, affordable: float) -> float:
        """Of a descent with exact curvature. It is planned only if it may be `affordable`."""
        model, size, rows = self._model, self.nlp.size, self.nlp.rows
        calls = (1 + differences(model)) * self._call_work
        if self._obstacle:  # many rows or cones factorise the Hessian at each interior point step
            is_dear = rows.count > FEW_ROWS or model.cones or model.sides.prox_terms
            factors = size**3 * (NEWTON_STEPS if is_dear else 1)
            return NEWTON_STEPS * (self.step_work + calls + factors) + size * sweep_work(model.tape)
        batches = (model.tape.batches[number] for number in model.tape.varying)
        blocks = (batch.op.dense_block(batch.size, batch.widths) for batch in batches)
        factor = max((least_work(size, block) for block in blocks), default=0.0)
        steps = NEWTON_STEPS * self._crowding
        least = max(
            PLANNING_ODDS * planning_work(model), steps * (NEWTON_STEP_WORK + calls + factor)
        )
        if least > affordable:
            return least
        return steps * (NEWTON_STEP_WORK + calls + self.newton.work) if self.newton else np.inf

    @cached_property
    def first(self) -> Choice:
        options = self._options
        if options.step == "fixed":
            return Choice(StepKind.FIXED, "as asked")
        if options.step == "proximal":
            return Choice(StepKind.QUASI_NEWTON, "as asked")
        if options.step == "newton":
            return self._exact("as asked") or TOO_LARGE
        if (
            options.is_stochastic
            or options.inexact
            or not options.adapts
            or options.output != "last"
        ):
            return Choice(
                StepKind.QUASI_NEWTON, "since the options ask for the paper's subproblems"
            )
        if self._obstacle:
            kind = StepKind.CONVEX_CONCAVE if self._suits_convex_concave else StepKind.QUASI_NEWTON
            return Choice(kind, f"since {self._obstacle}")
        model, rows = self._model, self.nlp.rows
        if not all(node.op.kinked for node in model.sides.prox_terms):
            return Choice(StepKind.QUASI_NEWTON, "since lm.prox asks for terms that are kept exact")
        if model.sides.has_ties and _limits_a_rank(model):
            return Choice(StepKind.QUASI_NEWTON, "since a limit on a rank leaves no interior")
        if self.has_conic_subproblems:
            if newton := self._exact("since each subproblem would be a whole conic solve"):
                return newton
            if self._suits_convex_concave:
                return replace(TOO_LARGE, kind=StepKind.CONVEX_CONCAVE)
            return TOO_LARGE
        if model.sides.has_cusps and not rows.has_nonlinear_equality:  # multipliers have no bound
            return Choice(StepKind.QUASI_NEWTON, "since subproblems keep a penalty's kink exact")
        if self.exact_work(self.first_order_work) <= self.first_order_work:
            cause = "the model has nonlinear equalities and " * rows.has_nonlinear_equality
            return Choice(StepKind.NEWTON, f"since {cause}its Hessian is cheap to factorise")
        if not all(op.jacobians.is_known for op in code_ops(model).values()):
            reason = "since your code is taken to be dense, unless its first Jacobian is sparse"
            return Choice(StepKind.QUASI_NEWTON, reason)
        cause = (
            "data makes the Hessian dense"
            if model.tape.has_data
            else "the Hessian is costly to factorise"
        )
        return Choice(StepKind.QUASI_NEWTON, f"since {cause}, and gradients cost far less")

    def first_from(self, start: Start) -> Choice:
        steps = start.steps or self.first
        if not steps.kind.is_newton:
            return steps
        if start.is_answer and self.padded_newton:
            return Choice(StepKind.ACTIVE_SET, steps.reason)
        return Choice(StepKind.NEWTON, steps.reason) if self.newton else self.first

    def for_basins(self, start: Evaluation) -> Choice | None:
        """From a start that breaks many of a crowd of rows, a penalty picks a better basin.

        Only rows that bend downwards count, since a convex row has no other side to choose.
        """
        rows, is_free = self.nlp.rows, self._options.step != "newton" and not self._model.is_convex
        if not is_free or rows.has_nonlinear_equality or self._crowding < 2:
            return None
        is_violated = rows.is_exact & (start.rows > 0)
        if np.count_nonzero(is_violated) < MANY_VIOLATIONS:
            return None
        if np.count_nonzero(is_violated & may_bend_down(self.nlp, start)) < MANY_VIOLATIONS:
            return None
        return Choice(StepKind.QUASI_NEWTON, "since the start violates many constraints")

    def cold(self, steps: Choice | None) -> Choice:
        """The same family of steps, for a start that is no answer."""
        is_warm = steps is not None and steps.kind is StepKind.ACTIVE_SET
        return (
            Choice(StepKind.NEWTON, "since the active set has changed")
            if is_warm
            else steps or self.first
        )

    def after(self, steps: float, present: Choice) -> Choice | None:
        """Other steps, once so many of the present kind have cost more than those would."""
        if (
            steps < NEWTON_STEPS
            or not self._options.adapts
            or present.kind is StepKind.CONVEX_CONCAVE
        ):
            return None
        if present.kind.is_exact:
            each = self.exact_work(np.inf) / (NEWTON_STEPS * self._crowding)
            is_slow = (steps - QUASI_NEWTON_STEPS) * each >= self.first_order_work
            is_slow &= self._options.step != "newton" and not self.has_conic_subproblems
            return self.other_family(present, "are slow") if is_slow else None
        is_plain = present.kind is StepKind.QUASI_NEWTON
        if is_plain and (seeded := self._seeded(steps)):
            return seeded
        if self.exact_work(spent := steps * self.step_work) <= spent:
            return self._exact(f"since {steps:.0f} quasi-Newton steps have cost as much")
        return self._rescaled(steps) if is_plain else None

    def _seeded(self, steps: float) -> Choice | None:
        """A limited memory may never learn what one Hessian by differences shows at once."""
        if self._call_work and SMALL_SIZE < self.nlp.size <= min(LARGEST_DENSE, 2 * steps):
            return Choice(StepKind.SEEDED, f"since {steps:.0f} steps have cost half as much")
        return None

    def _rescaled(self, steps: float) -> Choice | None:
        model = self._model
        is_rescalable = not (model.cones or self._call_work) and model.spectral_counts is None
        if is_rescalable and steps >= 2 * QUASI_NEWTON_STEPS:
            return Choice(StepKind.RESCALED, "since the descent is slow")
        return None

    def with_hessian(self, steps: int) -> Choice:
        """For a way down that the Hessian shows, after so many steps that missed it."""
        affordable = max(QUASI_NEWTON_STEPS, steps) * self.step_work
        is_cheap = self._obstacle or self.exact_work(affordable) <= NEWTON_STEPS * affordable
        return (is_cheap and self._exact("since the Hessian shows a further descent")) or self.first

    def other_family(self, steps: Choice, failure: str) -> Choice | None:
        if steps.kind is StepKind.CONVEX_CONCAVE:
            return Choice(StepKind.QUASI_NEWTON, f"since convex-concave steps {failure}")
        if not steps.kind.is_exact:
            return self._exact(f"since quasi-Newton steps {failure}")
        # A penalty is no match for many equalities, unless a kink is to blame.
        is_hopeless = self.nlp.rows.has_nonlinear_equality and self.nlp.size > SMALL_SIZE
        if steps.kind is StepKind.NEWTON and is_hopeless and not self._model.sides.linearised:
            return None
        return Choice(StepKind.QUASI_NEWTON, f"since steps with exact curvature {failure}")


class Allowance:
    """Counts the steps of one descent, in all its phases, and says when it is overdue.

    It is `patience` times the usual one.
    """

    def __init__(
        self, costs: Costs, steps: Choice, patience: float, is_spent: Callable[[], bool]
    ) -> None:
        self._costs, self._choice, self._patience, self._is_spent = costs, steps, patience, is_spent
        self._steps, self._products = 0, costs.nlp.calls.products
        self.next_steps: Choice | None = None

    def is_overdue(self) -> bool:
        self._steps += 1
        if self._is_spent():
            return True
        steps = self._steps + (self._costs.nlp.calls.products - self._products) // STEP_SWEEPS
        self.next_steps = self._costs.after(steps / self._patience, self._choice)
        return self.next_steps is not None
