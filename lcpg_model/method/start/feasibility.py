"""Finds a point for proximal steps: one where the model is defined, then one strictly inside."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.method.context import Context
from lcpg_model.method.contract import Proposal
from lcpg_model.method.driver import descend
from lcpg_model.method.journal import Ending, Stop
from lcpg_model.method.proximal.line_search import Candidate
from lcpg_model.method.proximal.merit import FeasibilityMerit, HomotopyMerit
from lcpg_model.method.proximal.step import ProximalStep
from lcpg_model.method.start import points as starts
from lcpg_model.method.stopping.certificate import FEASIBILITY, RowScales
from lcpg_model.method.stopping.termination import Termination, Visit
from lcpg_model.model.model import Linearization, Model, Point
from lcpg_model.model.rewritten import Logarithmic
from lcpg_model.ops.matrices import Spectral
from lcpg_model.stochastic.estimators import Estimator

# The margins inside the inequalities that the feasibility phase aims at, in turn.
MARGINS = (1e-3, 1e-6, 1e-9)
# A row is well off at this many margins, and with this many such rows there is a basin to choose.
WELL_OFF, MANY_VIOLATIONS = 10, 10
FEASIBILITY_STEPS = 300
# How far inside the edges of domains a start is put, in turn.
CLEARANCES = (1e-1, 1e-4, 1e-7, 1e-10, 1e-13, 0.0)
# The violation is least once a step promises less than this share of it.
AT_REST = 1e-9
# The homotopy gives up once a unit of distance costs this many times the objective's slope.
LAST_PRICE = 1e3
# Tries at a point where the model is defined. The last few also shrink it, in case it overflows.
ATTEMPTS, FIRST_SHRINKING = 12, 8
# A feasible point far off shows unboundedness if it has this share of the objective's fall.
KEPT_FALL = 1e-2


class UndefinedStart(Exception):
    """No point was found at which the model has finite values and slopes."""

    def __init__(self, x: Array) -> None:
        self.x = x


class Feasibility(Termination):
    """Ends once the merit's rows hold with their margins, or come no closer."""

    def __init__(
        self, context: Context, step: ProximalStep, merit: FeasibilityMerit, reports: bool
    ) -> None:
        super().__init__(context, step)
        self._merit, self._reports, self._visits = merit, reports, 0

    def on_arrival(self, point: Point, slopes: Linearization) -> Ending | None:
        super().on_arrival(point, slopes)
        self._visits += 1
        if self._merit.is_reached(point, slopes):
            return Ending.REACHED
        if self._reports:
            # A point on the boundary is left for one inside, whose objective may be higher.
            iterate = self.visit.iterate
            (self.journal.note if iterate.feasible else self.journal.report)(iterate)
        return Ending.STALLED if self._visits > FEASIBILITY_STEPS else None

    def on_proposal(self, proposal: Proposal | None) -> Ending | None:
        if isinstance(self._merit, HomotopyMerit):
            return Ending.STALLED if self._merit.share > LAST_PRICE else None
        if not (isinstance(proposal, Candidate) and proposal.solution.converged):
            return None
        at_rest = proposal.decrease <= AT_REST * self._merit(self.visit.point)
        return Ending.STALLED if at_rest or not proposal.is_significant else None


