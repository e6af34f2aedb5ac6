"""Examines each point of a descent: reports it, and says when and why the descent ends."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.method.context import Context
from lcpg_model.method.contract import Proposal, Step
from lcpg_model.method.journal import Ending, Iterate, Stop
from lcpg_model.method.stopping.basins import KnownMinima
from lcpg_model.method.stopping.certificate import FEASIBILITY, Certificate, Certifier, RowScales
from lcpg_model.method.stopping.divergence import Divergence, multipliers_diverge
from lcpg_model.model.model import Linearization, Model, Point
from lcpg_model.model.rows import RowKind

# An estimate of the curvature may keep a point from passing. It is measured once the steps gain
# this share of what is negligible, and again after each such fall.
SETTLED = 1e-7
# A descent that can go on does not end with more than this share of the violation allowed.
TIGHT = 0.1
# A point that passes is improved on for at most this many steps, while they gain.
FURTHER_STEPS = 20


@dataclass
class Visit:
    """A point of a descent, in the terms of that descent's model."""

    model: Model
    point: Point
    slopes: Linearization
    iterate: Iterate
    relative_violation: float

    @staticmethod
    def of(
        model: Model, point: Point, slopes: Linearization, scales: RowScales, exact: Array
    ) -> "Visit":
        excess = np.where(model.is_term, 0.0, model.excess(point.rows))
        inside = not excess[exact].any()
        in_cones = point.cone_violation / max(1.0, slopes.point_size)
        relative = max(largest(scales.relative(excess, slopes)), in_cones)
        iterate = Iterate(
            *model.as_written(point),
            violation=max(largest(excess), point.cone_violation),
            slack=-float(point.rows[model.has_slack].max(initial=-np.inf)),
            feasible=inside and relative <= FEASIBILITY,
            inside=inside,
        )
        return Visit(model, point, slopes, iterate, relative)


@dataclass
class Certified(Visit):
    """With its residuals, whether or not they pass."""

    proposal: Proposal
    certificate: Certificate


class Termination:
    """`visit` is the latest point, and at the end the answer."""

    error = np.inf

    def __init__(self, context: Context, step: Step) -> None:
        self.context, self.journal, self.step = context, context.journal, step
        self._scales = RowScales(step.model)

    def on_arrival(self, point: Point, slopes: Linearization) -> Ending | None:
        self.visit = Visit.of(self.step.model, point, slopes, self._scales, self.step.exact)
        self.visit.iterate.is_monotone = self.step.is_monotone
        return None

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        raise NotImplementedError

    def on_stall(self) -> Ending:
        return Ending.STALLED


