"""Newton steps from the last answer, each the solution of a quadratic program.

It is solved parametrically, along the path from a program that the last active set solves. There is
no line search: unless the steps shrink quickly, the descent gives way to the barrier's.
"""

import math
from functools import partial

import numpy as np

from lcpg_model.linalg.arrays import TINY, Array, largest
from lcpg_model.local.barrier.equations import MOST_MULTIPLIER
from lcpg_model.local.barrier.inertia import COARSE, FIRST_SHIFT
from lcpg_model.local.barrier.line_search import DUAL_RANGE
from lcpg_model.local.barrier.plan import Newton
from lcpg_model.local.barrier.problem import SCALE_FACTOR, SLIGHT
from lcpg_model.local.barrier.slacks import fixed_variables
from lcpg_model.local.contract import ROUNDING, Proposal
from lcpg_model.local.run import Run
from lcpg_model.local.stopping.stagnation import PATIENCE, Stagnation
from lcpg_model.model.activity import is_active
from lcpg_model.model.points import Evaluation, Linearization

# The first active set holds the rows with more than this force, and the bounds within this
# distance. A barrier's answer leaves the inactive ones far less force and far more distance.
HELD_FORCE = 1e-4
HELD_DISTANCE = 1e-4


class ActiveSetStep:
    def __init__(self, run: Run, newton: Newton) -> None:
        self._newton, self.nlp, table = newton, newton.nlp, newton.nlp.rows
        self.exact, self.is_monotone = table.is_exact, not table.has_nonlinear_equality
        # An exact row is aimed inside, by a share of its terms that the certificate does not mind.
        self._margin = max(SLIGHT * run.options.tol, ROUNDING) * table.is_exact
        self._stagnation = Stagnation(patience=2)
        self._known_gradient: tuple[Linearization, Array, Array] | None = None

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
        # A row is held if its multiplier is clear of both ends of its interval.
        is_off_low = is_active(force=(multipliers - low) * rows / scale, least_force=HELD_FORCE)
        is_off_high = is_active(force=(high - multipliers) * rows / scale, least_force=HELD_FORCE)
        self._is_active = is_off_low & is_off_high
        self._y = np.where(is_off_high, low, high)
        np.copyto(self._y, multipliers, where=self._is_active)
        gradient = self._gradient(lin)
        above, below = ((point.x - bound) / self._sizes for bound in nlp.box)
        self._is_low = is_active(above, within=HELD_DISTANCE) & (gradient > 0)
        self._is_high = is_active(-below, within=HELD_DISTANCE) & (gradient < 0)
        return found

    def propose(self, iteration: int, point: Evaluation, lin: Linearization) -> Proposal | None:
        self.nlp.calls.factorisations += 1
        self._step: Array | None = None
        hessian = self._newton.hessian(lin, self._y)
        rows = point.rows + self._margin * lin.magnitudes[1:]
        below, above = self.nlp.box.lower - point.x, self.nlp.box.upper - point.x
        self._newton.system.load(hessian.entries, hessian.links, lin.entries, self._least)
        errors, first = None, -1
        for _ in range(2 * PATIENCE):
            gradient = self._gradient(lin)
            if (found := self._on_the_face(gradient, rows, below, above)) is None:
                return None
            step, y = found
            ends = self._errors(step, y, rows + lin.jacobian @ step, below, above)
            if not (is_broken := ends > ROUNDING).any():
                break
            if errors is None:
                # The path begins with each condition holding by as much as it holds or fails here.
                sinks = -gradient * (self._is_low | self._is_high) / (DUAL_RANGE * self._usual)
                errors = -np.abs(self._errors(sinks, self._y, rows, below, above))
            shares = np.where(is_broken, errors / (errors - ends), np.inf)
            last, first = first, int(shares.argmin())
            if first == last:  # the path turns back, as it can where the program is not convex
                return None
            errors = np.minimum(errors + shares[first] * (ends - errors), 0.0)
            self._swap(first)
        else:
            return None
        self._y = y
        if self._shift or largest(y * self._row_scales) > MOST_MULTIPLIER**2 * self._scale:
            return None  # the program has no minimum near by, or is infeasible
        self._step = np.minimum(np.maximum(step, below), above)
        decrease = abs(lin.gradient.dot(self._step)) + np.abs(y).dot(np.abs(rows * self._is_active))
        noise = ROUNDING * float(lin.magnitudes[0] + np.abs(y).dot(lin.magnitudes[1:]))
        length = largest(self._step / self._sizes)
        self._length = length if math.isfinite(decrease) else math.inf
        return Proposal(
            y, float(decrease), noise, None, length, partial(self._newton.times, hessian), True
        )

    def _gradient(self, lin: Linearization) -> Array:
        """Return the Lagrangian's gradient, which is kept until the point or a multiplier moves."""
        known = self._known_gradient
        if known is None or known[0] is not lin or known[1] is not self._y:
            known = self._known_gradient = lin, self._y, self._newton.gradient(lin, self._y)
        return known[2]

    def _on_the_face(
        self, gradient: Array, rows: Array, below: Array, above: Array
    ) -> tuple[Array, Array] | None:
        """Stiff springs hold the active bounds, so a step passes one just if its dual is right."""
        system, is_held = self._newton.system, self._is_active
        springs = DUAL_RANGE * self._usual * (self._is_low | self._is_high)
        dual = self._row_usual * np.where(is_held, 1 / DUAL_RANGE, DUAL_RANGE**3)
        self._shift = 0.0
        while not system.factor(springs + self._shift * self._usual, dual):
            if (shift := COARSE.growth * self._shift or FIRST_SHIFT**0.5) > 1 / SLIGHT:
                return None
            self._shift = shift
        targets = np.where(self._is_low, below, np.where(self._is_high, above, 0.0))
        step, change = system.solve(springs * targets - gradient, -rows * is_held)
        return step, self._y + change * is_held

    def _errors(self, step: Array, y: Array, rows: Array, below: Array, above: Array) -> Array:
        """At each end of each variable's and multiplier's interval, what must not be positive."""
        (low, high), is_idle = self.nlp.rows.intervals, ~self._is_active
        values, shares = rows / self._row_scales, self._row_scales / self._scale
        return np.concatenate(
            [
                np.where(self._is_low, -DUAL_RANGE, 1.0) * (below - step) / self._sizes,
                np.where(self._is_high, -DUAL_RANGE, 1.0) * (step - above) / self._sizes,
                np.where(is_idle & (y == low), values, (low - y) * shares),
                np.where(is_idle & (y == high), -values, (y - high) * shares),
            ]
        )

    def _swap(self, place: int) -> None:
        """Holds or lets go of the bound or the row with this place among the errors."""
        if (row := place - 2 * self._sizes.size) < 0:
            side, variable = divmod(place, self._sizes.size)
            (self._is_low, self._is_high)[side][variable] ^= True
        else:
            side, row = divmod(row, self._y.size)
            self._is_active[row] ^= True
            self._y = np.where(
                np.arange(self._y.size) == row, self.nlp.rows.intervals[side], self._y
            )

    def advance(
        self, point: Evaluation, lin: Linearization, error: float
    ) -> tuple[Evaluation, Linearization] | None:
        if self._step is None or self._stagnation.observe(self._length):
            return None
        lower, upper = self.nlp.box
        x = np.where(self._is_low, lower, np.where(self._is_high, upper, point.x + self._step))
        moved = self.nlp.evaluate(x)
        return None if self.nlp.crosses_pole(point, moved) else self._newton.defined(moved)
