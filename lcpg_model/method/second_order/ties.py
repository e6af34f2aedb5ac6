"""Where a linearised kink passes through the point, its slope was one choice among several."""

from collections.abc import Iterator

import numpy as np

from lcpg_model.arrays import Array, combine_rows, largest, row_norms
from lcpg_model.method.termination import Certified

# A tie shows as a jump in the slopes within this share of the variables' sizes: a change of more
# than the second share of the forces, and that many times less than which curvature would explain.
NEAR, JUMP = 1e-6, 1e-3
# A start on another piece lies this share of the variables' sizes from the tie.
OFF_THE_TIE = 1e-3


def other_pieces(at: Certified, rng: np.random.Generator) -> Iterator[Array]:
    """Starts just off the tie, if there is one: first on the side that the other forces favour."""
    model, found, x = at.model, at.certificate, at.point.x
    if not model.sides.linearised:
        return
    sizes, here = np.maximum(np.abs(x), 1.0), model.linearize(at.point)
    noise, is_tied, has_jump = (
        rng.standard_normal(x.size),
        np.zeros(found.multipliers.size, bool),
        False,
    )
    for sign in (1, -1):
        if (point := model.probe(x + sign * NEAR * sizes * noise)) is not None:
            there = model.linearize(point)
            change = np.abs(there.change_since(here, 1.0, found.multipliers))
            smooth = np.maximum(JUMP * found.scales, found.curvatures * NEAR * sizes / JUMP)
            has_jump |= bool((change > smooth).any())
            is_tied |= row_norms(there.jacobian - here.jacobian) > JUMP * here.row_norms
    if not has_jump:
        return
    downhill = -sizes * (here.gradient + combine_rows(found.multipliers * ~is_tied, here.jacobian))
    for move in (downhill, noise, -noise):
        if largest(move) and (point := model.probe(x + OFF_THE_TIE * sizes * move / largest(move))):
            yield model.as_written(point)[0]
