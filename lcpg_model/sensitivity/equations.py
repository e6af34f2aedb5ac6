"""Solves [H J'; J 0] by projected conjugate gradients on products with the Hessian.

Where the Hessian is sparse its own factorisation preconditions them, and they end at once.
Otherwise a diagonal stands in for it, and data is never squared.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import islice

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.products import HessianProducts, single_precision_ops
from lcpg_model.autodiff.sparse_derivatives import SparseDerivatives
from lcpg_model.autodiff.tape import Sweep, Trace
from lcpg_model.errors import ModelError
from lcpg_model.linalg.arrays import Array, Matrix, absolute, entry_rows, first_and_rest, largest
from lcpg_model.linalg.kkt.system import KktSystem, least_work
from lcpg_model.linalg.krylov import LinearMap, conjugate_gradients
from lcpg_model.linalg.patterns import Pattern, PatternGrew, TooDense
from lcpg_model.model.derivatives import LIGHT_TAPE
from lcpg_model.sensitivity.plans import FacePlan, SystemWithoutBounds

# The relative error of a solve in the Hessian's norm, as the longest step so far estimates it.
DERIVATIVE_ACCURACY = 1e-5
# In the usual scales: the dual regularisation that dependent rows need; that of a weak row, which
# then takes a multiplier only if no other can; and the curvature below which a direction is flat.
ROW_REGULARISATION, WEAK_ROW_REGULARISATION, NO_CURVATURE = 1e-13, 1e-8, 1e-10
# Rounding may cost conjugate gradients this many steps for each unknown.
STEPS_FOR_EACH = 10
# Planning a factorisation of large data costs about as much as this many of them.
PLANNING_STEPS = 200
# Those on the objective's Hessian alone, for each on the whole.
INNER_STEPS = 4
# Most variables may lie where curvature is steep, as the small shares of a softmax do.
USUAL_QUANTILE = 0.1
# A flat direction that takes less than this share of the right-hand side is only rounding.
LEAST_PULL = 1e-7
# A flat direction is blamed on the entries that move by this share of the most.
BLAMED_SHARE = 0.1


def _finite(values: Array) -> Array:
    """Return the values with 0 in place of each one that is not finite."""
    return np.where(np.isfinite(values), values, 0.0)


class UnderDiagonal:
    """The system with a diagonal for a Hessian, on only the rows and variables that take part."""

    def __init__(
        self, jacobian: Matrix, is_row: Array, is_free: Array, diagonal: Array, dual: Array
    ) -> None:
        self._rows, self._free = np.flatnonzero(is_row), np.flatnonzero(is_free)
        own, size = jacobian[self._rows][:, self._free], self._free.size
        if not size:
            return
        self._system = KktSystem(Pattern.empty(size, size), Pattern.empty(0, size), Pattern.of(own))
        self._system.load(np.zeros(0), np.zeros(0), own.data, diagonal[self._free])
        self._system.factor(diagonal[self._free], dual[self._rows])

    def solve(self, of_variables: Array, of_rows: Array) -> tuple[Array, Array]:
        x, y = np.zeros(of_variables.size), np.zeros(of_rows.size)
        if self._free.size:
            x[self._free], y[self._rows] = self._system.solve(
                of_variables[self._free], of_rows[self._rows]
            )
        return x, y


class KktEquations:
    """Output 0 of the plan's tape is the objective. An entry whose length is 0 does not move."""

    def __init__(
        self,
        plan: FacePlan,
        run: Callable[[Array], Trace],
        point: Array,
        lengths: Array,
        names: Callable[[Array], str],
    ) -> None:
        self._plan, tape = plan, plan.tape
        self._tape, self._run, self._moves, self._names = tape, run, lengths > 0, names
        self._lengths, self.scale = np.where(self._moves, lengths, 1.0), 0.0
        self._sparse: SparseDerivatives | None = None
        self._may_plan = tape.work > LIGHT_TAPE and tape.has_data  # later, if it proves worthwhile
        if not self._may_plan:
            self._plan_sparse()
        self._linearize(run(point))
        ranges = absolute(self.jacobian) @ lengths
        self.ranges = np.where(ranges > 0, ranges, 1.0)

    def _plan_sparse(self) -> None:
        self._sparse = None
        with suppress(TooDense):
            plan = self._plan.sparse()
            self._system, self._sparse = plan.lend_system(self), plan.derivatives

    def _linearize(self, trace: Trace) -> None:
        tape, self.trace = self._tape, trace
        self.values = tape.outputs(trace.values)[1:]
        if self._sparse is None:
            outputs = Sweep(tape, tape.outputs, np.zeros(1 + self.values.size))(trace)[0]
            outputs = sp.csr_array(outputs).sorted_indices()
        else:
            try:
                self._expansion = self._sparse.first(trace)
            except PatternGrew:
                self._plan_sparse()
                return self._linearize(trace)
            outputs = self._sparse.jacobian.matrix(self._expansion.jacobian)
        self._gradient, self.jacobian = first_and_rest(outputs)
        self.jacobian.data = _finite(self.jacobian.data)
        self._transposed = self.jacobian.T  # SciPy would build it for each product from the left.

    def force_of(self, multipliers: Array) -> Array:
        """Return the sum of the rows' gradients, weighted by these multipliers."""
        return self._transposed @ multipliers

    def length(self, step: Array) -> float:
        return largest(step * self._moves / self._lengths)

    def scaled_jacobian(self, rows: Array) -> sp.csr_array:
        return self.jacobian[rows] @ sp.diags_array(self._lengths * self._moves)

    def move_to(self, point: Array) -> bool:
        """A solve's last digits show in its derivatives. False if it is outside a domain."""
        trace = self._run(point)
        if is_defined := bool(np.isfinite(self._tape.outputs(trace.values)).all()):
            self._linearize(trace)
        return is_defined

    def _usual_gradient(self) -> float:
        """Times a length. Where all slopes vanish, the curvature gives it."""
        rng, size = np.random.default_rng(0), self._lengths.size
        signs = rng.choice([-1, 1], size) * rng.uniform(0.5, 1.5, size)  # equal ones would cancel
        terms = np.abs(self._gradient) + np.abs(self._multipliers) @ absolute(self.jacobian)
        least = LEAST_PULL * largest(_finite(terms * self._lengths * self.is_free))
        terms += np.abs(self._times(self.is_free * self._lengths * signs))
        # Nothing is learned from what a barrier has left of a slope, or from the slope on a cusp.
        counts = self._moves & (terms * self._lengths > least)
        counts &= self.is_free | ~(counts & self.is_free).any()
        terms = (terms * self._lengths)[counts]
        return float(np.quantile(terms, USUAL_QUANTILE)) if terms.size else 1.0

    def factor(self, multipliers: Array, is_held: Array, is_weak: Array, equal: Array) -> None:
        """`equal` marks the equalities."""
        weights, self._multipliers = np.append(1.0, multipliers), multipliers
        self._is_held, self._is_weak, self._equal = is_held, is_weak, equal
        self.hessian = HessianProducts(self._tape, self.trace, weights)
        by_firmness = np.lexsort((~equal, is_weak))
        self._fix_variables(by_firmness[is_held[by_firmness]])
        scale = self.scale = self.scale or self._usual_gradient()
        self.shares, self._usual = self.ranges / scale, scale / self._lengths**2
        self._is_row = is_held.copy()
        self._is_row[self._fixing] = False
        dual = np.where(is_weak, WEAK_ROW_REGULARISATION, ROW_REGULARISATION)
        dual, least = dual * self.ranges**2 / scale, np.where(self.is_free, self._usual, np.inf)
        self.is_exact = False
        if self._sparse is not None:
            try:
                hessian = self._sparse.second(self._expansion, weights)
            except PatternGrew:
                self._plan_sparse()
                self._linearize(self.trace)
                return self.factor(multipliers, is_held, is_weak, equal)
            entries = self.jacobian.data * self._is_row[entry_rows(self.jacobian)]
            self._system.load(_finite(hessian.entries), hessian.links, entries, least)
            self.is_exact = self._system.factor(NO_CURVATURE * self._usual, dual)
        self._solver: SystemWithoutBounds | UnderDiagonal = (
            self._system
            if self.is_exact
            else UnderDiagonal(self.jacobian, self._is_row, self.is_free, self._usual, dual)
        )

    def _fix_variables(self, rows: Array) -> None:
        """The first row on one variable fixes it, and keeps a cusp's curvature out."""
        starts, columns, slopes = self.jacobian.indptr, self.jacobian.indices, self.jacobian.data
        rows = rows[np.diff(starts)[rows] == 1]
        rows = rows[(slopes[starts[rows]] != 0) & self._moves[columns[starts[rows]]]]
        self._fixed, first = np.unique(columns[starts[rows]], return_index=True)
        self._fixing, self._fixing_slopes = rows[first], slopes[starts[rows[first]]]
        self.is_free = self._moves.copy()
        self.is_free[self._fixed] = False

    def _times(self, move: Array) -> Array:
        return _finite(self.hessian @ move) * self._moves if move.any() else np.zeros(move.size)

    def _projected(self, residual: Array) -> tuple[Array, Array]:
        return self._solver.solve(residual * self.is_free, np.zeros(self.values.size))

    def dependence(self) -> Array:
        """General multipliers of the held rows that balance each other: 0 on independent rows."""
        if not self._is_held.any():
            return np.zeros(self.values.size)
        noise = self._is_held * np.random.default_rng(0).normal(size=self.values.size) / self.shares
        force = self.force_of(noise)
        others = self._projected(force)[1] * self._is_row
        others[self._fixing] = (force - self.force_of(others))[self._fixed] / self._fixing_slopes
        return noise - others

    def newton_step(self, accuracy: float) -> tuple[Array, Array]:
        """Onto the rows, with the multipliers at its end. `accuracy` is in the lengths."""
        onto = np.zeros(self._moves.size)
        onto[self._fixed] = -self.values[self._fixing] / self._fixing_slopes
        gradient = np.nan_to_num(self._gradient + self.force_of(self._multipliers))
        residual = -gradient - self._times(onto)
        shifts = -(self.values + self.jacobian @ onto) * self._is_row
        if not self.is_exact:
            with suppress(ModelError):  # a flat direction is refused only where it matters
                step, change = self.solve(residual, shifts, accuracy)
                return onto + step, self._multipliers + change
        step, change = self._solver.solve(residual * self.is_free, shifts)
        residual -= (self._times(step) if self.is_exact else 0.0) + self.force_of(change)
        change[self._fixing] = residual[self._fixed] / self._fixing_slopes
        return onto + step, self._multipliers + change

    def _cheaper_hessian(self) -> LinearMap | None:
        """The objective's own, plus a diagonal for the rows if they have less curvature."""
        if self.is_exact or self._tape.work <= LIGHT_TAPE:
            return None
        weights, ops = np.append(1.0, 0 * self._multipliers), single_precision_ops(self.trace.ops)
        own = HessianProducts(self._tape, self.trace, weights, op_of=ops)
        if INNER_STEPS * own.work > self.hessian.work / 2:
            return None
        noise = np.random.default_rng(0).normal(size=self._usual.size)
        probe = self._projected(noise / self._lengths)[0]
        whole, part = probe @ self._times(probe), probe @ (own @ probe)
        diagonal = (whole - part) / (self._usual @ probe**2) * self._usual
        return (lambda v: own.in_range(v) + diagonal * v) if part < whole < 2 * part else None

    def solve(self, right: Array, shifts: Array, floor: float = 0.0) -> tuple[Array, Array]:
        """The variables' and the multipliers' change. An error of length `floor` is no matter."""
        right, cheaper = np.nan_to_num(right) * self._moves, self._cheaper_hessian()
        move = start = np.zeros(right.size)
        if shifts.any():
            move = start = self._solver.solve(start, shifts * self._is_row)[0]
        residual, multipliers = right - self._times(start), np.zeros(shifts.size)
        decrease, longest, steps_left = 0.0, 0.0, STEPS_FOR_EACH * (1 + self.is_free.sum())

        def precondition(residual: Array) -> Array:
            downhill, change = self._projected(residual)
            multipliers[:] += change
            residual -= self.force_of(change)
            if cheaper is None:
                return downhill
            inner = conjugate_gradients(
                cheaper, lambda r: self._projected(r)[0], residual.copy(), first=downhill
            )
            return [downhill, *(s.x for s in islice(inner, INNER_STEPS) if s.length)][-1]

        def is_solved(error: float) -> bool:
            if not steps_left or np.isnan(error):
                raise ModelError(
                    "The KKT system at the solution is too ill-conditioned to differentiate."
                )
            energy = min(decrease, abs(move @ (right - residual - self.force_of(multipliers))))
            rounding = NO_CURVATURE * largest(right * self._lengths)
            is_rounding = largest(residual * self.is_free * self._lengths) <= rounding
            allowed = max(DERIVATIVE_ACCURACY**2 * energy, floor**2 * self.scale)
            return is_rounding or 0 < error * longest <= allowed

        worth = (
            PLANNING_STEPS
            + least_work(int(self.is_free.sum()), (right.size,) * 2) / self._tape.work
        )
        steps = conjugate_gradients(self._times, precondition, residual, is_solved)
        for count, step in enumerate(steps):
            if self._may_plan and (count > worth or steps_left == 1):
                self._may_plan = False
                self._plan_sparse()
                self._linearize(self.trace)
                self.factor(self._multipliers, self._is_held, self._is_weak, self._equal)
                if self.is_exact:
                    return self.solve(right, shifts, floor)
            if not step.curvature > NO_CURVATURE * (self._usual @ step.direction**2):
                moves = np.abs(step.direction) / self._lengths
                if moves.max() * self.scale <= LEAST_PULL * largest(right * self._lengths):
                    break
                raise ModelError(
                    "The solution is not differentiable, since it is not isolated: "
                    f"{self._names(moves > BLAMED_SHARE * moves.max())} can move at no cost. Fix "
                    "them by a constraint, or add a small square to the objective."
                )
            move, longest, steps_left = start + step.x, max(longest, step.length), steps_left - 1
            decrease += step.length**2 * step.curvature
        multipliers[self._fixing] = residual[self._fixed] / self._fixing_slopes
        return move, multipliers
