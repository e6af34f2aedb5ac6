"""Where a linearised kink passes through the point, its slope was one choice among several."""

from collections.abc import Iterator

import numpy as np

from lcpg_model.linalg.arrays import Array, combine_rows, largest, row_norms
from lcpg_model.method.stopping.termination import Certified

# A tie shows as a jump in the slopes within this share of the variables' sizes: a change of more
# than the second share of the forces, and that many times less than which curvature would explain.
NEAR, JUMP = 1e-6, 1e-3
# A variable whose slope promises this many times the objective's range is on a cusp, and stays.
ON_A_CUSP = 1e3
# A start on another piece lies this share of the variables' sizes from the tie.
OFF_THE_TIE = 1e-3
# A row is idle if its value and slope are below this share of its range, as a product of two zeros
# is. A factor is then tried at the second share of its length, for at most this many factors.
IDLE, OFF_THE_PAIR, MOST_FACTORS = 3e-2, 0.2, 3


def other_branches(at: Certified) -> Iterator[tuple[Array, Array | None]]:
    """Starts, with multipliers, at which one factor of an idle complementarity pair has risen."""
    model, found, slopes, x = at.model, at.certificate, at.slopes, at.point.x
    (lower, upper), lengths = model.box, found.sizes.lengths
    is_idle = ~model.is_affine & ~model.is_term
    is_idle &= np.abs(at.point.rows) < IDLE**2 * found.sizes.rows
    is_idle &= slopes.absolute_jacobian @ lengths < IDLE * found.sizes.rows
    if not is_idle.any():
        return
    multipliers = found.multipliers * ~is_idle
    is_low, is_high = x - lower < IDLE * lengths, upper - x < IDLE * lengths
    moves = OFF_THE_PAIR * lengths * (1.0 * is_low - is_high)
    changes = moves * (slopes.gradient + combine_rows(multipliers, slopes.jacobian))
    corner = np.where(is_low, lower, np.where(is_high, upper, x))
    for factor in np.argsort(changes)[:MOST_FACTORS]:
        start = corner + moves * (np.arange(x.size) == factor)
        if changes[factor] < -found.negligible and (point := model.probe(start)):
            yield model.as_written(point)[0], model.row_duals(multipliers, 0 * x)


def other_pieces(at: Certified, rng: np.random.Generator) -> Iterator[tuple[Array, Array | None]]:
    """Starts just off the tie, if there is one: first on the side that the other forces favour."""
    model, found, x = at.model, at.certificate, at.point.x
    if not model.sides.linearised:
        return
    sizes, here = found.sizes.lengths, model.linearize(at.point)
    sizes = sizes * (np.abs(here.gradient) * sizes < ON_A_CUSP * found.sizes.objective)
    noise = rng.standard_normal(x.size)
    is_tied, jumps = np.zeros(found.multipliers.size, bool), np.zeros(x.size, bool)

    def look(move: Array) -> None:
        if (point := model.probe(x + NEAR * sizes * move)) is not None:
            there = model.linearize(point)
            change = np.abs(there.change_since(here, 1.0, found.multipliers))
            jumps[
                change > np.maximum(JUMP * found.scales, found.curvatures * NEAR * sizes / JUMP)
            ] = 1
            is_tied[row_norms(there.jacobian - here.jacobian) > JUMP * here.row_norms] = True

    look(noise)
    look(-noise)
    if not jumps.any():
        return
    downhill = -sizes * (here.gradient + combine_rows(found.multipliers * ~is_tied, here.jacobian))
    inward = np.where(x <= model.box[0], 1.0, np.where(x >= model.box[1], -1.0, np.sign(downhill)))
    # Among many tied entries, this brings out the one with most to gain.
    look(inward * (1 + (inward * downhill).argsort().argsort()) / x.size)
    best = np.arange(x.size) == np.where(jumps, inward * downhill, -np.inf).argmax()
    for move in (inward * best, downhill * jumps, noise * jumps, -noise * jumps):
        if largest(move) and (point := model.probe(x + OFF_THE_TIE * sizes * move / largest(move))):
            yield model.as_written(point)[0], at.iterate.duals
