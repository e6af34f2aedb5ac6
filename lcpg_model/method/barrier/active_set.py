"""Newton steps from the last answer, each the solution of a quadratic program.

Its active set is found by primal-dual swaps from the last one. There is no line search: unless the
steps shrink quickly, the descent gives way to the barrier's.
"""

import math
from functools import partial

import numpy as np

from lcpg_model.autodiff.sparse_derivatives import Hessian
from lcpg_model.linalg.arrays import TINY, Array, largest
from lcpg_model.method.barrier.equations import FIRST_SHIFT, MOST_MULTIPLIER, SHIFT_GROWTH
from lcpg_model.method.barrier.line_search import DUAL_RANGE
from lcpg_model.method.barrier.plan import Newton
from lcpg_model.method.barrier.problem import SCALE_FACTOR, SLIGHT
from lcpg_model.method.barrier.slacks import fixed_variables
from lcpg_model.method.contract import ROUNDING, Proposal
from lcpg_model.method.run import Run
from lcpg_model.method.stopping.stagnation import PATIENCE, Stagnation
from lcpg_model.model.points import Evaluation, Linearization


class ActiveSetStep:
    def __init__(self, run: Run, newton: Newton) -> None:
        self._newton, self.nlp, table = newton, newton.nlp, newton.nlp.rows
        self.exact, self.is_monotone = table.is_exact, not table.has_nonlinear_equality
        # An exact row is aimed inside, by a share of its terms that the certificate does not mind.
        self._margin = max(SLIGHT * run.options.tol, ROUNDING) * table.is_exact
        self._stagnation = Stagnation(patience=2)

    def start(
        self, point: Evaluation, multipliers: Array | None
    ) -> tuple[Evaluation, Linearization] | None:
        nlp, (low, high) = self.nlp, self.nlp.rows.intervals
        if multipliers is None or (found := self._newton.defined(point)) is None:
            return None
        lin, self._sizes = found[1], nlp.sizes(point).lengths
        rows = np.maximum(lin.absolute_jacobian @ self._sizes, TINY**0.5)
        scale = max(largest(lin.gradient * self._sizes), largest(multipliers * rows)) or 1.0
        self._usual, self._row_usual = scale / (self._sizes * self._sizes), rows * rows / scale
        self._row_scales, self._scale = rows, scale
        self._least = np.where(fixed_variables(nlp), np.inf, self._usual / SCALE_FACTOR)
        weak = SLIGHT * scale / rows
        self._is_active = (multipliers > low + weak) & (multipliers < high - weak)
        self._y = np.where(multipliers < high - weak, low, high)
        np.copyto(self._y, multipliers, where=self._is_active)
        gradient, near = self._newton.gradient(lin, self._y), SLIGHT * self._sizes
        self._is_low = (point.x - nlp.box.lower <= near) & (gradient > 0)
        self._is_high = (nlp.box.upper - point.x <= near) & (gradient < 0)
        return found

    def propose(self, iteration: int, point: Evaluation, lin: Linearization) -> Proposal | None:
        self.nlp.calls.factorisations += 1
        self._step: Array | None = None
        hessian = self._newton.hessian(lin, self._y)
        rows = point.rows + self._margin * lin.magnitudes[1:]
        below, above = self.nlp.box.lower - point.x, self.nlp.box.upper - point.x
        for _ in range(PATIENCE):
            if (step := self._on_the_face(lin, hessian, rows, below, above)) is None:
                return None
            if not self._swap(step, rows + lin.jacobian @ step, below, above):
                break
        else:
            return None
        if self._shift or largest(self._y * self._row_scales) > MOST_MULTIPLIER**2 * self._scale:
            return None  # the program has no minimum near by, or is infeasible
        self._step, y = np.minimum(np.maximum(step, below), above), self._y
        decrease = abs(lin.gradient.dot(self._step)) + np.abs(y).dot(np.abs(rows * self._is_active))
        noise = ROUNDING * float(lin.magnitudes[0] + np.abs(y).dot(lin.magnitudes[1:]))
        length = largest(self._step / self._sizes)
        self._length = length if math.isfinite(decrease) else math.inf
        return Proposal(
            y, float(decrease), noise, None, length, partial(self._newton.times, hessian), True
        )

    def _on_the_face(
        self, lin: Linearization, hessian: Hessian, rows: Array, below: Array, above: Array
    ) -> Array | None:
        """Stiff springs hold the active bounds, so a step passes one just if its dual is right."""
        system, is_active = self._newton.system, self._is_active
        springs = DUAL_RANGE * self._usual * (self._is_low | self._is_high)
        dual = self._row_usual * np.where(is_active, 1 / DUAL_RANGE, DUAL_RANGE**3)
        system.load(hessian.entries, hessian.links, lin.entries, self._least)
        self._shift = 0.0
        while not system.factor(springs + self._shift * self._usual, dual):
            if (shift := SHIFT_GROWTH * self._shift or FIRST_SHIFT**0.5) > 1 / SLIGHT:
                return None
            self._shift = shift
        targets = np.where(self._is_low, below, np.where(self._is_high, above, 0.0))
        gradient = self._newton.gradient(lin, self._y)
        step, change = system.solve(springs * targets - gradient, -rows * is_active)
        self._y = self._y + change * is_active
        return step

    def _swap(self, step: Array, rows: Array, below: Array, above: Array) -> bool:
        """Holds what the step breaks, and lets go of what pulls the wrong way. Whether any does."""
        (low, high), y, was_held = self.nlp.rows.intervals, self._y, self._is_low | self._is_high
        beyond = np.maximum(below - step, step - above) / self._sizes
        wrong = np.maximum(low - y, y - high) * self._row_scales / self._scale
        broken = np.where(y == low, rows, -rows) / self._row_scales
        of_bounds = np.where(was_held, -DUAL_RANGE * beyond, beyond)
        errors = np.concatenate([of_bounds, np.where(self._is_active, wrong, broken)])
        self._y = np.minimum(np.maximum(y, low), high)
        if not (swapped := errors > ROUNDING).any():
            return False
        self._is_active = self._is_active ^ swapped[step.size :]
        is_held = was_held ^ swapped[: step.size]
        self._is_low = is_held & np.where(was_held, self._is_low, step < below)
        self._is_high = is_held & ~self._is_low
        return True

    def advance(
        self, point: Evaluation, lin: Linearization, error: float
    ) -> tuple[Evaluation, Linearization] | None:
        if self._step is None or self._stagnation.observe(self._length):
            return None
        lower, upper = self.nlp.box
        x = np.where(self._is_low, lower, np.where(self._is_high, upper, point.x + self._step))
        moved = self.nlp.evaluate(x)
        return None if self.nlp.crosses_pole(point, moved) else self._newton.defined(moved)
