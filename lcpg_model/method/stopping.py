"""Judges each point of a descent: reports it, and says when and why the descent ends."""

import numpy as np

from lcpg_model.arrays import largest
from lcpg_model.method.certificate import FEASIBILITY
from lcpg_model.method.context import Context
from lcpg_model.method.goal import ApproachGoal, Goal
from lcpg_model.method.journal import Ending, Iterate
from lcpg_model.method.search import Proposal
from lcpg_model.oracles.model import Point, Slopes
from lcpg_model.oracles.rows import Kind

# Steps in a row that gain nothing before the curvature is forgotten, and then before giving up.
PATIENCE = 12
FEASIBILITY_STEPS = 300
LAST_PRICE = 1e3


class Judge:
    """`point`, `slopes` and `iterate` describe the latest point, and at the end the answer."""

    def __init__(self, context: Context, goal: Goal) -> None:
        self.context, self.goal, self.model = context, goal, goal.model
        self._strict = goal.model.kinds == Kind.STRICT
        self.visits = self._idle = 0
        self._restarted = False

    @property
    def unit(self) -> float:
        """The objective's scale near the latest point, at most 1."""
        return 0.0

    @property
    def is_idle(self) -> bool:
        return self._idle >= PATIENCE

    @property
    def has_passed(self) -> bool:
        """Whether some point has met the test, so that the descent only goes on for more digits."""
        return False

    @property
    def ceiling(self) -> float:
        """The merit that the next point may not exceed."""
        return np.inf

    def arrive(self, point: Point, slopes: Slopes) -> Ending | None:
        model, exact = self.model, self.goal.exact
        self.point, self.slopes = point, slopes
        self.visits += 1
        excess = np.where(model.is_term, 0.0, model.excess(point.rows))
        inside = not (exact & (excess != 0)).any()
        self.relative_violation = max(
            largest(self.goal.scales.relative(excess, slopes)),
            point.cone_violation / max(1.0, largest(point.x)),
        )
        self.iterate = Iterate(
            model.in_user_units(point.x),
            point.objective,
            violation=max(largest(excess), point.cone_violation),
            slack=-float(point.rows[self._strict].max(initial=-np.inf)),
            feasible=inside and self.relative_violation <= FEASIBILITY,
            inside=inside,
            multipliers=np.zeros(excess.size),
            bound_multipliers=np.zeros(model.size),
            penalised=bool((self.goal.soft & ~exact).any()),
        )
        return None

    def untouched(self) -> list[tuple[int, float]]:
        return []

    def examine(self, proposal: Proposal | None) -> Ending | None:
        raise NotImplementedError

    def give_up(self) -> Ending | None:
        """Called when no step gains. None asks for another try with fresh curvature."""
        if self._restarted:
            return Ending.STALLED
        self._restarted, self._idle = True, 0
        return None


class FeasibilityJudge(Judge):
    def __init__(self, context: Context, goal: Goal, reports: bool) -> None:
        super().__init__(context, goal)
        self._reports, self._least_merit = reports, np.inf

    def arrive(self, point: Point, slopes: Slopes) -> Ending | None:
        super().arrive(point, slopes)
        if self.goal.is_reached(point, slopes):
            return Ending.REACHED
        if self._reports:
            # A point on the boundary is left for one inside, whose objective may be higher.
            journal = self.context.journal
            (journal.note if self.iterate.feasible else journal.report)(self.iterate)
        merit = self.goal.merit(point)
        self._idle = 0 if merit < 0.99 * self._least_merit else self._idle + 1
        self._least_merit = merit if not self._idle else self._least_merit
        return Ending.STALLED if self.visits > FEASIBILITY_STEPS else None

    def examine(self, proposal: Proposal | None) -> Ending | None:
        if proposal is None or not proposal.solution.converged:
            return None
        merit = self.goal.merit(self.point)
        at_rest = proposal.decrease <= 1e-9 * merit or not proposal.is_significant
        return Ending.STALLED if at_rest else None


class ApproachJudge(FeasibilityJudge):
    goal: ApproachGoal

    @property
    def is_idle(self) -> bool:
        return False

    def examine(self, proposal: Proposal | None) -> Ending | None:
        return Ending.STALLED if self.goal.share > LAST_PRICE else None

    def give_up(self) -> Ending | None:
        return None  # the price is still rising
