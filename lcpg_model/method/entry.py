"""Finds a point to descend from: one where the model is defined, then one strictly inside."""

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
)
from lcpg_model.method.journal import Ending, Stop
from lcpg_model.method.stopping import ApproachJudge, FeasibilityJudge, Judge
from lcpg_model.oracles.model import Model, Point, Slopes

# The margins inside the inequalities that the feasibility phase aims at, in turn.
MARGINS = (1e-3, 1e-6, 1e-9)
MANY_VIOLATIONS = 10


class UndefinedStart(Exception):
    """No point was found at which the model has finite values and slopes."""

    def __init__(self, x: Array) -> None:
        self.x = x


@dataclass
class Entry:
    context: Context
    model: Model
    domain_model: Callable[[Array], Model] | None

    def approach(self, point: Point, slopes: Slopes) -> tuple[Point, Slopes]:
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

    def find_interior(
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
            inside = None if model.contradiction else starts.projected(self.context, model, x)
            if inside is None:
                self._note_violation(x)
                return None
            if (found := model.defined_at(inside)) is not None:
                return found
            if self.domain_model is not None:
                inside = self._enter_domains(inside)
                if (found := model.defined_at(inside)) is not None:
                    return found
            # Positive first, the side that most models intend for a divisor or a root.
            shift = starts.perturbed(rng, model, given, 0.1 * 2 ** (attempt // 2)) - given
            x = given + (np.abs(shift) if attempt % 2 == 0 else shift)
            if attempt >= 8:  # the start may be so large that it overflows
                x = x / max(1.0, largest(x)) / 10 ** (attempt - 8)
        raise UndefinedStart(model.in_user_units(np.clip(given, *model.box)))

    def _enter_domains(self, x: Array) -> Array:
        assert self.domain_model is not None
        reachable = -1
        # A domain nested in another can be evaluated only once the inner one holds.
        while (model := self.domain_model(x)).all_kinds.size > reachable:
            reachable = model.all_kinds.size
            inside = None if model.contradiction else starts.projected(self.context, model, x)
            if inside is None:
                raise Stop(Ending.NOT_FEASIBLE)
            if (found := model.defined_at(inside)) is None:
                break
            x = self.find_interior(model, *found)[0].point.x
        return x

    def _note_violation(self, x: Array) -> None:
        model = self.model
        if (found := model.defined_at(np.clip(x, *model.box))) is not None:
            judge = Judge(
                self.context, Goal(model, found[0], has_no_interior(model), self.context.gap_left)
            )
            judge.arrive(*found)
            judge.iterate.feasible = False
            judge.iterate.violation = max(judge.iterate.violation, model.contradiction)
            self.context.journal.note(judge.iterate)

    def feasible_far_off(self, escaped: Judge) -> Judge | None:
        """Tells an unbounded model from a penalty that was too low."""
        goal = FeasibilityGoal(self.model, escaped.point, escaped.slopes, MARGINS[0], True)
        judge = FeasibilityJudge(self.context, goal, reports=False)
        ending = descend(self.context, goal, escaped.point, escaped.slopes, judge)
        fallen = judge.point.objective <= 1e-2 * escaped.point.objective < 0
        return judge if ending is Ending.REACHED and judge.iterate.feasible and fallen else None
