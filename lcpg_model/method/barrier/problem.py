"""The barrier problem that Newton steps work on:

    minimise   weight * (objective + the slacks' costs) - mu sum log(slacks)
    subject to each row + its slacks = 0

A row with a softness e > 0 need not hold, and costs its residual squared over 2 e. The slack of an
inequality plays the part of LCPG's level gap.
"""

from dataclasses import dataclass, replace

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.method.barrier.slacks import Slacks
from lcpg_model.model.derivatives import SecondOrder
from lcpg_model.model.model import Linearization, Model, Point

# The first barrier parameter, as a share of the objective's scale.
FIRST_MU = 0.1
# A start is moved this share of its size inside the bounds and the inequalities.
PUSH = 1e-2
# A start at which a violated row is flat is shaken by this share of its size.
SHAKE = 1e-3
# A variable's size is believed within this factor of its length.
BELIEVED = 10
# Scales are taken again once the iterates have outgrown them by this factor.
GROWTH = 10
# The objective's is also, once the range of its terms has fallen to this share of it.
FALL = 1e-4
# Each slack costs this many mu for each of its own sizes, so that none is pushed to infinity.
DRIFT_COST = 1e-4
# A slack is set to its row's own where that is more than this share of it.
RESET_SHARE = 0.5
# Relative to the sizes of the terms: the rounding of a sum, and a margin that is well clear of it.
ROUNDING, MARGIN = 1e-16, 2e-15


@dataclass(frozen=True)
class State:
    point: Point
    slopes: Linearization
    slacks: Array
    multipliers: Array  # of the rows
    duals: Array  # of the slacks


@dataclass(frozen=True)
class Direction:
    x: Array
    multipliers: Array
    slacks: Array
    duals: Array
    slope: float  # of the barrier function
    decrement: float  # how far the point is from solving the barrier problem, in its units
    reach: float  # the longest step that the slacks allow
    dual_reach: float

    @property
    def joint_reach(self) -> float:
        return min(self.reach, self.dual_reach)


@dataclass(frozen=True)
class Scales:
    """What a move of the variables by their own sizes changes."""

    rows: Array
    objective: float  # by moving one
    total: float  # by moving all
    slacks: Array


