"""Two spells in which rows are soft: restoration, and a homotopy into a set with several pieces."""

from typing import Protocol

import numpy as np

from lcpg_model.graph.graph import VARIABLES
from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.local.barrier.equations import Direction
from lcpg_model.local.barrier.line_search import SHORTEST, Move
from lcpg_model.local.barrier.problem import PUSH, SLIGHT, Barrier, State
from lcpg_model.local.barrier.schedule import MU_DECAY
from lcpg_model.local.contract import FIRST_PENALTY, LAST_PENALTY, PENALTY_GROWTH
from lcpg_model.local.stopping.stagnation import SLOWLY_FALLEN, Stagnation

# Restoration ends at this share of the violation that it began with, or at half once it slows.
RESTORED = 1e-2
# Damping falls by this factor after a whole step.
DAMPING_DECAY = 5


class Phase(Protocol):
    damping: float
    is_over: bool

    def after(self, move: Move | None, state: State, direction: Direction) -> State | None:
        """The next state, given the line search from this one. None if the phase fails."""


class Restoration:
    """Minimises the squared violation, inside the bounds and with no regard for the objective.

    Its steps are damped as Levenberg and Marquardt's are.
    """

    def __init__(self, barrier: Barrier, state: State) -> None:
        self._barrier, self._mu, scales = barrier, barrier.mu, barrier.scales
        self.damping, self.is_over, self._stagnation = PUSH, False, Stagnation(fallen=SLOWLY_FALLEN)
        self._first = self._violation(state)
        barrier.weight, barrier.mu = 0.0, scales.objective / max(barrier.slacks.count, 1)
        barrier.penalties = scales.objective / (scales.rows * barrier.worst_residual(state)) ** 2
        barrier.penalties[barrier.is_held] = 0.0

    def _violation(self, state: State) -> float:
        return self._barrier.violation(state.residuals)

    def after(self, move: Move | None, state: State, direction: Direction) -> State | None:
        barrier, gain = self._barrier, -direction.slope if move else 0.0
        if move is not None:
            state = move.state
            if move.halvings > 1:
                self.damping = max(self.damping, SLIGHT**2) * 2**move.halvings
            elif not move.halvings:
                self.damping /= DAMPING_DECAY
        if (violation := self._violation(state)) > RESTORED * self._first:
            assert barrier.penalties is not None
            gap = barrier.mu * barrier.slacks.count
            if max(gain, gap) < SHORTEST * barrier.penalties.dot(state.residuals**2):
                return None  # at a local minimum of the violation
            if gap > gain:  # the barrier is what holds the steps back
                barrier.mu /= MU_DECAY**2
            if not self._stagnation.observe(violation, barrier.mu):
                return state
            if violation > self._first / 2:
                return None
        barrier.weight, barrier.mu, barrier.penalties, self.is_over = 1.0, self._mu, None, True
        return barrier.with_multipliers(state, 0 * state.multipliers)


class Homotopy:
    """The nearest piece may be a poor one. Under a low penalty the objective picks the piece."""

    damping = 0.0

    def __init__(self, barrier: Barrier, state: State, rows: Array) -> None:
        self._barrier, self._share, self.is_over = barrier, FIRST_PENALTY, False
        sizes = np.maximum(barrier.scales.rows, np.abs(state.point.rows))
        barrier.penalties = rows * FIRST_PENALTY * barrier.scales.total / (rows.sum() * sizes**2)

    def after(self, move: Move | None, state: State, direction: Direction) -> State | None:
        barrier, self._share = self._barrier, self._share * PENALTY_GROWTH
        assert barrier.penalties is not None
        self.is_over = self._share > LAST_PENALTY
        barrier.penalties = None if self.is_over else barrier.penalties * PENALTY_GROWTH
        return move.state if move else state


def rows_in_pieces(barrier: Barrier, state: State) -> Array | None:
    """Unmet nonlinear equalities in one variable, or in two that are unbounded and only there."""
    table, model = barrier.nlp.rows, barrier.nlp.model
    if not (table.has_nonlinear_equality and model.objective.sources):
        return None
    pattern, nonlinear = barrier.newton.derivatives.jacobian, table.is_nonlinear_equality
    uses = np.bincount(pattern.columns, nonlinear[pattern.rows], model.size)
    uses[barrier.slacks.variables] += 1
    is_shared = np.bincount(pattern.rows, uses[pattern.columns] > 1, nonlinear.size) > 0
    is_linear = np.zeros(1 + nonlinear.size, dtype=bool)
    is_linear[model.outputs.rows[model.graph.per_entry(model.outputs, "depth") == VARIABLES]] = True
    rows = nonlinear & ((pattern.counts == 1) | (pattern.counts == 2) & ~is_shared & ~is_linear[1:])
    return rows if largest((state.point.rows / barrier.scales.rows)[rows]) >= SLIGHT else None
