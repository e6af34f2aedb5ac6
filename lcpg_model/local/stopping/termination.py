"""Examines each point of a descent: reports it, and says when and why the descent ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lcpg_model.control.endings import Ending, Stop
from lcpg_model.linalg.arrays import Array, combine_rows, largest
from lcpg_model.local.contract import SIGNIFICANCE, Proposal, Step
from lcpg_model.local.costs import NEWTON_STEPS, Allowance
from lcpg_model.local.incumbent import Evaluated, Iterate, Minorant
from lcpg_model.local.run import Run
from lcpg_model.local.stopping.basins import KnownMinima, is_outpaced
from lcpg_model.local.stopping.certificate import (
    FEASIBILITY,
    TIGHT_FEASIBILITY,
    VANISHED,
    Certificate,
    Certifier,
    RowScales,
)
from lcpg_model.local.stopping.divergence import Divergence, MultiplierTrail
from lcpg_model.model.code import differenced, error_of_differences
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.model.poles import is_indeterminate


@dataclass
class Visit:
    """A point of a descent, in that descent's own variables."""

    nlp: Instance
    point: Evaluation
    lin: Linearization
    iterate: Iterate
    relative_violation: float

    @staticmethod
    def of(
        nlp: Instance, point: Evaluation, lin: Linearization, scales: RowScales, exact: Array
    ) -> "Visit":
        excess = nlp.rows.excess(point.rows)
        if nlp.rows.has_terms:
            excess[nlp.rows.is_term] = 0.0
        violation, relative = float(np.maximum.reduce(excess, initial=0.0)), 0.0
        inside = not (violation and excess.dot(exact))
        if violation:
            relative = scales.worst(excess, point, lin)
        if point.cone_violation:
            relative = max(relative, point.cone_violation / max(1.0, largest(point.x)))
        iterate = Iterate(
            *nlp.as_written(point),
            violation=max(violation, point.cone_violation),
            slack=-float(np.maximum.reduce(point.rows[nlp.has_slack], initial=-math.inf)),
            feasible=inside and relative <= FEASIBILITY and not is_indeterminate(nlp, point),
            inside=inside,
            evaluated=None if nlp.is_softened else Evaluated(nlp.model, point, lin),
        )
        return Visit(nlp, point, lin, iterate, relative)


@dataclass
class Certified(Visit):
    """With its residuals, whether or not they pass."""

    proposal: Proposal
    certificate: Certificate


class Termination:
    """`visit` is the latest point, and at the end the answer."""

    error = math.inf

    def __init__(self, run: Run, step: Step) -> None:
        self.run, self.step, self._scales = run, step, RowScales(step.nlp)
        run.on_descent(step)

    def on_arrival(self, point: Evaluation, lin: Linearization) -> Ending | None:
        self.visit = Visit.of(self.step.nlp, point, lin, self._scales, self.step.exact)
        self.visit.iterate.is_monotone = self.step.is_monotone
        return None

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        raise NotImplementedError

    def on_stall(self) -> Ending:
        return Ending.STALLED


def nothing_unseen(x: Array) -> float:
    return 0.0


