"""The interface between the loop of `algorithm.py` and a kind of step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from lcpg_model.linalg.arrays import Array
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.subproblem.data import Solution, Subproblem

# The error of a sum, relative to the sizes of its terms.
ROUNDING = 2e-15
# A decrease counts once it is this many times the noise.
SIGNIFICANCE = 10
# A line search asks for this share of the predicted decrease, and corrects a step for the rows'
# curvature at most this often.
ARMIJO, MOST_CORRECTIONS = 1e-4, 5
# In a homotopy, a unit of violation first costs this share of the objective's slope, and then more
# by the factor at each step, up to the last share. Faster growth ends in clearly worse basins.
FIRST_PENALTY, PENALTY_GROWTH, LAST_PENALTY = 3e-3, 1.5, 1e3


@dataclass
class Proposal:
    """A step that is worked out, but not yet taken."""

    multipliers: Array  # at the point that it starts from
    decrease: float  # what it expects to gain
    noise: float  # what rounding and the solver's error can do to that
    # Prox terms and cones have no slopes, and take their subgradients from the subproblem.
    solved: tuple[Subproblem, Solution] | None = None
    # The step's own estimate, where its Hessian is exact, so that `decrease` can be believed.
    stationarity: float | None = None
    hessian: Callable[[Array], Array] | None = None  # the product with it
    is_convex: bool = False  # that Hessian is, along the constraints
    # Where that Hessian is an estimate, this returns the proposal with a measured one, or none.
    remeasured: Callable[[], "Proposal"] | None = None

    @property
    def is_significant(self) -> bool:
        return self.decrease > SIGNIFICANCE * self.noise


class Step(Protocol):
    nlp: Instance
    exact: Array  # the rows that a feasible point meets with no tolerance
    is_monotone: bool  # no row is met only in the limit, so the objective need never rise

    def propose(self, iteration: int, point: Evaluation, lin: Linearization) -> Proposal | None:
        """None if the subproblem has no solution."""

    def advance(
        self, point: Evaluation, lin: Linearization, error: float
    ) -> tuple[Evaluation, Linearization] | None:
        """The point that the last proposal leads to, or None if no step gains any more.

        `error` is how far the present point is from ending the descent.
        """


class StagedStep(Step, Protocol):
    """A kind of step that can follow an objective from stage to stage (`stages.py`)."""

    def aim_at(self, accuracy: float) -> None:
        """Take note that, for now, the objective need be minimised only to within `accuracy`."""

    def after_change(self, point: Evaluation) -> tuple[Evaluation, Linearization]:
        """Return the latest point as the objective now sees it, ready for the next proposal."""
