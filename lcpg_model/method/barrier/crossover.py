"""Moves a nearly optimal point onto the bounds and l1 kinks that the barrier holds it off."""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.method.barrier.equations import Equations
from lcpg_model.method.barrier.problem import Barrier, State
from lcpg_model.method.stopping.certificate import FEASIBILITY
from lcpg_model.model.model import Linearization, Point

# A bound is active where its multiplier over its slack is this many usual curvatures.
ACTIVE = 1e4


def on_active_bounds(
    barrier: Barrier, equations: Equations, state: State, exact: Array
) -> tuple[Point, Linearization] | None:
    """None if there are none, or if that would break a row."""
    model, slacks, point, x = barrier.model, barrier.slacks, state.point, state.point.x.copy()
    usual = barrier.scales.objective / barrier.sizes(x)[slacks.variables] ** 2
    active = ((state.duals / state.slacks)[slacks.of_bounds] > ACTIVE * usual) & ~slacks.is_edge
    allowed = np.maximum(model.excess(point.rows), FEASIBILITY / 100 * state.slopes.magnitudes[1:])
    allowed = np.where(model.is_term, np.inf, np.where(exact, 0.0, allowed))
    for _ in range(2 * active.any()):
        x[slacks.variables[active]] = slacks.bounds[active]
        if not (snapped := model.evaluate(model.on_kinks(x))).is_defined:
            break
        if not (broken := model.excess(snapped.rows) > allowed).any():
            slopes = barrier.linearize(snapped)
            return (snapped, slopes) if slopes.is_defined else None
        x = np.clip(x + equations.move_for(broken * (point.rows - snapped.rows)), *model.box)
    return None