class Optimality(Termination):
    """Ends at a certified point, or once the allowance is used."""

    def __init__(
        self,
        run: Run,
        step: Step,
        allowance: Allowance | None = None,
        unseen: Callable[[Array], float] = nothing_unseen,
    ) -> None:
        """`unseen` returns the gain that is left at the user's point, beyond what the steps see."""
        super().__init__(run, step)
        self._unseen = unseen
        self._tol, self._allowance, model = run.options.tol, allowance, step.nlp.model
        self._certifier, self._divergence = Certifier(step.nlp, self._tol), Divergence(step.nlp)
        self._known = KnownMinima(step.nlp, run.cutoff.minima) if run.cutoff.minima else None
        self._has_objective = bool(model.objective.sources) or step.nlp.rows.has_terms
        # A search bounds a convex model by its relaxation, and `gap` asks for a bound outright.
        self._is_bound_wanted = bool(run.options.gap) or run.effort.eliminates_fixed
        self._closest: tuple[Visit, Proposal, float] | None = None  # feasible, with its error
        self._gain_when_measured, self._passes, self._trail = math.inf, 0, MultiplierTrail()

    def on_arrival(self, point: Evaluation, lin: Linearization) -> Ending | None:
        if not self.run.estimator.is_exact:
            return None
        super().on_arrival(point, lin)
        self.run.incumbent.note(self.visit.iterate)
        self.run.note_size(point.objective)
        ending = self._divergence(point, lin)
        return Ending.DIVERGED if ending and not self.visit.iterate.feasible else ending

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        run, iterate = self.run, self.visit.iterate
        if proposal is None or not run.estimator.is_exact:
            return None
        iterate.dual_norm = math.sqrt(proposal.multipliers.dot(proposal.multipliers))
        if self._is_far(proposal):
            iterate.certify = partial(self._certify, self.visit.point, self.visit.lin, proposal)
            iterate.stationarity = proposal.stationarity or 0.0
            self.error, passes = max(iterate.stationarity, self.visit.relative_violation), False
            if iterate.feasible and not self._passes:
                self._closest = self.visit, proposal, math.inf
        else:
            at = self._examined(proposal)
            if self._may_end(at):
                return self._ending(Ending.CONVERGED, at)
            passes = iterate.feasible and at.certificate.error <= self._tol
            excess = iterate.objective - run.incumbent.ceiling
            is_short = (
                passes and excess > 0 and proposal.decrease + self._unseen(iterate.x) < excess
            )
            if is_short and proposal.stationarity is not None:  # of a point that was reported
                return self.on_stall()
        self._passes += passes
        # Newton's last points differ by their rounding, or by how nearly they meet the affine
        # rows, and none may set a bar for the next.
        owed = SIGNIFICANCE * iterate.violation * iterate.dual_norm * iterate.feasible
        is_last = proposal.stationarity is not None and (passes or owed > proposal.decrease)
        if (proposal.is_significant and not is_last) or not run.incumbent.last:
            run.incumbent.report(iterate)
        if self._is_cut_off(proposal):
            raise Stop(Ending.CUT_OFF)
        is_under_way = not (self._passes or run.estimator.is_sampling or self._trail.is_diverging)
        if is_under_way and self._allowance and self._allowance.is_overdue():
            return Ending.OVERDUE
        return None

    def _is_far(self, proposal: Proposal) -> bool:
        """Whether the point is plainly no end, so that its certificate can wait."""
        if proposal.stationarity is None or not self.visit.iterate.feasible:
            return proposal.stationarity is not None
        size = max(abs(self.visit.point.objective), VANISHED * (self.run.first_size or 1.0))
        return (
            self._has_objective and proposal.is_significant and proposal.decrease > self._tol * size
        )

    def _is_cut_off(self, proposal: Proposal) -> bool:
        incumbent, iterate = self.run.incumbent, self.visit.iterate
        is_believed = proposal.stationarity is not None and self.error < 1 / SIGNIFICANCE
        lowest = iterate.objective - SIGNIFICANCE * proposal.decrease
        if is_believed and lowest > self.run.cutoff.objective:
            return True
        if self._known and is_outpaced(proposal, iterate.objective, self.error, self.run.cutoff):
            return True
        least = incumbent.feasible.objective if incumbent.feasible else math.inf
        return self._known is not None and self._known.draws_in(self.visit.point, least)

    def _examined(self, proposal: Proposal) -> Certified:
        """Measuring the curvature costs a Hessian product, so an estimate serves where it can."""
        is_newton, gain = proposal.stationarity is not None, abs(proposal.decrease)
        if not is_newton:
            self._certifier.estimate_curvature(self.visit.point, self.visit.lin)
        at = self._examine(self.visit, proposal, measures=is_newton)
        # An estimate may keep a point from passing: it is measured as the steps come to rest.
        has_settled = gain < VANISHED * min(at.certificate.negligible, self._gain_when_measured)
        if not is_newton and (has_settled or self._may_end(at)):
            at = self._examine(at, proposal, measures=True)
        self.visit, error = at, at.certificate.error
        self.error = max(error, at.relative_violation)
        if at.iterate.feasible:
            least = self._closest[2] if self._closest else math.inf
            if (proposal.is_significant and least > self._tol) or not error > max(least, self._tol):
                self._closest = at, proposal, error
            if self.step.is_monotone and not is_newton:  # a barrier's grow wherever the set is thin
                self._trail.add(at.nlp, at.iterate.objective, at.lin, at.certificate)
        return at

    def _certify(
        self, point: Evaluation, lin: Linearization, proposal: Proposal, iterate: Iterate
    ) -> None:
        self._examine(Visit(self.step.nlp, point, lin, iterate, 0.0), proposal, measures=True)

    def _examine(self, at: Visit, proposal: Proposal, measures: bool) -> Certified:
        if measures and self._certifier.measured_at is not at.point:
            self._certifier.measure_curvature(at.point, at.lin, proposal)
            self._gain_when_measured = abs(proposal.decrease)
        own = proposal if self._has_objective else Proposal(0 * proposal.multipliers, 0.0, 0.0)
        found, iterate = self._certifier(at.point, at.lin, own, self.run.first_size), at.iterate
        iterate.stationarity, iterate.complementarity = found.stationarity, found.complementarity
        iterate.duals = at.nlp.row_duals(found.multipliers, found.bound_multipliers)
        iterate.plain = at.nlp.plain_residuals(
            at.point, found.residual, found.multipliers, found.bound_multipliers
        )
        if self._is_bound_wanted:
            iterate.minorant = _minorant(at, found)
        iterate.certify = None
        if proposal.solved:
            iterate.cone_duals = proposal.solved[1].cone_duals
            iterate.adjoints = at.nlp.by_node(proposal.solved[1].adjoints)
        else:
            iterate.find_conic_duals = partial(at.nlp.conic_duals, at.point.x)
        return Certified(at.nlp, at.point, at.lin, iterate, at.relative_violation, proposal, found)

    def _may_end(self, at: Certified) -> bool:
        """Passing is not enough while the steps still gain what would show in the answer."""
        iterate, found, proposal = at.iterate, at.certificate, at.proposal
        is_tight = at.relative_violation <= TIGHT_FEASIBILITY and iterate.violation <= FEASIBILITY
        if not (iterate.feasible and is_tight and found.holds and found.error <= self._tol):
            return False
        goes_on = self.run.options.adapts and self._has_objective and proposal.is_significant
        is_gaining = max(found.gap, proposal.decrease, self._unseen(iterate.x)) > found.negligible
        is_over = not (goes_on and is_gaining and self._passes < NEWTON_STEPS)
        return is_over and self.run.incumbent.admits(iterate)

    def on_stall(self) -> Ending:
        if self._closest is None:
            return Ending.STALLED if self.visit.iterate.feasible else Ending.NOT_FEASIBLE
        incumbent, at = self.run.incumbent, self._examine(*self._closest[:2], measures=True)
        is_admitted = incumbent.last is at.iterate or incumbent.admits(at.iterate)
        if not is_admitted and not at.proposal.solved and (best := self._best()):
            proposal = replace(
                at.proposal, hessian=None, is_convex=False
            )  # any multipliers may serve
            at = self._examine(best, proposal, measures=True)
            is_admitted = at.iterate.feasible and incumbent.admits(at.iterate)
        passes = is_admitted and at.certificate.error <= self._tol and at.certificate.holds
        return self._ending(Ending.CONVERGED if passes else Ending.STALLED, at)

    def _best(self) -> Visit | None:
        """The best point of the solve, which other steps may have reached."""
        nlp, best = self.step.nlp, self.run.incumbent.feasible
        if best is None or (found := nlp.defined_at(nlp.from_written(best.x))) is None:
            return None
        return Visit.of(nlp, *found, self._scales, self.step.exact)

    def _ending(self, ending: Ending, at: Certified) -> Ending:
        self.visit = at
        if self._divergence.still_falls(at.point, at.certificate.residual):
            return Ending.UNBOUNDED
        if ending is Ending.CONVERGED and differenced(at.nlp):
            at.iterate.stationarity = max(at.iterate.stationarity, _by_other_differences(at))
            ending = ending if at.iterate.stationarity <= self._tol else Ending.STALLED
        # Under short steps, multipliers climb from near 0 and then come to rest at a KKT point.
        is_regular = ending is Ending.CONVERGED and self._trail.has_come_to_rest
        return (
            Ending.DIVERGING_MULTIPLIERS if self._trail.is_diverging and not is_regular else ending
        )


