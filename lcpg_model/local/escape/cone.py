"""The critical cone at a certified point: the moves that cost nothing to first order."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import (
    Array,
    Matrix,
    is_sparse,
    largest,
    row_norms,
    scale_columns,
    stack_rows,
    take_rows,
)
from lcpg_model.linalg.kkt.system import HOLDING, KktSystem
from lcpg_model.linalg.patterns import Pattern, PatternGrew, TooDense
from lcpg_model.local.barrier.plan import Newton
from lcpg_model.local.barrier.problem import SLIGHT
from lcpg_model.local.costs import SMALL_SIZE
from lcpg_model.local.stopping.termination import Certified
from lcpg_model.model.activity import is_active
from lcpg_model.model.points import Evaluation

Projection = Callable[[Array], Array]

# A multiplier that balances less than this share of the gradient's terms counts as zero.
WEAK_SHARE = 1e-3
# A direction is flat, for the objective or a row, if a move along it by the variables' lengths
# changes that by less than this share of what it could.
FLAT_SHARE = 1e-2
# A move of this share of the lengths is long enough to tell. A bound or an idle row blocks a move
# if it is met within this share of it.
PROBE = 0.1


class CriticalCone:
    """Rows with multipliers are active, and stay so. The others are idle, and must only hold.

    In `units` each variable's own curvature is near 1. Those held by a bound or a kink have none.
    """

    def __init__(self, at: Certified, gain: float) -> None:
        self._at, nlp, point, lin, found = at, at.nlp, at.point, at.lin, at.certificate
        self._near, weights = max(found.gap, gain), np.abs(found.multipliers)
        self.sizes = found.sizes.lengths * (nlp.box.lower < nlp.box.upper)
        bound_forces = np.abs(found.bound_multipliers) / found.scales
        is_held = is_active(force=bound_forces, least_force=WEAK_SHARE) | (self.sizes == 0)
        if (l1 := lin.l1_weights(found.multipliers)) is not None:
            is_held |= (l1 > 0) & (np.abs(point.x) * l1 <= self._near)
        self.flat = FLAT_SHARE * max(
            found.size, found.first_size, found.sizes.objective / max(nlp.size, 1)
        )
        curvatures = np.maximum(found.curvatures, self.flat / self.sizes**2)
        self.units = np.where(is_held, 0.0, curvatures**-0.5)

        self._jacobian = lin.jacobian
        if lin.row_l1 is not None:
            self._jacobian = lin.jacobian + scale_columns(lin.row_l1, np.sign(point.x))
        # A row's force is measured entry by entry, and against the objective's slope as a whole.
        by_entry = row_norms(scale_columns(self._jacobian, 1 / found.scales))
        forces = weights * np.fmax(by_entry, lin.row_norms / lin.objective_norm)
        is_strong = is_active(force=forces, least_force=WEAK_SHARE)
        on_kink = np.abs(point.rows) <= self._near
        self._is_active = np.where(nlp.rows.is_term, on_kink, nlp.rows.is_two_sided | is_strong)
        self._is_idle = ~self._is_active & ~nlp.rows.is_term
        self.multipliers = np.where(self._is_idle, 0.0, found.multipliers)

    def has_margin(self, newton: Newton | None) -> bool:
        """Whether one factorisation shows that no direction of the cone is flat or curves down."""
        if newton is None:
            return False
        lin, lengths = self._at.lin, self._at.certificate.sizes.lengths
        try:
            if newton.nlp.model.tape.learned_patterns:  # The plan may be newer than the point.
                lin = newton.linearize(self._at.point)
            hessian = newton.hessian(lin, self.multipliers)
        except PatternGrew:
            return False
        margin = self.flat / (lengths * lengths)
        least = np.where(self.units > 0, margin, np.inf)
        newton.system.load(hessian.entries, hessian.links, lin.entries, least)
        return newton.system.factor(-margin, np.where(self._is_active, 0.0, HOLDING))

    @cached_property
    def _normals(self) -> Matrix:
        normals = take_rows(self._jacobian, np.flatnonzero(self._is_active))
        weights = np.append(1.0, self._at.certificate.multipliers)
        for own in self._at.lin.prox.kink_normals(weights, self._near):
            normals = stack_rows(normals, own)
        return normals

    def projection(self) -> Projection | None:
        return _tangent_projection(self._normals, self.units)

    def lagrangian(self, point: Evaluation) -> float:
        """Along the cone it changes as the objective would, once the active rows were restored."""
        table, active = self._at.nlp.rows, self._is_active
        terms = table.excess(point.rows)[table.is_term & ~active].sum()
        return point.base + float(terms + self.multipliers[active] @ point.rows[active])

    def share_of_sizes(self, move: Array) -> float:
        return largest(move[move != 0] / self.sizes[move != 0])

    def turned_inside(self, move: Array) -> Array:
        """The move along the bounds and idle rows that would block it."""
        point, (lower, upper) = self._at.point, self._at.nlp.box
        units, normals, is_idle = self.units, self._normals, self._is_idle
        move = move * (np.abs(move) > SLIGHT**2 * self.share_of_sizes(move) * self.sizes)
        while move.size <= SMALL_SIZE or not normals.shape[0]:
            stopped = np.where(move > 0, upper - point.x, point.x - lower) < PROBE * np.abs(move)
            blocked = is_idle & (-point.rows < PROBE * (self._jacobian @ move))
            if not (stopped.any() or blocked.any()):
                break
            units, is_idle = np.where(stopped, 0.0, units), is_idle & ~blocked
            normals = stack_rows(normals, take_rows(self._jacobian, np.flatnonzero(blocked)))
            if (project := _tangent_projection(normals, units)) is None:
                break
            move = units * project(np.where(units > 0, move / units, 0.0))
        return move

    def end_of(self, move: Array) -> Evaluation | None:
        """If the move keeps to the cone and to the idle rows."""
        nlp, start = self._at.nlp, self._at.point
        taken, missed = nlp.clip(start.x + move) - start.x, nlp.rows.excess(start.rows)
        linear, blur = self._jacobian @ taken, SLIGHT * self.share_of_sizes(move) * self.sizes
        could_change = self._at.lin.absolute_jacobian @ (np.abs(move) + blur)
        drift = np.where(self._is_idle, start.rows + linear, self._is_active * np.abs(linear))
        if not taken.any() or (drift > FLAT_SHARE * could_change + missed).any():
            return None
        end = nlp.probe(start.x + taken)
        if end is None or nlp.crosses_pole(start, end):
            return None
        is_broken = (self._is_idle * (end.rows - missed) > PROBE * could_change).any()
        return None if is_broken or end.cone_violation > 2 * start.cone_violation else end


def _tangent_projection(normals: Matrix, units: Array) -> Projection | None:
    """Onto the null space of `normals * units`, over the entries whose unit is not 0."""
    is_free, scaled, size = units > 0, scale_columns(normals, units), units.size
    scaled = sp.csr_array(scaled) if is_sparse(scaled) else scaled
    entries, none = scaled.data if is_sparse(scaled) else scaled.ravel(), np.zeros(scaled.shape[0])
    if not entries.any():
        return lambda vector: is_free * vector
    try:
        system = KktSystem(Pattern.empty(size, size), Pattern.empty(0, size), Pattern.of(scaled))
        system.load(np.zeros(0), np.zeros(0), entries, np.zeros(size))
        if not (np.isfinite(entries.sum()) and system.factor(np.ones(size), none)):
            return None
    except (TooDense, MemoryError):
        return None
    return lambda vector: system.solve(is_free * vector, none)[0]
