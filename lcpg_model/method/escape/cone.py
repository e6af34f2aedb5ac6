"""The critical cone at a certified point: the moves that cost nothing to first order."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import (
    Array,
    Matrix,
    dense,
    largest,
    row_norms,
    scale_columns,
    scale_rows,
    stack_rows,
    take_rows,
)
from lcpg_model.linalg.kkt.system import KktSystem
from lcpg_model.linalg.patterns import Pattern, TooDense
from lcpg_model.method.stopping.termination import Certified
from lcpg_model.model.gauss_newton import SMALL_SIZE
from lcpg_model.model.model import Point

Projection = Callable[[Array], Array]
# A multiplier that balances less than this share of the forces on the variables counts as zero.
WEAK = 1e-3
# Up to this many active rows and entries, the tangent space is found by a dense factorisation.
FEW_ROWS, FEW_ENTRIES = 200, 8_000_000
# Rows are dependent if their Gram matrix has an eigenvalue below this share of the largest.
DEPENDENT = 1e-13
# A bound or an idle row blocks a move if it is reached within this share of it.
BLOCKING = 0.1
# A move may break a row by these shares of what it could change it by: to first order, and in all.
DRIFT, BREACH = 1e-2, 0.1
# The entries of a move are uncertain by this share of the largest, each in its own length.
BLUR = 1e-4
MOST_TURNS = 3
# A direction is flat if a move by the variables' lengths changes the quadratic model by less than
# this share of the objective.
FLAT = 1e-2


class CriticalCone:
    """Rows with multipliers are active, and stay so. The others are idle, and must only hold.

    In `units` each variable's own curvature is near 1. Those held by a bound or a kink have none.
    """

    def __init__(self, at: Certified, gain: float) -> None:
        self._at, (model, point, slopes, found) = (
            at,
            (at.model, at.point, at.slopes, at.certificate),
        )
        near, prices = max(found.gap, gain), np.abs(found.multipliers)
        self.sizes = found.sizes.lengths * (model.box[0] < model.box[1])
        is_held = (np.abs(found.bound_multipliers) > WEAK * found.scales) | (self.sizes == 0)
        if (l1 := slopes.l1_weights(found.multipliers)) is not None:
            is_held |= (l1 > 0) & (np.abs(point.x) * l1 <= near)
        steepest = DEPENDENT**0.5 * largest((found.curvatures * self.sizes**2)[~is_held])
        self.flat = FLAT * max(found.size, found.first_size, min(steepest, found.sizes.objective))
        curvatures = np.maximum(found.curvatures, self.flat / self.sizes**2)
        self.units = np.where(is_held, 0.0, curvatures**-0.5)

        self._jacobian = slopes.jacobian
        if slopes.row_l1 is not None:
            self._jacobian = slopes.jacobian + scale_columns(slopes.row_l1, np.sign(point.x))
        has_force = prices * row_norms(scale_columns(self._jacobian, 1 / found.scales)) > WEAK
        has_force |= prices * slopes.row_norms > WEAK * slopes.objective_norm
        on_kink = np.abs(point.rows) <= near
        self._is_active = np.where(model.is_term, on_kink, model.is_two_sided | has_force)
        self._is_idle = ~self._is_active & ~model.is_term
        self.multipliers = np.where(self._is_idle, 0.0, found.multipliers)
        self._normals = take_rows(self._jacobian, np.flatnonzero(self._is_active))
        for normals in slopes.kept.kink_normals(np.append(1.0, found.multipliers), near):
            self._normals = stack_rows(self._normals, normals)
        self.project = _tangent_projection(self._normals, self.units)

    def lagrangian(self, point: Point) -> float:
        """Along the cone it changes as the objective would, once the active rows were restored."""
        model, active = self._at.model, self._is_active
        terms = model.excess(point.rows)[model.is_term & ~active].sum()
        return point.base + float(terms + self.multipliers[active] @ point.rows[active])

    def share_of_sizes(self, move: Array) -> float:
        return largest(move[move != 0] / self.sizes[move != 0])

    def turned_inside(self, move: Array) -> Array:
        """The move along the bounds and idle rows that would block it."""
        point, (lower, upper) = self._at.point, self._at.model.box
        units, normals = self.units, self._normals
        move = move * (np.abs(move) > BLUR**2 * self.share_of_sizes(move) * self.sizes)
        is_cheap = move.size <= SMALL_SIZE or not normals.shape[0]
        for _ in range(MOST_TURNS if is_cheap else 0):
            stopped = np.where(move > 0, upper - point.x, point.x - lower) < BLOCKING * np.abs(move)
            blocked = self._is_idle & (-point.rows < BLOCKING * (self._jacobian @ move))
            if not (stopped.any() or blocked.any()):
                break
            units = np.where(stopped, 0.0, units)
            normals = stack_rows(normals, take_rows(self._jacobian, np.flatnonzero(blocked)))
            if (project := _tangent_projection(normals, units)) is None:
                break
            move = units * project(np.where(units > 0, move / units, 0.0))
        return move

    def reach(self, move: Array) -> Point | None:
        """The end of the move, if it keeps to the cone and to the idle rows."""
        model, start = self._at.model, self._at.point
        taken = np.clip(start.x + move, *model.box) - start.x
        linear, blur = self._jacobian @ taken, BLUR * self.share_of_sizes(move) * self.sizes
        could_change = self._at.slopes.absolute_jacobian @ (np.abs(move) + blur)
        drift = np.where(self._is_idle, start.rows + linear, self._is_active * np.abs(linear))
        if not taken.any() or (drift > DRIFT * could_change + model.excess(start.rows)).any():
            return None
        end = model.probe(start.x + taken)
        if end is None or model.crosses_pole(start, end):
            return None
        breach = self._is_idle * (end.rows - model.excess(start.rows)) - BREACH * could_change
        return None if (breach > 0).any() or end.cone_violation > 2 * start.cone_violation else end


def _tangent_projection(normals: Matrix, units: Array) -> Projection | None:
    """Onto the null space of `normals * units`, over the entries whose unit is not 0."""
    is_free, scaled = units > 0, scale_columns(normals, units)
    if not np.isfinite(lengths := row_norms(scaled)).all():
        return None
    rows = np.flatnonzero(lengths > 0)
    scaled, size = scale_rows(take_rows(scaled, rows), 1 / lengths[rows]), units.size
    if rows.size <= FEW_ROWS and rows.size * size <= FEW_ENTRIES:
        scaled = dense(scaled)
        spread, mixes = np.linalg.eigh(scaled @ scaled.T)
        is_own = spread > DEPENDENT * spread.max(initial=0.0)
        across = (mixes[:, is_own] / np.sqrt(spread[is_own])).T @ scaled
        return lambda vector: is_free * (vector - across @ vector @ across)
    scaled = sp.csr_array(scaled)
    try:
        system = KktSystem(Pattern.empty(size, size), Pattern.empty(0, size), Pattern.of(scaled))
    except TooDense:
        return None
    system.load(np.zeros(0), np.zeros(0), scaled.data, np.zeros(size))
    system.factor(np.ones(size), np.zeros(rows.size))
    return lambda vector: system.solve(is_free * vector, np.zeros(rows.size))[0]