def _by_other_differences(at: Certified) -> float:
    """Return the stationarity of a point if users' code is differenced in another way."""
    found, (lower, upper) = at.certificate, at.nlp.box
    errors = error_of_differences(at.nlp, at.point, found.multipliers)
    # A bound takes up an error that pushes the variable against it.
    held = found.bound_multipliers
    residual = np.abs(found.residual + errors)
    residual = np.where(held != 0, np.maximum(np.sign(held) * errors - np.abs(held), 0.0), residual)
    return largest(np.where(lower < upper, np.nan_to_num(residual, nan=np.inf), 0.0) / found.scales)


def _minorant(at: Visit, certificate: Certificate) -> Minorant:
    """Return the Lagrangian's tangent in the user's variables.

    Kinks and cones need the subgradient that the subproblem has found. A smooth model's tangent
    comes from its own derivatives alone. The further variables of an epigraph form are each charged
    a move by their own length.
    """
    nlp, point, lin, multipliers = at.nlp, at.point, at.lin, certificate.multipliers
    value, slope = point.objective - certificate.gap, certificate.residual
    count = nlp.units.size
    is_smooth = not (lin.prox.weights or nlp.cones) and lin.l1 is None and lin.row_l1 is None
    if is_smooth and count == nlp.size:
        value = point.base + multipliers @ point.rows
        slope = lin.gradient + combine_rows(multipliers, lin.jacobian)
    value -= np.abs(slope[count:]) @ certificate.sizes.lengths[count:]
    return Minorant(float(value + nlp.model.constant), slope[:count] / nlp.units)
