"""One run from one start: descend with the steps that suit, then look for a way further down."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.method.contract import SIGNIFICANCE
from lcpg_model.method.costs import Choice
from lcpg_model.method.descents import Descents, End, Start
from lcpg_model.method.escape.plateau import off_the_plateau, without_effect
from lcpg_model.method.escape.search import SecondOrderSearch
from lcpg_model.method.escape.ties import other_branches, other_pieces
from lcpg_model.method.journal import Ending, Fruitless, Iterate, Stop
from lcpg_model.method.start import points as starts
from lcpg_model.method.start.feasibility import UndefinedStart
from lcpg_model.method.stopping.termination import Certified

# How far a failed search for a feasible point moves before each new try, relative to the point.
RETRY_RADII = (1e-2, 0.3, 1.0, 1.0, 3.0, 3.0, 10.0)
# How far from a stall, or from a start that the Hessian cannot judge, a descent begins again.
RESTART_RADII = (0.1, 0.5)
# A descent that may well lead nowhere can take as many steps as the run so far, and this many more.
LEAST_SEARCH = 30
# Beyond this many variables, a Newton step's own inertia is trusted to show a minimum.
SMALL_SEARCH = 30
_FAILED = (Ending.NOT_FEASIBLE, Ending.ESCAPED)


def _beats(end: End, objective: float) -> bool:
    return end.ending not in _FAILED and end.rank < (False, objective)


class Run:
    def __init__(self, descents: Descents) -> None:
        self.descents, self.context, self.model = descents, descents.context, descents.context.model
        self.answer: Start | None = None

    def __call__(self, start: Start, is_known_minimum: bool) -> tuple[Ending, Iterate | None]:
        journal = self.context.journal
        try:
            end = self._with_retries(start)
            while not is_known_minimum and (lower := self._further_down(end)) is not None:
                end = lower
            ending, found = end.ending, end.iterate
            steps = (
                replace(end.steps, reason="as in the last solve")
                if end.steps and end.steps.kind.is_exact
                else None
            )
            self.answer = Start(found.x, steps=steps, curvature=end.curvature) if found else None
            if found is None or ending is Ending.NOT_FEASIBLE:
                found = journal.best
                ending = Ending.STALLED if found and found.feasible else ending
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

    def _with_retries(self, start: Start) -> End:
        model, chooser = self.model, self.descents.chooser
        phase_one, end = self.descents.phase_one, End(Ending.NOT_FEASIBLE, None)
        for in_logarithms in (start.is_scale_free, not start.is_scale_free):
            if end.ending is not Ending.NOT_FEASIBLE:
                break
            if not in_logarithms:
                end = self.descents.solve(start, start.steps or chooser.first)
            elif (x := phase_one.in_logarithms(start.x)) is not None:
                end = self.descents.solve(Start(x, is_retry=True), chooser.first)
        # For a convex model a local failure is a global one, unless the steps are to blame.
        for attempt, radius in enumerate(RETRY_RADII[: 2 if model.is_convex else None]):
            if end.visit is None or end.ending not in _FAILED:
                return end
            has_escaped = end.ending is Ending.ESCAPED
            if has_escaped and (far := phase_one.feasible_far_off(end.visit)):
                return End(Ending.UNBOUNDED, far)
            around = start.x if attempt % 2 else np.clip(0.0, *model.box)
            if attempt < 2:
                around = start.x if has_escaped else end.visit.iterate.x
            other = attempt == 1 and chooser.after(chooser.first, "found no feasible point")
            retry = Start(self._near(around, radius), is_retry=attempt > 0 or has_escaped)
            end = self.descents.solve(retry, other or chooser.first)
        return End(Ending.NOT_FEASIBLE, end.visit) if end.ending is Ending.ESCAPED else end

    def _near(self, x: Array, radius: float) -> Array:
        return starts.perturbed(self.context.rng, self.model, x, radius)

    def _further_down(self, end: End) -> End | None:
        """A better end than this one, from a point near it."""
        journal, options, at = self.context.journal, self.context.options, end.visit
        if end.ending not in (Ending.CONVERGED, Ending.STALLED) or not isinstance(at, Certified):
            return None
        gain = at.certificate.negligible if options.adapts else options.tol * at.certificate.size
        gain = SIGNIFICANCE * max(gain, min(at.proposal.noise, options.tol * at.certificate.size))
        journal.report(at.iterate, final=True)
        was_stationary, to_beat = journal.steps <= 1, at.iterate.objective - gain / 2
        for start, choice, is_lower in self._ways_down(end, at, gain, was_stationary):
            is_owed = is_lower or was_stationary
            journal.to_beat = to_beat
            journal.give_up_at = np.inf if is_owed else 2 * journal.steps + LEAST_SEARCH
            try:
                with suppress(UndefinedStart, Fruitless):
                    other = self.descents.solve(start, choice)
                    if is_lower and not _beats(other, to_beat):  # the steps may be to blame
                        again = self.descents.chooser.after(choice, "lost a lower point")
                        other = self.descents.solve(Start(start.x, is_retry=True), again or choice)
                    if _beats(other, to_beat):
                        return other
            except Stop as stop:
                is_limit = stop.ending in (Ending.MAX_ITER, Ending.TIME_LIMIT)
                if is_limit and journal.to_beat is not None and not is_owed:
                    break  # the limit fell after a descent had ended, and takes nothing from it
                raise
            if journal.to_beat is None:  # it passed a better point, but could certify none
                return End(Ending.STALLED, None)
        return None

    def _ways_down(
        self, end: End, at: Certified, gain: float, was_stationary: bool
    ) -> Iterator[tuple[Start, Choice, bool]]:
        """Starts, each with its steps and whether it is known to be lower."""
        model, rng, chooser = self.model, self.context.rng, self.descents.chooser
        iterate, options = at.iterate, self.context.options
        if at.proposal.is_strictly_convex and model.size > SMALL_SEARCH:
            iterate.checked = "the Hessian is positive definite along the constraints"
        # A pass over all the data is a large part of a stochastic run, whose noise has moved it
        # too.
        elif not (options.is_stochastic and not was_stationary) and (
            options.adapts or not model.is_convex
        ):
            search = SecondOrderSearch(at, gain, rng)
            for x, is_newton in search:
                missed = is_newton and chooser.when_missed(self.context.journal.steps)
                yield Start(x, iterate.duals), missed or end.steps or chooser.first, True
            if search.level is not None and model.size <= SMALL_SEARCH:
                yield Start(search.level, iterate.duals), end.steps or chooser.first, False
            space = (
                "the whole critical cone"
                if search.is_complete
                else f"{search.directions} directions of the critical cone"
            )
            iterate.checked = f"no descent was found on {space}"
        if model.is_convex:
            return
        is_idle = without_effect(at)
        iterate.is_idle = is_idle[: model.size]
        for x in off_the_plateau(at, is_idle) if model.size <= SMALL_SEARCH else ():
            yield Start(x), chooser.first, False
        for x, duals in chain(other_branches(at), other_pieces(at, rng)):
            yield Start(x, duals), chooser.first, False
            iterate.checked += ", nor on the other pieces tried at a tie" * (
                "tie" not in iterate.checked
            )
        if end.ending is Ending.STALLED or (was_stationary and (model.cones or model.sides.kept)):
            for radius in RESTART_RADII[: None if was_stationary else 1]:
                yield Start(self._near(at.iterate.x, radius)), chooser.first, False
