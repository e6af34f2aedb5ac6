"""Solves [H J'; J 0] by projected conjugate gradients on products with the Hessian.

Where the Hessian is sparse its own factorisation preconditions them, and they end at once.
Otherwise a diagonal stands in for it, and data is never squared.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.products import HessianProducts, single_precision_ops
from lcpg_model.autodiff.sparse_derivatives import SparseDerivatives
from lcpg_model.autodiff.tape import Sweep, Tape, Trace
from lcpg_model.errors import ModelError
from lcpg_model.linalg.arrays import Array, absolute, entry_rows, first_and_rest, largest
from lcpg_model.linalg.kkt.system import KktSystem
from lcpg_model.linalg.patterns import Pattern, TooDense
from lcpg_model.model.derivatives import LIGHT_TAPE

# The relative error of a solve in the Hessian's norm, as the longest step so far estimates it.
ACCURACY = 1e-5
# In the usual scales: the give of a row, which dependent rows need; that of a weak one, which then
# takes a load only if no other can; and the curvature below which a direction is flat.
GIVE, WEAK_GIVE, FLAT = 1e-13, 1e-8, 1e-10
# Rounding may cost conjugate gradients this many steps for each unknown.
STEPS_FOR_EACH = 10
# Those on the objective's Hessian alone, for each on the whole.
INNER_STEPS = 4


class Flat(Exception):
    def __init__(self, direction: Array) -> None:
        self.direction = direction


class Equations:
    """Output 0 of the tape is the objective. An entry whose length is 0 does not move."""

    def __init__(self, tape: Tape, point: Array, lengths: Array, is_equality: Array) -> None:
        self._tape, self._moves, self._is_equality = tape, lengths > 0, is_equality
        self._lengths, self._scale = np.where(self._moves, lengths, 1.0), 0.0
        self._sparse: SparseDerivatives | None = None
        self._diagonal_system: KktSystem | None = None
        if tape.work <= LIGHT_TAPE or not tape.has_data:
            with suppress(TooDense):
                self._plan_sparse()
        self._linearize(tape.run(point))
        ranges = absolute(self.jacobian) @ lengths
        self.ranges = np.where(ranges > 0, ranges, 1.0)

    def _plan_sparse(self) -> None:
        sparse = SparseDerivatives(self._tape)
        pattern = sparse.jacobian.take(np.arange(1, sparse.jacobian.shape[0]))[0]
        self._system, self._sparse = KktSystem(sparse.hessian, sparse.links, pattern), sparse

    def _linearize(self, trace: Trace) -> None:
        tape, self.trace = self._tape, trace
        self.values = tape.outputs(trace.values)[1:]
        if self._sparse is None:
            outputs = Sweep(tape, tape.outputs, np.zeros(1 + self.values.size))(trace)[0]
            outputs = sp.csr_array(outputs).sorted_indices()
        else:
            self._expansion = self._sparse.first(trace)
            outputs = self._sparse.jacobian.matrix(self._expansion.jacobian)
        self._gradient, self.jacobian = first_and_rest(outputs)
        self.jacobian.data = np.nan_to_num(self.jacobian.data, posinf=0, neginf=0)

    def move(self, step: Array) -> bool:
        """A solve's last digits show in its derivatives. False if the step leaves a domain."""
        trace = self._tape.run(self.trace.values[0] + step)
        if is_defined := bool(np.isfinite(self._tape.outputs(trace.values)).all()):
            self._linearize(trace)
        return is_defined

    def _usual_force(self, multipliers: Array) -> float:
        """Times a length. Where all slopes vanish, the curvature gives it."""
        forces = np.abs(self._gradient) + np.abs(multipliers) @ absolute(self.jacobian)
        signs = np.random.default_rng(0).choice([-1, 1], forces.size)
        forces = (
            forces + np.abs(self._times(self._is_free * self._lengths * signs))
        ) * self._lengths
        forces = forces[self._moves & (forces > 0)]
        return float(np.median(forces)) if forces.size else 1.0

    def factor(self, multipliers: Array, is_held: Array, is_weak: Array) -> None:
        weights, jacobian = np.append(1.0, multipliers), self.jacobian
        self.hessian = HessianProducts(self._tape, self.trace, weights)
        self._multipliers, self.is_held = multipliers, is_held
        self._fix_variables(is_weak)
        scale = self._scale = self._scale or self._usual_force(multipliers)
        self.shares, self._usual = self.ranges / scale, scale / self._lengths**2
        is_row = is_held.copy()
        is_row[self._fixing] = False
        entries = jacobian.data * is_row[entry_rows(jacobian)]
        give = np.where(is_weak, WEAK_GIVE, GIVE) * self.ranges**2 / scale
        least, self._is_row = np.where(self._is_free, self._usual, np.inf), is_row
        self.is_exact = False
        if self._sparse is not None:
            hessian = self._sparse.second(self._expansion, weights)
            own = np.nan_to_num(hessian.entries, posinf=0, neginf=0)
            self._system.load(own, hessian.links, entries, least)
            self.is_exact = self._system.factor(FLAT * self._usual, give)
        self._solver = self._system if self.is_exact else self._with_diagonal(entries, least, give)

    def _with_diagonal(self, entries: Array, least: Array, give: Array) -> KktSystem:
        size = least.size
        system = self._diagonal_system or KktSystem(
            Pattern.empty(size, size), Pattern.empty(0, size), Pattern.of(self.jacobian)
        )
        system.load(np.zeros(0), np.zeros(0), entries, least)
        system.factor(self._usual, give)
        self._diagonal_system = system
        return system

    def _fix_variables(self, is_weak: Array) -> None:
        """A row on one variable fixes it, which also keeps a cusp's curvature out of the system."""
        jacobian = self.jacobian
        rows = np.flatnonzero(self.is_held & (np.diff(jacobian.indptr) == 1))
        rows = rows[
            (jacobian.data != 0)[jacobian.indptr[rows]]
            & self._moves[jacobian.indices[jacobian.indptr[rows]]]
        ]
        rows = rows[np.lexsort((~self._is_equality[rows], is_weak[rows]))]
        self._fixed, first = np.unique(jacobian.indices[jacobian.indptr[rows]], return_index=True)
        self._fixing, self._is_free = rows[first], self._moves.copy()
        self._is_free[self._fixed] = False

    def _times(self, move: Array) -> Array:
        return np.nan_to_num(self.hessian @ move, posinf=0, neginf=0) * self._moves

    def _with_fixing(self, prices: Array, left: Array) -> Array:
        """`left` is the force that the other rows leave on each variable."""
        prices[self._fixing] = (
            left[self._fixed] / self.jacobian.data[self.jacobian.indptr[self._fixing]]
        )
        return prices

    def newton_step(self) -> tuple[Array, Array]:
        """Onto the rows, with the multipliers at its end."""
        slopes, onto = (
            self.jacobian.data[self.jacobian.indptr[self._fixing]],
            np.zeros(self._moves.size),
        )
        onto[self._fixed] = -self.values[self._fixing] / slopes
        pulls = -np.nan_to_num(self._gradient + self._multipliers @ self.jacobian)
        pulls -= self._times(onto) if onto.any() else 0.0
        shifts = -(self.values + self.jacobian @ onto) * self._is_row
        step, prices = self._solver.solve(pulls * self._is_free, shifts)
        pulls -= (self._times(step) if self.is_exact else 0.0) + prices @ self.jacobian
        return onto + step, self._multipliers + self._with_fixing(prices, pulls)

    def _by_the_objective(self) -> Callable[[Array, Array], Array]:
        """Improves a direction by a few steps on a cheaper Hessian, where there is one: the
        objective's own, plus a diagonal for the rows if they bend less than it does.
        """
        none = 0 * self._multipliers
        if self.is_exact or self._tape.work <= LIGHT_TAPE:
            return lambda downhill, left: downhill
        rough = single_precision_ops(self._tape)
        own = HessianProducts(self._tape, self.trace, np.append(1.0, none), op_of=rough)
        share = 0.0
        if INNER_STEPS * own.work <= self.hessian.work / 2:
            pull = np.random.default_rng(0).normal(size=self._usual.size) / self._lengths
            probe = self._solver.solve(pull * self._is_free, none)[0]
            whole, part = probe @ self._times(probe), probe @ (own @ probe)
            share = (whole - part) / (self._usual @ probe**2) if whole < 2 * part else 0.0

        def improve(downhill: Array, left: Array) -> Array:
            move, direction, gain = 0 * downhill, downhill, float(left @ downhill)
            for step in range(INNER_STEPS if share > 0 else 0):
                if step:
                    onward = self._solver.solve(left * self._is_free, none)[0]
                    gain, last = float(left @ onward), gain
                    direction = onward + gain / last * direction
                image = own.in_range(direction) + share * self._usual * direction
                if not (gain > 0 and (bend := float(direction @ image)) > 0):
                    break
                move, left = move + gain / bend * direction, left - gain / bend * image
            return move if move.any() else downhill

        return improve

    def solve(self, pulls: Array, shifts: Array) -> tuple[Array, Array]:
        """The move and the multipliers' change. May raise `Flat`."""
        pulls, none = np.nan_to_num(pulls) * self._moves, np.zeros(shifts.size)
        move = self._solver.solve(0 * pulls, shifts * self._is_row)[0]
        left, prices = pulls - self._times(move) if move.any() else pulls.copy(), none.copy()
        direction, image, bend, gained, longest = 0 * move, 0 * move, np.inf, 0.0, 0.0
        improve = self._by_the_objective()
        for _ in range(STEPS_FOR_EACH * (1 + int(self._is_free.sum()))):
            downhill, change = self._solver.solve(left * self._is_free, none)
            prices, left = prices + change, left - change @ self.jacobian
            downhill = improve(downhill, left)
            gain = float(left @ downhill)
            energy = min(gained, abs(float(move @ (pulls - left - prices @ self.jacobian))))
            is_rounding = largest(left * self._is_free * self._lengths) <= FLAT * largest(
                pulls * self._lengths
            )
            if (gained and gain * longest <= ACCURACY**2 * energy) or is_rounding or gain <= 0:
                return move, self._with_fixing(prices, left)
            direction = downhill - float(downhill @ image) / bend * direction
            image = self._times(direction)
            if not (bend := float(direction @ image)) > FLAT * (self._usual @ direction**2):
                raise Flat(direction)
            move, left = move + gain / bend * direction, left - gain / bend * image
            gained, longest = gained + gain * gain / bend, max(longest, gain / bend)
        raise ModelError("The KKT system at the solution is too ill-conditioned to differentiate.")
