"""Accepts a step that lowers the barrier function, or that keeps the violation within a funnel.

The funnel narrows with each step of the second kind, so those cannot go on for ever.
"""

from dataclasses import dataclass

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.method.barrier.equations import Equations
from lcpg_model.method.barrier.problem import Barrier, Direction, State
from lcpg_model.model.model import Point

# The funnel starts at this many times the violation, and narrows by this share of what is spare.
FIRST_WIDTH, NARROWING = 100, 0.5
# The share of the predicted decrease that a step must achieve, and of the funnel that it must
# clear.
ARMIJO, CLEARANCE = 1e-8, 1e-4
# The search gives up at this share of the longest step, or the second if the rows nearly hold.
SHORTEST, SHORTEST_IF_FEASIBLE, NEARLY_FEASIBLE = 1e-3, 1e-10, 1e-4
MOST_CORRECTIONS = 4
# A slack's multiplier stays within this factor of mu / slack, so that its curvature cannot run
# away.
DUAL_RANGE = 1e10
# Values are compared with this many roundings to spare.
SPARE_ROUNDINGS = 100


@dataclass(frozen=True)
class Accepted:
    state: State
    halvings: int
    is_worse: bool  # for the rows


@dataclass(frozen=True)
class _Trial:
    direction: Direction
    length: float
    point: Point
    slacks: Array
    violation: float
    value: float


class Funnel:
    def __init__(self, barrier: Barrier, state: State) -> None:
        self._barrier = barrier
        self._width = FIRST_WIDTH * max(1.0, barrier.measure(state.point, state.slacks)[0])

    def admit(self, state: State) -> None:
        """Makes room for a point that another phase has reached."""
        self._width = max(self._width, 2 * self._barrier.measure(state.point, state.slacks)[0])

    def search(self, state: State, direction: Direction, equations: Equations) -> Accepted | None:
        barrier = self._barrier
        violation, value = barrier.measure(state.point, state.slacks)
        noise = SPARE_ROUNDINGS * (barrier.noise(state) + np.finfo(float).eps * abs(value))

        def accepted(trial: _Trial | None, length: float) -> State | None:
            if trial is None or not trial.violation <= self._width:
                return None
            gain = -length * direction.slope
            if gain > barrier.scales.objective * violation**2 or not violation:
                if trial.value <= value - ARMIJO * gain + noise:
                    return self._moved(state, trial)
                if not trial.violation < NARROWING * violation:
                    return None
            if trial.violation > (1 - CLEARANCE) * self._width:
                return None
            self._width -= NARROWING * (self._width - max(trial.violation, NEARLY_FEASIBLE**2))
            return self._moved(state, trial)

        length, halvings, tolerable = direction.reach, 0, max(violation, NEARLY_FEASIBLE)
        shortest = SHORTEST_IF_FEASIBLE if violation <= NEARLY_FEASIBLE else SHORTEST
        while length > shortest * direction.reach:
            trial = self._trial(state, direction, length)
            if found := accepted(trial, length):
                return Accepted(found, halvings, bool(trial and trial.violation > tolerable))
            # The rows' curvature may be all that is wrong with the longest step.
            residuals, before = equations.residuals, violation
            for attempt in range(
                0
                if halvings or not violation + (trial.violation if trial else 0)
                else MOST_CORRECTIONS
            ):
                if trial is None or (trial.violation < before) != (attempt > 0):
                    break
                before = (1 - CLEARANCE) * trial.violation
                residuals = trial.length * residuals + barrier.residuals(trial.point, trial.slacks)
                corrected = equations.direction(state, residuals)
                trial = self._trial(state, corrected, corrected.reach)
                if found := accepted(trial, length):
                    return Accepted(found, 0, True)
            length, halvings = length / 2, halvings + 1
        return None

    def _trial(self, state: State, direction: Direction, length: float) -> _Trial | None:
        barrier, model = self._barrier, self._barrier.model
        point = model.evaluate(np.clip(state.point.x + length * direction.x, *model.box))
        if not point.is_defined or model.crosses_pole(state.point, point):
            return None
        slacks = barrier.reset_slacks(point, state.slacks + length * direction.slacks)
        return _Trial(direction, length, point, slacks, *barrier.measure(point, slacks))

    def _moved(self, state: State, trial: _Trial) -> State | None:
        barrier, direction = self._barrier, trial.direction
        if not (slopes := barrier.linearize(trial.point)).is_defined:
            return None
        central = barrier.mu / trial.slacks
        duals = state.duals + direction.dual_reach * direction.duals
        duals = np.clip(duals, central / DUAL_RANGE, central * DUAL_RANGE)
        multipliers = state.multipliers + trial.length * direction.multipliers
        moved = State(trial.point, slopes, trial.slacks, multipliers, duals)
        return barrier.consistent(moved) if barrier.weight else moved