@dataclass
class PhaseOne:
    context: Context
    domain_model: Callable[[Array], Model] | None

    @property
    def model(self) -> Model:
        return self.context.model

    def _descend(
        self, merit: FeasibilityMerit, point: Point, slopes: Linearization, reports: bool
    ) -> tuple[bool, Visit]:
        """Whether the merit's aim was reached, and where it ended."""
        estimator = Estimator(merit.model)
        step = ProximalStep(self.context, merit, estimator)
        termination = Feasibility(self.context, step, merit, reports)
        return descend(
            step, estimator, termination, point, slopes
        ) is Ending.REACHED, termination.visit

    def by_homotopy(
        self, model: Model, point: Point, slopes: Linearization
    ) -> tuple[Point, Linearization]:
        """Where a penalised descent first becomes feasible; the same point if it does not."""
        options, merit = self.context.options, HomotopyMerit(model, point, slopes, MARGINS[0])
        far_off = (point.rows > -WELL_OFF * merit.anchors)[model.is_strict].sum()
        # One matrix inequality stands for many rows.
        has_matrix = any(isinstance(node.op, Spectral) for node in model.sides.kept)
        has_choice = far_off >= (1 if has_matrix else MANY_VIOLATIONS) and not model.is_convex
        if not has_choice or options.is_stochastic or options.step == "fixed":
            return point, slopes
        is_reached, end = self._descend(merit, point, slopes, reports=True)
        return (end.point, end.slopes) if is_reached else (point, slopes)

    def find_interior(
        self,
        model: Model,
        point: Point,
        slopes: Linearization,
        thorough: bool = False,
        reports: bool = True,
    ) -> tuple[Visit, Array | None]:
        """Where it ended, and the inequalities that have no interior there; None if infeasible."""
        merits = [FeasibilityMerit(model, point, slopes, margin, thorough) for margin in MARGINS]
        for merit in merits:
            is_reached, end = self._descend(merit, point, slopes, reports)
            point, slopes = end.point, end.slopes
            if is_reached:
                return end, np.zeros(model.kinds.size, dtype=bool)
            missed = merit.weights @ np.where(model.is_strict, model.excess(point.rows), 0.0)
            is_off = end.relative_violation > FEASIBILITY
            if is_off and missed > -WELL_OFF * merit.weights @ merit.anchors:
                return end, None
        return end, model.is_strict & (point.rows > WELL_OFF * merits[1].anchors)

    def in_logarithms(self, x: Array) -> Array | None:
        """A point that meets the rows, or comes near, if all the variables are positive."""
        if self.model.cones or not x.size or not ((self.model.box[0] >= 0) & (x > 0)).all():
            return None
        model = Logarithmic(self.model, x).for_run(self.model.calls)
        if not model.kinds.size or (found := model.defined_at(np.log(x))) is None:
            return None
        return np.exp(self.find_interior(model, *found, thorough=True, reports=False)[0].point.x)

    def admit(self, x: Array) -> tuple[Point, Linearization] | None:
        """A nearby point where the model is defined; None if the convex constraints allow none."""
        model, rng, given = self.model, self.context.rng, x
        for attempt in range(ATTEMPTS):
            inside = None
            for inside in self._projections(model, x):
                if (found := model.defined_at(inside)) is not None:
                    return found
            if inside is None:
                self._note_violation(x)
                return None
            if self.domain_model is not None:
                inside = self._enter_domains(inside)
                if (found := model.defined_at(inside)) is not None:
                    return found
            # Positive first, the side that most models intend for a divisor or a root.
            shift = starts.perturbed(rng, model, given, 0.1 * 2 ** (attempt // 2)) - given
            x = given + (np.abs(shift) if attempt % 2 == 0 else shift)
            if attempt >= FIRST_SHRINKING:
                x = x / max(1.0, largest(x)) / 10 ** (attempt - FIRST_SHRINKING)
        raise UndefinedStart(np.clip(given, *model.box))

    def _projections(self, model: Model, x: Array) -> Iterator[Array]:
        """Ever closer to the edges of domains: the set may be thin, or an atom may overflow."""
        clearances = CLEARANCES if model.has_edges or model.has_open_domains else (0.0,)
        last = np.full(x.size + 1, np.nan)
        for clearance in () if model.contradiction else clearances:
            point = starts.projected(self.context, model, x, clearance)
            if point is not None and not np.array_equal(point, last):
                yield (last := point)

    def _enter_domains(self, x: Array) -> Array:
        assert self.domain_model is not None
        reachable = -1
        # A domain nested in another can be evaluated only once the inner one holds.
        while (model := self.domain_model(x)).all_kinds.size > reachable:
            reachable = model.all_kinds.size
            inside = next(self._projections(model, x), None)
            if inside is None:
                raise Stop(Ending.NOT_FEASIBLE)
            if (found := model.defined_at(inside)) is None:
                break
            x = self.find_interior(model, *found, reports=False)[0].point.x
        return x

    def _note_violation(self, x: Array) -> None:
        model = self.model
        if (found := model.defined_at(np.clip(x, *model.box))) is not None:
            iterate = Visit.of(model, *found, RowScales(model), model.is_strict).iterate
            iterate.feasible, iterate.violation = False, max(iterate.violation, model.contradiction)
            self.context.journal.note(iterate)

    def feasible_far_off(self, escaped: Visit) -> Visit | None:
        """Tells an unbounded model from a penalty that was too low."""
        if (found := self.model.defined_at(escaped.iterate.x)) is None:
            return None
        merit = FeasibilityMerit(self.model, *found, MARGINS[0], True)
        is_reached, end = self._descend(merit, *found, reports=False)
        has_fallen = end.point.objective <= KEPT_FALL * escaped.point.objective < 0
        return end if is_reached and end.iterate.feasible and has_fallen else None
