"""One run from one start: find a feasible point, descend, and look past a suspected saddle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method import starts
from lcpg_model.method.context import Context
from lcpg_model.method.driver import descend
from lcpg_model.method.goal import (
    ApproachGoal,
    FeasibilityGoal,
    Goal,
    has_no_interior,
    is_strictly_inside,
)
from lcpg_model.method.journal import Ending, Iterate, Stop
from lcpg_model.method.optimality import OptimalityJudge
from lcpg_model.method.stopping import ApproachJudge, FeasibilityJudge, Judge
from lcpg_model.oracles.hessian import SMALL_SIZE
from lcpg_model.oracles.model import Model, Point, Slopes

# How far a failed search for a feasible point moves before each new try, relative to the point.
RETRY_RADII = (1e-2, 0.3, 1.0, 1.0, 3.0, 3.0, 10.0)
# The margins inside the inequalities that the feasibility phase aims at, in turn.
MARGINS = (1e-3, 1e-6, 1e-9)
MANY_VIOLATIONS = 10
PROBE_RADII = (0.1, 0.5)


class UndefinedStart(Exception):
    """No point was found at which the model has finite values and slopes."""

    def __init__(self, x: Array) -> None:
        self.x = x


@dataclass
class Run:
    context: Context
    model: Model
    domain_model: Callable[[Array], Model] | None

    def __call__(self, start: Array, is_known_minimum: bool) -> tuple[Ending, Iterate | None]:
        journal = self.context.journal
        try:
            ending, judge = self._with_retries(start)
            if judge is not None and not is_known_minimum:
                ending, judge = self._past_saddle(ending, judge)
            found = (
                journal.best if judge is None or ending is Ending.NOT_FEASIBLE else judge.iterate
            )
            if ending is Ending.NOT_FEASIBLE and found is not None and found.feasible:
                ending = Ending.STALLED
        except Stop as stop:
            ending, found = stop.ending, journal.best
        except KeyboardInterrupt:
            if journal.best is None:
                raise
            ending, found = Ending.INTERRUPTED, journal.best
        journal.to_beat = None
        if found is not None and ending not in (Ending.CALLBACK, Ending.INTERRUPTED):
            journal.report(found, final=True)
        return ending, found

    def _with_retries(self, start: Array) -> tuple[Ending, Judge | None]:
        model, rng = self.model, self.context.rng
        ending, judge = self._from(start, thorough=False)
        # For a convex model a local failure is a global one.
        for attempt, radius in enumerate(RETRY_RADII[: 1 if model.is_convex else None]):
            if judge is None or ending not in (Ending.NOT_FEASIBLE, Ending.ESCAPED):
                return ending, judge
            if ending is Ending.ESCAPED and (far := self._feasible_far_off(judge)):
                return Ending.UNBOUNDED, far
            around = start if attempt % 2 else np.clip(0.0, *model.box)
            if attempt < 2:
                around = start if ending is Ending.ESCAPED else judge.point.x
            ending, judge = self._from(starts.perturbed(rng, model, around, radius), attempt > 0)
        return Ending.NOT_FEASIBLE if ending is Ending.ESCAPED else ending, judge

    def _feasible_far_off(self, escaped: Judge) -> Judge | None:
        """Tells an unbounded model from a penalty that was too low."""
        goal = FeasibilityGoal(self.model, escaped.point, escaped.slopes, MARGINS[0], True)
        judge = FeasibilityJudge(self.context, goal, reports=False)
        ending = descend(self.context, goal, escaped.point, escaped.slopes, judge)
        fallen = judge.point.objective <= 1e-2 * escaped.point.objective < 0
        return judge if ending is Ending.REACHED and judge.iterate.feasible and fallen else None

    def _from(self, x: Array, thorough: bool) -> tuple[Ending, Judge | None]:
        """`thorough` meets the equalities too before the objective is looked at."""
        self.context.estimator.reset()
        if (admitted := self.admit(x)) is None:
            return Ending.NOT_FEASIBLE, None
        point, slopes = admitted
        soft = has_no_interior(self.model)
        if thorough or not is_strictly_inside(point, slopes)[self.model.is_strict].all():
            if not thorough:
                point, slopes = self._approach(point, slopes)
            searcher, without_interior = self._find_interior(self.model, point, slopes, thorough)
            if without_interior is None:
                return Ending.NOT_FEASIBLE, searcher
            point, slopes, soft = searcher.point, searcher.slopes, soft | without_interior
        goal = Goal(self.model, point, soft, self.context.gap_left)
        judge = OptimalityJudge(self.context, goal)
        return descend(self.context, goal, point, slopes, judge), judge

    def _approach(self, point: Point, slopes: Slopes) -> tuple[Point, Slopes]:
        """Where a penalised descent first becomes feasible; the same point if it does not."""
        options, goal = self.context.options, ApproachGoal(self.model, point, slopes, MARGINS[0])
        # There is a basin to choose only if many rows are well off.
        far_off = (point.rows > -10 * goal.anchors)[self.model.is_strict].sum()
        has_choice = far_off >= MANY_VIOLATIONS and not self.model.is_convex
        if not has_choice or options.is_stochastic or options.step == "fixed":
            return point, slopes
        judge = ApproachJudge(self.context, goal, reports=True)
        if descend(self.context, goal, point, slopes, judge) is Ending.REACHED:
            return judge.point, judge.slopes
        return point, slopes

    def _find_interior(
        self, model: Model, point: Point, slopes: Slopes, thorough: bool = False
    ) -> tuple[Judge, Array | None]:
        """Where it ended, and the inequalities that have no interior there; None if infeasible."""
        goals = [FeasibilityGoal(model, point, slopes, margin, thorough) for margin in MARGINS]
        for goal in goals:
            judge = FeasibilityJudge(self.context, goal, reports=model is self.model)
            ending = descend(self.context, goal, point, slopes, judge)
            point, slopes = judge.point, judge.slopes
            if ending is Ending.REACHED:
                return judge, np.zeros(model.kinds.size, dtype=bool)
            missed = goal.weights @ np.where(model.is_strict, model.excess(point.rows), 0.0)
            if missed > -10 * goal.weights @ goal.anchors:
                return judge, None
        return judge, model.is_strict & (point.rows > 10 * goals[1].anchors)

    def admit(self, x: Array) -> tuple[Point, Slopes] | None:
        """A nearby point where the model is defined; None if the convex constraints allow none."""
        model, rng, given = self.model, self.context.rng, x
        for attempt in range(12):
            inside = None if model.is_contradictory else starts.projected(self.context, model, x)
            if inside is None:
                self._note_violation(x)
                return None
            if (found := _defined(model, inside)) is not None:
                return found
            if self.domain_model is not None:
                inside = self._enter_domains(inside)
                if (found := _defined(model, inside)) is not None:
                    return found
            # Positive first, the side that most models intend for a divisor or a root.
            shift = starts.perturbed(rng, model, given, 0.1 * 2 ** (attempt // 2)) - given
            x = given + (np.abs(shift) if attempt % 2 == 0 else shift)
            if attempt >= 8:  # the start may be so large that it overflows
                x = x / max(1.0, largest(x)) / 10 ** (attempt - 8)
        raise UndefinedStart(np.clip(given, *model.box))

    def _enter_domains(self, x: Array) -> Array:
        assert self.domain_model is not None
        reachable = -1
        # A domain nested in another can be evaluated only once the inner one holds.
        while (model := self.domain_model(x)).all_kinds.size > reachable:
            reachable = model.all_kinds.size
            inside = None if model.is_contradictory else starts.projected(self.context, model, x)
            if inside is None:
                raise Stop(Ending.NOT_FEASIBLE)
            if (found := _defined(model, inside)) is None:
                break
            x = self._find_interior(model, *found)[0].point.x
        return x

    def _note_violation(self, x: Array) -> None:
        model = self.model
        if (found := _defined(model, np.clip(x, *model.box))) is not None:
            judge = Judge(
                self.context, Goal(model, found[0], has_no_interior(model), self.context.gap_left)
            )
            judge.arrive(*found)
            judge.iterate.feasible = False
            self.context.journal.note(judge.iterate)

    def _past_saddle(self, ending: Ending, judge: Judge) -> tuple[Ending, Judge]:
        """Descend again from nearby if the point may be stationary without being a minimum."""
        at_rest = (Ending.CONVERGED, Ending.STALLED)
        if self.model.is_convex or ending not in at_rest or not isinstance(judge, OptimalityJudge):
            return ending, judge
        movable = self.model.box[0] < self.model.box[1]
        # Among many variables, some feel little force by chance.
        faint = 1e-5 if self.model.size <= SMALL_SIZE else 1e-10
        unfelt = (judge.felt[movable] <= faint * max(largest(judge.felt), judge.unit)).any()
        suspect = judge.visits <= 2 or unfelt or ending is Ending.STALLED
        if not (suspect or (self.model.sides.linearised and judge.is_at_tie())):
            return ending, judge
        journal, best = self.context.journal, judge.iterate
        journal.report(best)
        for radius in PROBE_RADII[: None if judge.visits <= 2 else 1]:
            gain = 10 * self.context.options.tol * max(abs(best.objective), judge.unit)
            journal.to_beat = best.objective - gain
            moved = starts.perturbed(self.context.rng, self.model, best.x, radius)
            try:
                other_ending, other = self._from(moved, thorough=False)
            except UndefinedStart:
                continue
            failed = other_ending in (Ending.NOT_FEASIBLE, Ending.ESCAPED)
            if other and not failed and other.iterate.rank < (False, best.objective - gain):
                return other_ending, other
        return ending, judge


def _defined(model: Model, x: Array) -> tuple[Point, Slopes] | None:
    point = model.evaluate(x)
    if point.is_defined and (slopes := model.linearize(point)).is_defined:
        return point, slopes
    return None
