"""Moves a nearly optimal point onto the bounds and l1 kinks that the barrier holds it off."""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.local.barrier.equations import BarrierEquations
from lcpg_model.local.barrier.problem import Barrier, State
from lcpg_model.local.contract import MOST_CORRECTIONS
from lcpg_model.local.stopping.certificate import FEASIBILITY
from lcpg_model.model.activity import is_active
from lcpg_model.model.points import Evaluation, Linearization

# A bound is met exactly only if its force exceeds its distance by this factor. Moving onto one
# that is not truly active would spoil the point.
CLEAR_DOMINANCE = 1e4


def on_active_bounds(
    barrier: Barrier, equations: BarrierEquations, state: State, exact: Array
) -> tuple[Evaluation, Linearization] | None:
    """None if there are none, or if that would break a row."""
    nlp, slacks, point, x = barrier.nlp, barrier.slacks, state.point, state.point.x.copy()
    sizes = state.sizes[slacks.variables]
    distance = state.slacks[slacks.of_bounds] / sizes
    force = state.duals[slacks.of_bounds] * sizes / barrier.scales.objective
    active = is_active(distance, force, dominance=CLEAR_DOMINANCE) & ~slacks.is_edge
    if not active.any():
        return None
    allowed = np.maximum(nlp.rows.excess(point.rows), FEASIBILITY / 100 * state.lin.magnitudes[1:])
    allowed = np.where(nlp.rows.is_term, np.inf, np.where(exact, 0.0, allowed))
    # The least distance from a cusp shows in the objective, so that is worth more tries.
    for _ in range(MOST_CORRECTIONS if nlp.model.penalties else 2):
        x[slacks.variables[active]] = slacks.bounds[active]
        if (excess := barrier.held_excess(x := nlp.on_kinks(x))) is not None:
            x = nlp.clip(x + equations.correction(-excess)[0])
            continue
        if not (snapped := nlp.evaluate(x)).is_defined:
            break
        if not (broken := nlp.rows.excess(snapped.rows) > allowed).any():
            return barrier.newton.defined(snapped)
        if barrier.blocks:
            broken = barrier.blocks.levelled(broken)
        x = nlp.clip(x + equations.correction(broken * (point.rows - snapped.rows))[0])
    return None
