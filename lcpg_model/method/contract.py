"""What the driver asks of a kind of step."""

from dataclasses import dataclass
from typing import Protocol

from lcpg_model.linalg.arrays import Array
from lcpg_model.model.model import Linearization, Model, Point
from lcpg_model.subproblem.data import Solution, Subproblem

# A decrease counts once it is this many times the noise.
SIGNIFICANCE = 10


@dataclass
class Proposal:
    """A step that is worked out, but not yet taken."""

    multipliers: Array  # at the point that it starts from
    decrease: float  # what it expects to gain
    noise: float  # what rounding and the solver's error can do to that
    # Kept terms and cones have no slopes, and take their subgradients from the subproblem.
    solved: tuple[Subproblem, Solution] | None = None
    is_strictly_convex: bool = False  # the exact Hessian is, along the constraints

    @property
    def is_significant(self) -> bool:
        return self.decrease > SIGNIFICANCE * self.noise


class Step(Protocol):
    model: Model
    exact: Array  # the rows that a feasible point meets with no tolerance
    has_barrier: bool
    is_monotone: bool  # no row is met only in the limit, so the objective need never rise

    def propose(self, iteration: int, point: Point, slopes: Linearization) -> Proposal | None:
        """None if the subproblem has no solution."""

    def advance(
        self, point: Point, slopes: Linearization, error: float
    ) -> tuple[Point, Linearization] | None:
        """The point that the last proposal leads to, or None if no step gains any more.

        `error` is how far the present point is from ending the descent.
        """
