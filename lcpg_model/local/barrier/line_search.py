"""Accepts a step that lowers the barrier function, or that keeps the violation within a funnel.

The funnel narrows with each step of the second kind, so those cannot go on for ever.
"""

from typing import NamedTuple

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.local.barrier.blocks import BlockPair, Interior
from lcpg_model.local.barrier.equations import Arcs, BarrierEquations, Direction
from lcpg_model.local.barrier.problem import SLIGHT, Barrier, State
from lcpg_model.local.contract import ARMIJO, MOST_CORRECTIONS, ROUNDING, SIGNIFICANCE
from lcpg_model.local.trust_region import TrustRegion
from lcpg_model.model.points import Evaluation

# The funnel starts at this many times the violation. A step that needs it halves what is spare.
FIRST_WIDTH = 100
# The search gives up at this share of the longest step, or at its cube if the rows nearly hold.
SHORTEST = 1e-3
# A slack's dual stays within this factor of mu / slack, so that its curvature cannot run away.
DUAL_RANGE = 1e10
# A block's dual stays within this factor of the centre, since it also enters the Hessian.
BLOCK_DUAL_RANGE = 10
# A point is near enough to its arc if it misses by this share of the blocks' slacks.
NEAR_THE_ARC = 0.3


class Move(NamedTuple):
    state: State
    halvings: int


class _Trial(NamedTuple):
    direction: Direction
    length: float
    point: Evaluation
    slacks: Array
    block_slacks: Interior | None
    residuals: Array
    violation: float
    value: float