class Barrier:
    def __init__(self, model: Model, derivatives: SecondOrder) -> None:
        self.model, self.derivatives, self.slacks = model, derivatives, Slacks(model)
        self._width = np.where(self.slacks.is_fixed, 1.0, model.box[1] - model.box[0])
        self._least_sizes = np.minimum(self._width, 1.0)
        self.weight, self.softness = 1.0, np.zeros(model.kinds.size)
        self._margins = np.zeros(model.kinds.size)

    def linearize(self, point: Point) -> Linearization:
        return self.derivatives.linearize(self.model, point)

    def sizes(self, x: Array) -> Array:
        """Their distance from 0, or 1, unless that is an accident of their origin or units."""
        own = np.maximum(np.abs(x), self._least_sizes)
        most = np.maximum(np.abs(x - self._start.x), BELIEVED * self._lengths)
        return np.clip(own, self._lengths / BELIEVED, most)

    def first_state(
        self, x: Array, share: float, duals: Array | None, rng: np.random.Generator
    ) -> State | None:
        """With `share` of the usual barrier. Slacks whose multipliers are known start smaller."""
        slacks, push = self.slacks, PUSH * np.sqrt(share)
        self._start = self.model.evaluate(np.clip(x, *self.model.box))
        self._lengths = self.model.sizes(self._start).lengths
        if (found := self._inside(x, PUSH * share)) is None:
            return None
        if self._shrinks_sizes(x, *found):
            found = self._inside(x, PUSH * share) or found
        point, slopes = found
        if (self.model.excess(point.rows) > 0)[slopes.row_norms == 0].any():
            shaken = point.x + SHAKE * self.sizes(point.x) * rng.standard_normal(x.size)
            point, slopes = self._inside(shaken, push) or found
        self.scales = self._scales(point, slopes)
        if not slopes.objective_norm:  # at a stationary start, only its curvature has a scale
            sizes = self.sizes(point.x)
            turn = self.model.hessian_products(point, 1.0, 0 * point.rows) @ sizes
            if 0 < (bend := largest(turn * sizes)) < np.inf:
                self.scales = replace(self.scales, objective=PUSH * bend, total=PUSH * bend)
        self.row_sizes = self.scales.rows
        self.mu = FIRST_MU * share * self.scales.objective
        least = push * self.scales.slacks[slacks.of_rows]
        if duals is not None:
            least = np.minimum(least, self.mu / np.abs(duals[slacks.rows]))
        own = np.maximum(-slacks.row_signs * point.rows[slacks.rows], least)
        values = np.append(slacks.at_bounds(point.x), own)
        multipliers = np.zeros(point.rows.size) if duals is None else duals
        return self.centred(State(point, slopes, values, multipliers, values))

    def _inside(self, x: Array, push: float) -> tuple[Point, Linearization] | None:
        lower, upper = self.model.box
        x = np.clip(x, lower, upper)
        room = push * np.minimum(self.sizes(x), self._width) * ~self.slacks.is_fixed
        room = np.maximum(room, 4 * np.spacing(np.abs(x)) * ~self.slacks.is_fixed)
        x = np.clip(x, lower + room, upper - room)
        point = self._start if np.array_equal(x, self._start.x) else self.model.evaluate(x)
        if point.is_defined and (slopes := self.linearize(point)).is_defined:
            return point, slopes
        return None

    def _shrinks_sizes(self, x: Array, pushed: Point, slopes: Linearization) -> bool:
        """A variable on its bound may be far smaller than 1: then the push wrecks a row."""
        pattern, moves = self.derivatives.jacobian, pushed.x - np.clip(x, *self.model.box)
        changes = np.abs(slopes.jacobian.data * moves[pattern.columns])
        shares = (
            changes / (PUSH * np.maximum(slopes.magnitudes[1:], np.finfo(float).tiny))[pattern.rows]
        )
        shares *= (changes < slopes.magnitudes[1:][pattern.rows] / 4) & self.model.is_two_sided[
            pattern.rows
        ]
        worst = np.ones(x.size)
        np.maximum.at(worst, pattern.columns, shares)
        self._least_sizes = self._least_sizes / worst**2
        return bool((worst > 1).any())

    def centred(self, state: State) -> State:
        """With each slack's multiplier on the central path."""
        return self.consistent(replace(state, duals=self.mu / state.slacks))

    def consistent(self, state: State) -> State:
        """An inequality's multiplier is its slack's, which gives its curvature the right sign."""
        slacks = self.slacks
        multipliers = np.clip(state.multipliers, slacks.low, slacks.high)
        multipliers[slacks.inequalities] = state.duals[slacks.of_inequalities]
        self._margins = MARGIN * self.model.is_strict * state.slopes.magnitudes[1:]
        return replace(state, multipliers=multipliers)

    def _scales(self, point: Point, slopes: Linearization) -> Scales:
        pattern, slacks = self.derivatives.jacobian, self.slacks
        sizes = self.sizes(point.x) * ~slacks.is_fixed
        moved = slopes.jacobian.data * sizes[pattern.columns]
        rows = np.sqrt(np.bincount(pattern.rows, moved * moved, point.rows.size))
        rows = np.maximum(rows, np.abs(point.rows))
        rows = np.where(rows > np.finfo(float).tiny ** 0.5, rows, 1.0)
        gains = np.append(np.abs(slopes.gradient) * sizes, rows[self.model.is_term])
        own = np.append(np.minimum(sizes, self._width)[slacks.variables], rows[slacks.rows])
        return Scales(rows, largest(gains) or 1.0, float(gains.sum()) or 1.0, own)

    def follow_growth(self, state: State) -> None:
        old, new = self.scales, self._scales(state.point, state.slopes)
        self.row_sizes = np.minimum(old.rows, new.rows)
        if new.objective > GROWTH * old.objective or (new.rows > GROWTH * old.rows).any():
            self.scales = Scales(
                rows := np.maximum(old.rows, new.rows),
                max(old.objective, new.objective),
                max(old.total, new.total),
                np.append(old.slacks[: self.slacks.variables.size], rows[self.slacks.rows]),
            )
        elif new.objective < FALL * old.objective:  # as it does on the way down from a pole
            span = max(self.model.sizes(state.point).objective, new.total)
            if span < FALL * old.objective:
                self.scales = replace(old, objective=span, total=span)
                self.mu = min(self.mu, FIRST_MU * span)

    @property
    def costs(self) -> Array:
        return self.weight * self.slacks.costs + DRIFT_COST * self.mu / self.scales.slacks

    @property
    def stiffness(self) -> Array:
        """1 / softness, and 0 for the rows that must hold."""
        return np.where(self.softness > 0, 1 / self.softness, 0.0)

    def residuals(self, point: Point, values: Array) -> Array:
        own = self.slacks.by_row(self.slacks.row_signs * values[self.slacks.of_rows])
        return point.rows + self._margins + own

    def worst_residual(self, state: State) -> float:
        return largest(self.residuals(state.point, state.slacks) / self.scales.rows)

    def measure(self, point: Point, values: Array) -> tuple[float, float]:
        """The violation of the rows that must hold, and the barrier function."""
        residuals = self.residuals(point, values)
        value = self.weight * point.base + self.costs @ values - self.mu * np.log(values).sum()
        if self.softness.any():
            value += self.stiffness @ (residuals * residuals) / 2
            residuals = residuals * (self.softness == 0)
        return float(np.abs(residuals / self.scales.rows).sum()), float(value)

    def reset_slacks(self, point: Point, values: Array) -> Array:
        """An inequality that holds well enough gets its true slack, and so has no residual."""
        rows, own = self.slacks.inequalities, self.slacks.of_inequalities
        true = -point.rows[rows] - self._margins[rows]
        values[own] = np.where(true > RESET_SHARE * values[own], true, values[own])
        return values

    def noise(self, state: State) -> float:
        """What rounding can do to the Lagrangian."""
        sizes = state.slopes.magnitudes
        return ROUNDING * float(self.weight * sizes[0] + np.abs(state.multipliers) @ sizes[1:])

    def certifiable(self, state: State) -> Array:
        """The multipliers, as those of the user's model."""
        return state.multipliers if self.weight else np.zeros(state.multipliers.size)
