"""Finds a point for proximal steps: one where the model is defined, then one strictly inside."""

from dataclasses import dataclass

import numpy as np

from lcpg_model.control.endings import Ending
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.local.algorithm import descend
from lcpg_model.local.contract import Proposal
from lcpg_model.local.costs import MANY_VIOLATIONS, Allowance
from lcpg_model.local.proximal.line_search import Trial
from lcpg_model.local.proximal.merit import FeasibilityMerit, HomotopyMerit
from lcpg_model.local.proximal.step import ProximalStep
from lcpg_model.local.run import Run
from lcpg_model.local.start.points import Undefined, perturbed, projections
from lcpg_model.local.stopping.certificate import FEASIBILITY, RowScales
from lcpg_model.local.stopping.divergence import LEVEL
from lcpg_model.local.stopping.termination import Termination, Visit
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.model.rows import RowKind
from lcpg_model.model.saturation import SATURATED, saturated_arguments
from lcpg_model.model.transforms import (
    beside_affine_rows,
    domains_as_rows,
    in_logarithms,
    values_at,
)
from lcpg_model.ops.matrices import Spectral
from lcpg_model.stochastic.estimators import Estimator

# The margins inside the inequalities that the feasibility phase aims at, in turn.
MARGINS = (1e-3, 1e-6, 1e-9)
# A row is well off at this many margins.
WELL_OFF = 10
# Where the model is undefined at a start, it is moved by these shares of its size, in turn. After
# the last it is shrunk as often, in case it overflows.
NUDGES = (0.1, 0.2, 0.4, 0.8)


class Feasibility(Termination):
    """Ends once the merit's rows hold with their margins, or come no closer."""

    def __init__(self, run: Run, step: ProximalStep, allowance: Allowance | None) -> None:
        super().__init__(run, step)
        self._merit, self._allowance = step.merit, allowance

    def on_arrival(self, point: Evaluation, lin: Linearization) -> Ending | None:
        super().on_arrival(point, lin)
        if self._merit.is_reached(point, lin):
            return Ending.REACHED
        if self._allowance is None:  # its points are not the user's
            return None
        # A point on the boundary is left for one inside, whose objective may be higher.
        iterate, incumbent = self.visit.iterate, self.run.incumbent
        (incumbent.note if iterate.feasible else incumbent.report)(iterate)
        return (
            Ending.OVERDUE if self._merit.may_hand_over and self._allowance.is_overdue() else None
        )

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        is_solved = isinstance(proposal, Trial) and proposal.solution.converged
        is_over = self._merit.is_spent(self.visit.point, proposal if is_solved else None)
        return Ending.STALLED if is_over else None


