"""Variables that have lost all effect on the objective, as a rate in a decayed exponential has."""

from collections.abc import Iterator

import numpy as np

from lcpg_model.autodiff.tape import nodes_below
from lcpg_model.graph.affine import ENTRY_MASK
from lcpg_model.graph.graph import NONLINEAR
from lcpg_model.linalg.arrays import Array, combine_rows
from lcpg_model.method.stopping.termination import Certified

# A variable has no effect if a move by its own size changes the objective by less than this share.
NO_EFFECT = 1e-6
# It is shrunk by these powers of the first factor, until the objective changes by the second share.
SHRINK, EFFECT, POWERS = 0.5, 1e-2, (1, 2, 3, 4, 5, 7, 10, 14, 20, 28, 40)


def without_effect(at: Certified) -> Array:
    """Among the variables that the objective's smooth terms read."""
    model, found, slopes = at.model, at.certificate, at.slopes
    sizes = found.sizes.lengths
    forces = np.abs(slopes.gradient) + combine_rows(
        np.abs(found.multipliers), slopes.absolute_jacobian
    )
    is_idle = (forces + found.curvatures * sizes) * sizes < NO_EFFECT * min(
        found.size, found.negligible / NO_EFFECT
    )
    is_idle &= model.box[0] < model.box[1]
    if is_idle.any():  # an equality may fix it all the same
        is_idle &= (
            combine_rows(1.0 * (model.is_two_sided & ~model.is_term), slopes.absolute_jacobian) == 0
        )
    if model.is_convex or not is_idle.any():
        return np.zeros(model.size, dtype=bool)
    is_read = np.zeros(model.size, dtype=bool)
    for number in nodes_below(model.graph, model.objective):
        if (
            (node := model.graph.nodes[number]).degree == NONLINEAR
            or node.is_scaling
            or node.op.linear
        ):
            for arg in node.args:
                is_read[arg.columns[arg.columns <= ENTRY_MASK]] = True
    if (l1 := slopes.l1_weights(found.multipliers)) is not None:
        is_read &= l1 == 0
    return is_idle & is_read & (not slopes.kept.weights)


def off_the_plateau(at: Certified, idle: Array) -> Iterator[Array]:
    """Starts with those variables drawn towards 0, to where they matter again and beyond."""
    x, model, found = at.point.x, at.model, None
    for shrinks in POWERS if x[idle].any() else ():
        point = model.probe(np.where(idle, x * SHRINK**shrinks, x))
        if point and abs(point.objective - at.point.objective) > EFFECT * at.certificate.size:
            found = shrinks
            break
    for shrinks in () if found is None else (found, found + 2, found + 4):
        if point := model.probe(np.where(idle, x * SHRINK**shrinks, x)):
            yield model.as_written(point)[0]