class Funnel:
    def __init__(self, barrier: Barrier, equations: BarrierEquations, state: State) -> None:
        self._barrier, self._equations = barrier, equations
        self._trust = TrustRegion(barrier.nlp.model)
        self._width = FIRST_WIDTH * max(1.0, self._barrier.measure_state(state)[0])

    def admit(self, state: State) -> None:
        """Makes room for a point that another phase has reached."""
        self._width = max(self._width, 2 * self._barrier.measure_state(state)[0])

    def search(self, state: State, direction: Direction, noise: float) -> Move | None:
        violation, value = self._barrier.measure_state(state)
        noise = SIGNIFICANCE * (noise + ROUNDING * abs(value))

        def accepted(trial: _Trial | None) -> State | None:
            if trial is None or not trial.violation <= self._width:
                return None
            gain = -length * direction.slope
            if gain > self._barrier.scales.objective * violation**2 or not violation:
                if trial.value <= value - ARMIJO * gain + noise:
                    return self._moved(state, trial)
                if not trial.violation < violation / 2:
                    return None
            if trial.violation > (1 - SLIGHT) * self._width:
                return None
            self._width = (self._width + max(trial.violation, SLIGHT**2)) / 2
            return self._moved(state, trial)

        self._trust.begin_step()
        length = longest = direction.longest
        halvings, share = 0, SHORTEST**3 if violation <= SLIGHT else SHORTEST
        while length > share * longest:
            trial = self._trial(state, direction, length)
            if trial and (kept := self._share_to_keep(state, value, trial)) < 1:
                longest = length = length * max(kept, SHORTEST)
                continue
            if found := accepted(trial):
                return Move(found, halvings)
            # The rows' curvature may be all that is wrong with the longest step.
            residuals, before = state.residuals, violation
            is_whole = length == direction.longest and not direction.arcs
            for attempt in range(MOST_CORRECTIONS if is_whole else 0):
                if not (trial and trial.violation) or (trial.violation < before) != (attempt > 0):
                    break
                before, residuals = trial.violation, trial.length * residuals + trial.residuals
                corrected = self._equations.direction(state, residuals)
                if found := accepted(trial := self._trial(state, corrected, corrected.longest)):
                    return Move(found, 0)
            length, halvings = length / 2, halvings + 1
        return None

    def _share_to_keep(self, state: State, value: float, trial: _Trial) -> float:
        """Return the fraction of a trial step that the trust region accepts.

        It compares the actual and predicted decreases of the Lagrangian. A step with cones or
        with penalties is not shortened here.
        """
        direction, length = trial.direction, trial.length
        if direction.arcs or self._barrier.penalties is not None:
            return 1.0
        y = state.multipliers + direction.multipliers
        gain = value - trial.value + y.dot(state.residuals - trial.residuals)
        predicted = (y.dot(state.residuals) - direction.slope) * (length - length**2 / 2)
        return self._trust.share_to_keep(state.point, trial.point, gain, predicted)

    def _trial(self, state: State, direction: Direction, length: float) -> _Trial | None:
        barrier, of_blocks = self._barrier, None
        x, slacks = state.point.x + length * direction.x, state.slacks + length * direction.slacks
        if (point := self._evaluated(state, x)) is None:
            return None
        if direction.arcs:
            found = self._on_the_arc(state, direction.arcs, length, point, slacks)
            if found is None:
                return None
            point, slacks, of_blocks = found
        rows = point.rows + state.margins
        barrier.reset_slacks(rows, slacks)
        residuals = barrier.residuals(rows, slacks, of_blocks and of_blocks.vector)
        violation, value = barrier.measure(point, slacks, of_blocks, residuals)
        return _Trial(direction, length, point, slacks, of_blocks, residuals, violation, value)

    def _evaluated(self, state: State, x: Array) -> Evaluation | None:
        nlp = self._barrier.nlp
        if self._barrier.held_excess(x := nlp.clip(x)) is not None:
            return None
        point = nlp.evaluate(x)
        return point if point.is_defined and not nlp.crosses_pole(state.point, point) else None

    def _on_the_arc(
        self, state: State, arcs: Arcs, length: float, point: Evaluation, slacks: Array
    ) -> tuple[Evaluation, Array, Interior] | None:
        """Correct a point until its blocks have about the slacks on their arc.

        Returns the point, its scalar slacks and its blocks' slacks. The last take up what is left
        of the miss, so an inequality that held before still holds exactly.
        """
        barrier, target = self._barrier, arcs.slacks.at(length)
        assert barrier.blocks is not None
        if not barrier.weight:  # In a restoration, the soft rows take up the miss.
            barrier.blocks.reset(point.rows + state.margins, target)
        if (inside := barrier.blocks.interior(target)) is None:
            return None
        if not barrier.weight:
            return point, slacks, inside
        size_of = barrier.blocks.relative_size(inside)
        expected = state.residuals + length * arcs.residuals - state.margins
        misses = barrier.residuals(point.rows, slacks, target) - expected
        size = size_of(misses)
        for _ in range(MOST_CORRECTIONS):
            if size < NEAR_THE_ARC:
                break
            move, of_slacks = self._equations.correction(-misses)
            if not (slacks + of_slacks > 0).all():
                break
            if (other := self._evaluated(state, point.x + move)) is None:
                break
            left = barrier.residuals(other.rows, slacks + of_slacks, target) - expected
            if not (smaller := size_of(left)) < size:
                break
            point, slacks, misses, size = other, slacks + of_slacks, left, smaller
        of_blocks = target - misses * barrier.nlp.rows.is_block
        if barrier.violation(state.residuals * barrier.nlp.rows.is_block):
            barrier.blocks.reset(point.rows + state.margins, of_blocks)
        inside = barrier.blocks.interior(of_blocks)
        return inside and (point, slacks, inside)

    def _moved(self, state: State, trial: _Trial) -> State | None:
        barrier, direction = self._barrier, trial.direction
        if not (lin := barrier.newton.linearize(trial.point)).is_defined:
            return None
        central, length = barrier.mu / trial.slacks, direction.longest_dual
        blocks = None
        if barrier.blocks and direction.arcs and trial.block_slacks is not None:
            length = min(length, trial.length)  # The dual enters the Hessian, and must keep pace.
            # What the step has not closed of the gap may remain.
            centre = max(barrier.mu, (1 - length) * state.gap / barrier.slacks.count)
            limits = barrier.mu / BLOCK_DUAL_RANGE, centre * BLOCK_DUAL_RANGE
            of_blocks = direction.arcs.duals.at(length)
            blocks = BlockPair(barrier.blocks, trial.block_slacks, of_blocks, limits)
        duals = state.duals + length * direction.duals
        duals = np.minimum(np.maximum(duals, central / DUAL_RANGE), central * DUAL_RANGE)
        multipliers = state.multipliers + trial.length * direction.multipliers
        return barrier.state(trial.point, lin, trial.slacks, multipliers, duals, blocks)