@dataclass
class PhaseOne:
    """With an `allowance`, its points are reported and count against it."""

    run: Run
    allowance: Allowance | None = None

    def _descend(
        self, merit: FeasibilityMerit, point: Evaluation, lin: Linearization
    ) -> tuple[Ending, Visit]:
        estimator = Estimator(merit.nlp)
        step = ProximalStep(self.run, merit, estimator)
        termination = Feasibility(self.run, step, self.allowance)
        return descend(step, estimator, termination, point, lin), termination.visit

    def by_homotopy(
        self, nlp: Instance, point: Evaluation, lin: Linearization
    ) -> tuple[Evaluation, Linearization]:
        """Where a penalised descent first becomes feasible; the same point if it does not."""
        options, merit = self.run.options, HomotopyMerit(nlp, point, lin, MARGINS[0])
        far_off = (point.rows > -WELL_OFF * merit.anchors)[nlp.rows.is_exact].sum()
        # One matrix inequality stands for many rows.
        has_matrix = any(isinstance(node.op, Spectral) for node in nlp.model.sides.prox_terms)
        has_choice = far_off >= (1 if has_matrix else MANY_VIOLATIONS) and not nlp.model.is_convex
        if not has_choice or options.is_stochastic or options.step == "fixed":
            return point, lin
        ending, end = self._descend(merit, point, lin)
        return (end.point, end.lin) if ending is Ending.REACHED else (point, lin)

    def find_interior(
        self, nlp: Instance, point: Evaluation, lin: Linearization, equalities_too: bool = False
    ) -> tuple[Ending, Visit, Array]:
        """How and where it ended, and the inequalities that have no interior there."""
        merits = [FeasibilityMerit(nlp, point, lin, margin, equalities_too) for margin in MARGINS]
        is_exact, none = nlp.rows.is_exact, np.zeros(nlp.rows.count, dtype=bool)
        for merit in merits:
            ending, end = self._descend(merit, point, lin)
            point, lin = end.point, end.lin
            if ending is not Ending.STALLED:
                return ending, end, none
            missed = merit.weights @ np.where(is_exact, nlp.rows.excess(point.rows), 0.0)
            is_off = end.relative_violation > FEASIBILITY
            if is_off and missed > -WELL_OFF * merit.weights @ merit.anchors:
                return Ending.NOT_FEASIBLE, end, none
        return Ending.REACHED, end, is_exact & (point.rows > WELL_OFF * merits[1].anchors)

    def in_logarithms(self, x: Array) -> Array | None:
        """A point that meets the rows, or comes near, if all the variables are positive."""
        nlp = self.run.nlp
        if nlp.cones or not x.size or not ((nlp.box.lower >= 0) & (x > 0)).all():
            return None
        logs = in_logarithms(nlp, x)
        if not logs.rows.count or (found := logs.defined_at(np.log(x))) is None:
            return None
        return np.exp(self.find_interior(logs, *found, equalities_too=True)[1].point.x)

    def unsaturated(self, x: Array, outputs: Affine) -> Array | None:
        """A point where what is flat or overflows in `outputs` has small arguments.

        Where those contradict each other, the furthest half is given up, in turn.
        """
        run, found = self.run, None
        arguments = saturated_arguments(run.nlp, outputs, x)
        while arguments.size:
            rows = concatenate([arguments, -arguments]).shifted(-1.0)
            nlp = beside_affine_rows(run.nlp, rows, RowKind.INEQUALITY)
            if (start := nlp.defined_at(nlp.clip(x))) is None:
                break
            x = found = run.nlp.clip(PhaseOne(run).find_interior(nlp, *start)[1].point.x)
            sizes = np.abs(values_at(nlp.model.graph, arguments, x, nlp))
            if not (missed := np.count_nonzero(sizes > SATURATED)):
                break
            arguments = arguments.take(sizes.argsort()[: -((missed + 1) // 2)])
        return found

    def admit(self, given: Array) -> tuple[Evaluation, Linearization] | None:
        """A nearby point where the model is defined; None if the convex constraints allow none."""
        run, nlp, x = self.run, self.run.nlp, given
        for attempt in range(3 * len(NUDGES)):
            inside = None
            for inside in projections(run, nlp, x):
                if found := nlp.defined_at(inside):
                    return found
            if inside is not None and nlp.model.domains:
                inside = self._enter_domains(inside)
                if inside is not None and (found := nlp.defined_at(inside)):
                    return found
            if inside is None:
                self._note_violation(x)
                return None
            small = None if attempt else self.unsaturated(inside, nlp.model.outputs)
            for near in () if small is None else projections(run, nlp, small):
                if found := nlp.defined_at(near):
                    return found
            # Positive first, the side that most models intend for a divisor or a root.
            shift = perturbed(run.rng, nlp, given, NUDGES[attempt // 2 % len(NUDGES)]) - given
            x = given + (shift if attempt % 2 else np.abs(shift))
            if (shrinks := attempt - 2 * len(NUDGES)) >= 0:
                x = x / max(1.0, largest(x)) / 10**shrinks
        raise Undefined

    def _enter_domains(self, x: Array) -> Array | None:
        run, reachable = self.run, -1
        # A domain nested in another can be evaluated only once the inner one holds.
        while (nlp := domains_as_rows(run.nlp, x)).model.all_kinds.size > reachable:
            reachable = nlp.model.all_kinds.size
            if (inside := next(projections(run, nlp, x), None)) is None:
                return None
            if (found := nlp.defined_at(inside)) is None:
                break
            x = PhaseOne(run).find_interior(nlp, *found)[1].point.x
        return x

    def _note_violation(self, x: Array) -> None:
        nlp = self.run.nlp
        if found := nlp.defined_at(nlp.clip(x)):
            iterate = Visit.of(nlp, *found, RowScales(nlp), nlp.rows.is_exact).iterate
            iterate.feasible, iterate.violation = False, max(iterate.violation, nlp.contradiction)
            self.run.incumbent.note(iterate)

    def feasible_far_off(self, diverged: Visit) -> Visit | None:
        """Tells an unbounded model from a penalty that was too low."""
        nlp = self.run.nlp
        if (found := nlp.defined_at(diverged.iterate.x)) is None:
            return None
        ending, end = self._descend(FeasibilityMerit(nlp, *found, MARGINS[0], True), *found)
        has_fallen = end.point.objective <= LEVEL * diverged.point.objective < 0
        return end if ending is Ending.REACHED and end.iterate.feasible and has_fallen else None