class Optimality(Termination):
    """Ends at a certified point, or when `is_outpaced` says that other steps would be quicker."""

    def __init__(
        self,
        context: Context,
        step: Step,
        divergence: Divergence,
        is_outpaced: Callable[[Certified], bool],
    ) -> None:
        super().__init__(context, step)
        self._tol, self._divergence, self._is_outpaced = (
            context.options.tol,
            divergence,
            is_outpaced,
        )
        self._certify = Certifier(step.model, self._tol)
        self._known = KnownMinima(step.model, context.journal.minima)
        self._closest: Certified | None = None
        self._gain_when_measured, self._passes = np.inf, 0
        self._steepest = float(np.finfo(float).tiny) ** 0.5
        self._trail: list[tuple[float, float]] = []  # objective, and largest multiplier over slope

    def on_arrival(self, point: Point, slopes: Linearization) -> Ending | None:
        if not self.context.estimator.is_exact:
            return None
        super().on_arrival(point, slopes)
        self.journal.note(self.visit.iterate)
        self.journal.note_size(point.objective)
        if not self._divergence(self.step.model, point, slopes):
            return None
        return Ending.UNBOUNDED if self.visit.iterate.feasible else Ending.ESCAPED

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        estimator, journal, iterate = self.context.estimator, self.journal, self.visit.iterate
        if proposal is None or not estimator.is_exact:
            return None
        self._certify.estimate_curvature(self.visit.point, self.visit.slopes)
        at = self._examine(self.visit, proposal, measures=False)
        has_settled = abs(proposal.decrease) <= SETTLED * at.certificate.negligible
        if self._may_end(at) or (
            has_settled and abs(proposal.decrease) < SETTLED * self._gain_when_measured
        ):
            at = self._examine(at, proposal, measures=True)
        self.error = max(at.certificate.error, at.relative_violation)
        if iterate.feasible:
            self._remember(at)
        if self._may_end(at):
            return self._ending(Ending.CONVERGED)
        passes = iterate.feasible and at.certificate.error <= self._tol
        self._passes += passes
        # A barrier's last points differ by their rounding, and none may set a bar for the next.
        if (
            proposal.is_significant and not (passes and self.step.has_barrier)
        ) or not journal.history:
            journal.report(iterate)
        least = journal.standing.objective if journal.standing else np.inf
        if self._known.draws_in(at.point.x, at.certificate.sizes.lengths, least):
            raise Stop(Ending.KNOWN)
        is_under_way = not (self._passes or estimator.is_sampling or self._multipliers_diverge())
        return Ending.OUTPACED if is_under_way and self._is_outpaced(at) else None

    def _examine(self, at: Visit, proposal: Proposal, measures: bool) -> Certified:
        if measures and self._certify.measured_at is not at.point:
            self._certify.measure_curvature(at.point, at.slopes, proposal.multipliers)
            self._gain_when_measured = abs(proposal.decrease)
        found, iterate = (
            self._certify(at.point, at.slopes, proposal, self.journal.first_size),
            at.iterate,
        )
        iterate.stationarity, iterate.complementarity = found.stationarity, found.complementarity
        iterate.duals = at.model.row_duals(found.multipliers, found.bound_multipliers)
        iterate.dual_norm = float(np.linalg.norm(found.multipliers))
        if proposal.solved:
            iterate.cone_duals = proposal.solved[1].cone_duals
            iterate.adjoints = at.model.by_node(proposal.solved[1].adjoints)
        self.visit = Certified(
            at.model, at.point, at.slopes, iterate, at.relative_violation, proposal, found
        )
        return self.visit

    def _may_end(self, at: Certified) -> bool:
        """Passing is not enough while the steps still gain what would show in the answer."""
        iterate, found, proposal = at.iterate, at.certificate, at.proposal
        is_tight = at.relative_violation <= TIGHT * FEASIBILITY and iterate.violation <= FEASIBILITY
        if not (iterate.feasible and is_tight and found.holds and found.error <= self._tol):
            return False
        left = max(found.gap, proposal.decrease) if self.context.options.adapts else 0.0
        is_spent = not proposal.is_significant or self._passes >= FURTHER_STEPS
        return (left <= found.negligible or is_spent) and self.journal.admits(iterate)

    def _remember(self, at: Certified) -> None:
        own = self.step.model.kinds != RowKind.DOMAIN
        self._steepest = max(self._steepest, at.slopes.objective_norm)  # a cusp needs large ones
        self._trail.append(
            (at.iterate.objective, largest(at.proposal.multipliers[own]) / self._steepest)
        )
        least = self._closest.certificate.error if self._closest else np.inf
        is_ahead = at.proposal.is_significant and least > self._tol
        if is_ahead or not at.certificate.error > max(least, self._tol):
            self._closest = at

    def on_stall(self) -> Ending:
        if self._closest is None:
            return Ending.STALLED if self.visit.iterate.feasible else Ending.NOT_FEASIBLE
        at = self._examine(self._closest, self._closest.proposal, measures=True)
        is_admitted = self.journal.last is at.iterate or self.journal.admits(at.iterate)
        if not is_admitted and (standing := self._standing()) and not at.proposal.solved:
            at = self._examine(standing, at.proposal, measures=True)  # any multipliers may serve
            is_admitted = at.iterate.feasible and self.journal.admits(at.iterate)
        passes = is_admitted and at.certificate.error <= self._tol and at.certificate.holds
        return self._ending(Ending.CONVERGED if passes else Ending.STALLED)

    def _standing(self) -> Visit | None:
        """The best point of the run, which other steps may have reached."""
        model, best = self.step.model, self.journal.standing
        if best is None or (found := model.defined_at(model.from_written(best.x))) is None:
            return None
        return Visit.of(model, *found, self._scales, self.step.exact)

    def _multipliers_diverge(self) -> bool:
        """Those of a barrier say nothing of the kind: they grow wherever the interior is thin."""
        if not (self._closest and self.step.is_monotone) or self.step.has_barrier:
            return False
        return multipliers_diverge(self._trail, self._closest.certificate.size)

    def _ending(self, ending: Ending) -> Ending:
        return Ending.DIVERGING_MULTIPLIERS if self._multipliers_diverge() else ending
