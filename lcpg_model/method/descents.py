"""Descends from one point, and changes the kind of step when the present one is slow or stuck."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.method.barrier.problem import Barrier
from lcpg_model.method.barrier.step import NewtonStep
from lcpg_model.method.contract import Step
from lcpg_model.method.costs import TOO_LARGE, Choice, Chooser, StepKind
from lcpg_model.method.driver import descend
from lcpg_model.method.journal import Ending, Iterate
from lcpg_model.method.proximal.fixed import Curvature
from lcpg_model.method.proximal.merit import Merit, has_no_interior, is_strictly_inside
from lcpg_model.method.proximal.step import ProximalStep
from lcpg_model.method.proximal.units import equilibrating_units
from lcpg_model.method.proximal.working_set import WorkingSetStep, suits_working_sets
from lcpg_model.method.start.feasibility import PhaseOne
from lcpg_model.method.stopping.certificate import RowScales
from lcpg_model.method.stopping.divergence import Divergence
from lcpg_model.method.stopping.termination import Certified, Optimality, Visit
from lcpg_model.model.model import Linearization, Point
from lcpg_model.model.rewritten import Rescaled
from lcpg_model.stochastic.estimators import Estimator

# A start that misses a row by more than this share of its own size is not feasible.
CLOSE = 1e-4
# A quasi-Newton step costs as much as this many products with the Hessian.
PRODUCTS_PER_STEP = 3


@dataclass(frozen=True)
class Start:
    x: Array
    duals: Array | None = None  # of the rows, at or near `x`. Only a start near a minimum has them.
    is_retry: bool = False  # then every constraint is met before the objective is looked at
    is_scale_free: bool = False  # every variable is positive, and none was given a value
    is_answer: bool = False  # of the last solve, which also leaves what follows
    steps: Choice | None = None
    curvature: Curvature | None = None


@dataclass(frozen=True)
class End:
    ending: Ending
    visit: Visit | None
    steps: Choice | None = None  # those that got there
    curvature: Curvature | None = None

    @property
    def iterate(self) -> Iterate | None:
        return self.visit.iterate if self.visit else None

    @property
    def rank(self) -> tuple[bool, float]:
        return self.visit.iterate.rank if self.visit else (True, np.inf)


class Descents:
    def __init__(
        self, phase_one: PhaseOne, chooser: Chooser, announce: Callable[[Choice], None]
    ) -> None:
        self.phase_one, self.context, self.chooser = phase_one, phase_one.context, chooser
        self._announce, self._kind = announce, chooser.first.kind

    def solve(self, start: Start, choice: Choice) -> End:
        """First-order steps that are slow give way to dearer ones, and each family of steps gets
        one turn after the other has stalled.
        """
        self._estimator, self._divergence = self.context.estimator, Divergence()
        self._estimator.reset()
        self._steps, self._products, self._may_switch = 0, self.context.model.calls.products, True
        self._units: Array | None = None
        stalls: list[End] = []
        while True:
            if choice.kind is not self._kind:
                self._announce(choice)
            self._kind = choice.kind
            self._faster: Choice | None = None
            self._may_switch &= not choice.kind.is_exact
            try:
                end = (
                    self._newton(start) if self._kind is StepKind.NEWTON else self._proximal(start)
                )
            except MemoryError:
                if not choice.kind.is_exact:
                    raise
                choice = TOO_LARGE
                continue
            end, known = replace(end, steps=choice), self.context.journal.standing
            has_lost_ground = known is not None and end.ending is Ending.NOT_FEASIBLE
            if end.ending is Ending.STALLED or has_lost_ground:
                stalls.append(end)
                following = self.chooser.after(choice, "gain no more") if len(stalls) < 2 else None
                if following is None:
                    return min(reversed(stalls), key=lambda stall: stall.rank)
            elif (following := self._faster) is None:
                return end
            best = known if known and known.rank < end.rank else end.iterate
            choice, start = following, Start(best.x, best.duals) if best else start

    def _descend(self, step: Step, point: Point, slopes: Linearization) -> End:
        termination = Optimality(self.context, step, self._divergence, self._is_outpaced)
        ending = descend(step, self._estimator, termination, point, slopes)
        self._estimator = Estimator(self.context.model)  # whatever follows reads all the data
        return End(ending, termination.visit)

    def _is_outpaced(self, at: Certified) -> bool:
        self._steps += 1
        if not self._may_switch:
            return False
        calls = self.context.model.calls
        steps = self._steps + (calls.products - self._products) // PRODUCTS_PER_STEP
        self._faster = self.chooser.when_slow(steps, can_rescale=self._units is None)
        if self._faster and self._faster.kind is StepKind.RESCALED:
            self._units = equilibrating_units(at.model, at.point, at.certificate.multipliers)
            self._faster = self._faster if np.ptp(self._units) else None
        return self._faster is not None

    def _proximal(self, start: Start) -> End:
        context, model, phase_one = self.context, self.context.model, self.phase_one
        if (found := phase_one.admit(start.x)) is None:
            return End(Ending.NOT_FEASIBLE, None)
        if self._is_spoilt(start.x, found[0]):
            return End(Ending.OUTPACED, None)
        context.journal.note_size(found[0].objective)
        if self._kind is StepKind.RESCALED and self._units is not None:
            model = Rescaled(model, self._units).for_run(model.calls)
            point = model.evaluate(model.from_written(found[0].x))
            found, self._divergence = (point, model.linearize(point)), Divergence()
        (point, slopes), soft = found, has_no_interior(model)
        if start.is_retry or not is_strictly_inside(point, slopes)[model.is_strict].all():
            if not start.is_retry and start.duals is None:
                point, slopes = phase_one.by_homotopy(model, point, slopes)
            end, without_interior = phase_one.find_interior(model, point, slopes, start.is_retry)
            if without_interior is None:
                return End(Ending.NOT_FEASIBLE, end)
            point, slopes, soft = end.point, end.slopes, soft | without_interior
        merit = Merit(model, point, soft, context.gap_left)
        is_sparse = self._kind is StepKind.QUASI_NEWTON and suits_working_sets(context, slopes)
        kind = WorkingSetStep if is_sparse and not soft.any() else ProximalStep
        step = kind(context, merit, self._estimator, self._kind is StepKind.EXACT_METRIC)
        if self._kind is not StepKind.QUASI_NEWTON:
            return self._descend(step, point, slopes)
        if start.curvature is not None and start.duals is not None:
            step.resume(start.curvature, start.duals[model.row_ids])
        return replace(self._descend(step, point, slopes), curvature=step.curvature)

    def _is_spoilt(self, x: Array, projected: Point) -> bool:
        """Whether meeting the affine rows at once has taken a start across a pole."""
        model = self.context.model
        if not (self._may_switch and model.has_open_domains) or np.array_equal(x, projected.x):
            return False
        if (given := model.probe(x)) and model.crosses_pole(given, projected):
            faster = self.chooser.after(
                Choice(self._kind, ""), "would jump a pole to meet the affine rows"
            )
            self._faster = faster if faster and faster.kind is StepKind.NEWTON else None
        return self._faster is not None

    def _newton(self, start: Start) -> End:
        context, setup = self.context, self.chooser.newton
        assert setup is not None
        model = setup.model.for_run(context.model.calls)
        step = NewtonStep(context, Barrier(model, setup.derivatives), setup.system)
        x, multipliers = np.clip(start.x, *context.model.box), None
        if start.duals is not None:
            multipliers = np.zeros(model.all_kinds.size)
            multipliers[: start.duals.size] = start.duals[: multipliers.size]
            multipliers = multipliers[model.row_ids]
        found, begin = (
            None,
            partial(
                step.start,
                multipliers=multipliers,
                explores=not start.is_retry,
                is_answer=start.is_answer,
            ),
        )
        if not model.contradiction:
            self._note_start(x)
            found = begin(model.from_written(x))
        if found is None and (admitted := self.phase_one.admit(start.x)) is not None:
            found = begin(model.from_written(admitted[0].x))
        return self._descend(step, *found) if found else End(Ending.NOT_FEASIBLE, None)

    def _note_start(self, x: Array) -> None:
        """Newton steps begin off the bounds, which must not cost the user a feasible start."""
        model, journal = self.context.model, self.context.journal
        if journal.best is not None or not (point := model.evaluate(x)).is_defined:
            return
        journal.note_size(point.objective)
        # The slopes only give the rows their scales, and are not worth having for a plain miss.
        is_close = model.excess(point.rows)[~model.is_term] <= CLOSE * max(
            1.0, np.abs(x).max(initial=0)
        )
        if is_close.all() and (slopes := model.linearize(point)).is_defined:
            iterate = Visit.of(model, point, slopes, RowScales(model), model.is_strict).iterate
            journal.note(replace(iterate, is_monotone=model.is_monotone))
