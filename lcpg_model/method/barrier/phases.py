"""Two spells in which rows are soft: restoration, and a homotopy into a set with several pieces."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from lcpg_model.graph.graph import VARIABLES
from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.method.barrier.line_search import Accepted
from lcpg_model.method.barrier.problem import Barrier, Direction, State

# Restoration ends at this share of the violation that it began with, or at the second share once it
# has taken these many steps. It fails if the violation stops falling.
RESTORED, PARTLY_RESTORED, FEW_STEPS, MOST_STEPS = 1e-2, 0.5, 30, 300
# Its steps are damped as Levenberg and Marquardt's are: by this much at first, and this much less
# after each whole step.
FIRST_DAMPING, DAMPING_DECAY = 1e-2, 5
# Its barrier falls by this factor whenever it is what holds the steps back, down to the second
# share of the objective's scale, at which the violation is least.
BARRIER_DECAY, LEAST_BARRIER = 5, 1e-9
# The homotopy's penalty starts at the first share of the objective's scale, and grows by the factor
# up to the last. Faster growth ends in clearly worse pieces.
FIRST_PENALTY, PENALTY_GROWTH, LAST_PENALTY = 1e-2, 1.4, 1e2


class Phase(Protocol):
    damping: float
    is_over: bool

    def after(self, found: Accepted | None, state: State, direction: Direction) -> State | None:
        """The next state, given the line search from this one. None if the phase fails."""


class Restoration:
    """Minimises the squared violation, inside the bounds and with no regard for the objective."""

    def __init__(self, barrier: Barrier, state: State) -> None:
        self._barrier, self._mu, self._steps = barrier, barrier.mu, 0
        self.damping, self.is_over = FIRST_DAMPING, False
        self._first = self._violation(state)
        scales = barrier.scales
        barrier.weight, barrier.mu = 0.0, scales.objective / max(barrier.slacks.count, 1)
        barrier.softness = (scales.rows * barrier.worst_residual(state)) ** 2 / scales.objective

    def _violation(self, state: State) -> float:
        residuals = self._barrier.residuals(state.point, state.slacks)
        return float(np.abs(residuals / self._barrier.scales.rows).sum())

    def after(self, found: Accepted | None, state: State, direction: Direction) -> State | None:
        barrier, self._steps = self._barrier, self._steps + 1
        least = LEAST_BARRIER * barrier.scales.objective
        is_at_rest = found is None or -direction.slope < least
        if found is not None:
            state = found.state
            if found.halvings > 1:
                self.damping = max(self.damping, LEAST_BARRIER) * 2**found.halvings
            elif not found.halvings:
                self.damping /= DAMPING_DECAY
        if barrier.mu * barrier.slacks.count > max(least, 0.0 if is_at_rest else -direction.slope):
            barrier.mu, is_at_rest = barrier.mu / BARRIER_DECAY, False
        enough = RESTORED if self._steps < FEW_STEPS and not is_at_rest else PARTLY_RESTORED
        if self._violation(state) > enough * self._first:
            return None if is_at_rest or self._steps > MOST_STEPS else state
        barrier.weight, barrier.mu, self.is_over = 1.0, self._mu, True
        barrier.softness = np.zeros(barrier.softness.size)
        return barrier.centred(replace(state, multipliers=np.zeros(state.multipliers.size)))


def restoration(barrier: Barrier, state: State) -> tuple[Phase, State]:
    phase, zeros = Restoration(barrier, state), np.zeros(state.multipliers.size)
    return phase, replace(state, multipliers=zeros, duals=barrier.mu / state.slacks)


class Homotopy:
    """The nearest piece may be a poor one. Under a low penalty the objective picks the piece."""

    damping = 0.0

    def __init__(self, barrier: Barrier, state: State, rows: Array) -> None:
        self._barrier, self._penalty, self.is_over = barrier, FIRST_PENALTY, False
        sizes = np.maximum(barrier.scales.rows, np.abs(state.point.rows))
        barrier.softness = rows * rows.sum() * sizes**2 / (FIRST_PENALTY * barrier.scales.total)

    def after(self, found: Accepted | None, state: State, direction: Direction) -> State | None:
        self._penalty *= PENALTY_GROWTH
        self.is_over = self._penalty > LAST_PENALTY
        self._barrier.softness = self._barrier.softness * (not self.is_over) / PENALTY_GROWTH
        return found.state if found else state


def homotopy(barrier: Barrier, state: State) -> tuple[Phase | None, State]:
    rows = _falling_into_pieces(barrier)
    is_met = largest((state.point.rows / barrier.scales.rows)[rows]) < LEAST_BARRIER**0.5
    if is_met or not barrier.model.objective.sources:
        return None, state
    phase = Homotopy(barrier, state, rows)
    return phase, replace(state, multipliers=np.where(rows, 0.0, state.multipliers))


def _falling_into_pieces(barrier: Barrier) -> Array:
    """Nonlinear equalities in one variable, or in two that are unbounded and only there."""
    model, pattern = barrier.model, barrier.derivatives.jacobian
    nonlinear = model.is_two_sided & ~model.is_affine & ~model.is_term
    uses = np.bincount(pattern.columns, nonlinear[pattern.rows], model.size)
    uses[barrier.slacks.variables] += 1
    shared = np.bincount(pattern.rows, uses[pattern.columns] > 1, nonlinear.size) > 0
    outputs, is_linear = model.outputs, np.zeros(1 + nonlinear.size, dtype=bool)
    is_linear[outputs.rows[model.graph.per_entry(outputs, "depth") == VARIABLES]] = True
    return nonlinear & ((pattern.counts == 1) | (pattern.counts == 2) & ~shared & ~is_linear[1:])
