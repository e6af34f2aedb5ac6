"""One run from one start: find a feasible point, descend, and look past a suspected saddle."""

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method import starts
from lcpg_model.method.driver import descend
from lcpg_model.method.entry import Entry, UndefinedStart
from lcpg_model.method.goal import (
    Goal,
    has_no_interior,
    is_strictly_inside,
)
from lcpg_model.method.journal import Ending, Fruitless, Iterate, Stop
from lcpg_model.method.optimality import OptimalityJudge
from lcpg_model.method.runoff import RunOff
from lcpg_model.method.stiffness import Stiffness
from lcpg_model.method.stopping import Judge
from lcpg_model.method.units import Rescaled, Units
from lcpg_model.oracles.hessian import SMALL_SIZE
from lcpg_model.oracles.model import Point, Slopes

# How far a failed search for a feasible point moves before each new try, relative to the point.
RETRY_RADII = (1e-2, 0.3, 1.0, 1.0, 3.0, 3.0, 10.0)
# How far from a suspected saddle the search starts again.
PROBE_RADII = (0.1, 0.5)
# That search may take as many steps as the run so far, and this many more.
LEAST_SEARCH = 30


class Run:
    def __init__(self, entry: Entry) -> None:
        self.entry, self.context, self.model = entry, entry.context, entry.model
        # The probes do not see the forces of cones.
        can_probe = self.model.has_whole_gradient and not self.model.cones
        adapts = self.context.adapts and not self.context.options.is_stochastic
        self._units = Units() if can_probe and adapts else None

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
        model = self.model
        ending, judge = self._from(start, thorough=False)
        # For a convex model a local failure is a global one.
        for attempt, radius in enumerate(RETRY_RADII[: 1 if model.is_convex else None]):
            if judge is None or ending not in (Ending.NOT_FEASIBLE, Ending.ESCAPED):
                return ending, judge
            if ending is Ending.ESCAPED and (far := self.entry.feasible_far_off(judge)):
                return Ending.UNBOUNDED, far
            model.rescale(None)  # any units were measured where the search failed
            around = start if attempt % 2 else np.clip(0.0, *model.box)
            if attempt < 2:
                around = start if ending is Ending.ESCAPED else judge.iterate.x
            ending, judge = self._from(self._near(around, radius), attempt > 0)
        return Ending.NOT_FEASIBLE if ending is Ending.ESCAPED else ending, judge

    def _near(self, x: Array, radius: float) -> Array:
        return starts.perturbed(self.context.rng, self.model, self.model.in_own_units(x), radius)

    def _from(self, x: Array, thorough: bool) -> tuple[Ending, Judge | None]:
        """`thorough` meets the equalities too before the objective is looked at."""
        self.context.estimator.reset()
        if (admitted := self.entry.admit(x)) is None:
            return Ending.NOT_FEASIBLE, None
        point, slopes = admitted
        has_run_off = RunOff(self.model)
        while True:
            self.context.units = self._units
            try:
                return self._phases(point, slopes, thorough, has_run_off)
            except Rescaled as rescaled:
                point = self.model.evaluate(rescaled.x)
                slopes = self.model.linearize(point)
            finally:
                self.context.units = None

    def _phases(
        self, point: Point, slopes: Slopes, thorough: bool, has_run_off: RunOff
    ) -> tuple[Ending, Judge]:
        soft = has_no_interior(self.model)
        if thorough or not is_strictly_inside(point, slopes)[self.model.is_strict].all():
            if not thorough:
                point, slopes = self.entry.approach(point, slopes)
            searcher, without_interior = self.entry.find_interior(
                self.model, point, slopes, thorough
            )
            if without_interior is None:
                return Ending.NOT_FEASIBLE, searcher
            point, slopes, soft = searcher.point, searcher.slopes, soft | without_interior
        goal = Goal(self.model, point, soft, self.context.gap_left)
        judge = OptimalityJudge(self.context, goal, has_run_off)
        return descend(self.context, goal, point, slopes, judge), judge

    def _past_saddle(self, ending: Ending, judge: Judge) -> tuple[Ending, Judge]:
        """Descend again from nearby if the point may be stationary without being a minimum."""
        at_rest = (Ending.CONVERGED, Ending.STALLED)
        if self.model.is_convex or ending not in at_rest or not isinstance(judge, OptimalityJudge):
            return ending, judge
        movable = self.model.box[0] < self.model.box[1]
        # Among many variables, some feel little force by chance.
        faint = 1e-5 if self.model.size <= SMALL_SIZE else 1e-10
        unfelt = (judge.felt[movable] <= faint * max(largest(judge.felt), judge.unit)).any()
        # After a change of units, a descent may be short only because the last one did the work.
        was_stationary = judge.visits <= 2 and self.model.units is None
        suspect = was_stationary or unfelt or ending is Ending.STALLED
        stiffness = Stiffness(self.model, judge.point, judge.slopes, judge.iterate.multipliers)
        if not (suspect or (self.model.sides.linearised and stiffness.is_at_tie())):
            return ending, judge
        journal, best = self.context.journal, judge.iterate
        gain = judge.scale.resolution(judge.point, judge.slopes)
        journal.report(best)
        # From a start that was stationary, the search is the solve itself.
        journal.give_up_at = np.inf if was_stationary else 2 * journal.steps + LEAST_SEARCH
        for radius in PROBE_RADII[: None if was_stationary else 1]:
            journal.to_beat = best.objective - gain
            try:
                other_ending, other = self._from(self._near(best.x, radius), thorough=False)
            except (UndefinedStart, Fruitless):
                continue
            except Stop as stop:
                is_limit = stop.ending in (Ending.MAX_ITER, Ending.TIME_LIMIT)
                if is_limit and journal.to_beat is not None and not was_stationary:
                    break  # the limit fell after a descent had ended, and takes nothing from it
                raise
            failed = other_ending in (Ending.NOT_FEASIBLE, Ending.ESCAPED)
            if other and not failed and other.iterate.rank < (False, best.objective - gain):
                return other_ending, other
        return ending, judge
