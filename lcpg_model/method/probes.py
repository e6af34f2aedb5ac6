"""What gradients at nearby points tell of the Lagrangian: its variables' units, and its Hessian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, combine_rows, largest
from lcpg_model.oracles.model import Model, Point, Slopes

ROUNDS, PROBES_A_ROUND = 8, 4
# A probe's length as a share of a variable's unit: clear of rounding, and short of most kinks.
REACH = 1e-5
# A unit grows only so far past the user's, or the variable's size: the point may lie in a flat.
MOST_GROWTH = 30


def probe(model: Model, x: Array) -> tuple[Point, Slopes] | None:
    """The model at a point that is no iterate, and may lie outside the affine rows."""
    try:
        return model.defined_at(np.clip(x, *model.box))
    except Exception:  # a user's function may refuse such a point, which is no reason to stop
        return None


@dataclass
class Probes:
    """Around one point, for `weight * objective + multipliers @ rows`."""

    model: Model
    point: Point
    slopes: Slopes
    weight: float
    multipliers: Array
    check_time: Callable[[], None]

    def turn(self, step: Array) -> Array | None:
        """The change in the gradient over `step`, or None if the model is undefined there."""
        self.check_time()
        if (found := probe(self.model, self.point.x + step)) is None:
            return None
        return found[1].change_since(self.slopes, self.weight, self.multipliers)

    def falls_far_off(self, entry: int, slope: float, fall: float) -> bool:
        """Whether the Lagrangian keeps its slope in one variable for as long as `fall` takes."""
        step = np.where(np.arange(self.point.x.size) == entry, -fall / slope, 0.0)
        if (found := probe(self.model, self.point.x + step)) is None:
            return False
        change = self.weight * (found[0].base - self.point.base)
        change += self.multipliers @ (found[0].rows - self.point.rows)
        return bool(change < -fall / 2)

    def _inwards(self, step: Array) -> Array:
        """Each entry turned away from a bound that it would cross, and kept short of the other."""
        x, (lower, upper) = self.point.x, self.model.box
        step = np.where((x + step <= lower) | (x + step >= upper), -step, step)
        return np.clip(step, (lower - x) / 2, (upper - x) / 2)

    def units(self) -> Array | None:
        """For each variable, a move that changes the Lagrangian as much as any other's does."""
        x, slopes, prices = self.point.x, self.slopes, np.abs(self.multipliers)
        size = self.weight * slopes.magnitudes[0] + prices @ slopes.magnitudes[1:]
        forces = self.weight * np.abs(slopes.gradient)
        forces += combine_rows(prices, slopes.absolute_jacobian)
        forces += 0.0 if slopes.l1 is None else self.weight * slopes.l1
        forces += 0.0 if slopes.row_l1 is None else combine_rows(prices, slopes.row_l1)
        width = self.model.box[1] - self.model.box[0]
        if not (size > 0 and (width > 0).any()):
            return None
        longest = np.maximum(np.abs(x), self.model.in_own_units(np.ones(x.size)))
        longest = np.minimum(longest, np.where(width > 0, width, np.inf))
        units, rng = np.where(forces > 0, size / forces, longest), np.random.default_rng(0)
        for _ in range(ROUNDS):
            lengths = np.minimum(REACH * units, 1e-2 * longest)
            steps = lengths * rng.choice([-1.0, 1.0], (PROBES_A_ROUND, x.size))
            turns = [t for step in steps if (t := self.turn(self._inwards(step))) is not None]
            if not turns:
                return None
            bends = np.sqrt(np.mean(np.square(turns), axis=0)) / lengths
            # The root of `forces * u + bends * u**2 = size`.
            found = 2 * size / (forces + np.sqrt(forces**2 + 4 * size * bends))
            is_felt = np.isfinite(found) & (width > 0)
            before, units = units, np.where(is_felt, found, units)
            if largest(np.log10(units / before)) < 0.5:
                break
        # Each unit was sized to account for the whole Lagrangian, so all are too long alike.
        shares = (np.abs(x) / units)[is_felt & (x != 0)]
        if not shares.size:
            return None
        units *= float(np.quantile(shares, 0.75))
        unfelt = np.minimum(longest, np.maximum(np.abs(x), 1.0))
        units = np.where(is_felt, np.minimum(units, MOST_GROWTH * longest), unfelt)
        return units if np.isfinite(np.log(units)).all() else None

    def hessian(self) -> Array | None:
        """By differences, with the eigenvalues made positive."""
        x = self.point.x
        lengths = self._inwards(REACH * np.maximum(np.abs(x), 1.0))
        hessian = np.zeros((x.size, x.size))
        for i in np.flatnonzero(lengths):
            if (turn := self.turn(np.where(np.arange(x.size) == i, lengths, 0.0))) is None:
                return None
            hessian[i] = turn / lengths[i]
        hessian[:, lengths == 0] = 0.0
        sizes = np.maximum(np.abs(x), 1.0)
        values, axes = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(sizes, sizes))
        if not largest(values) > 0:
            return None
        axes /= sizes[:, None]
        return (axes * np.maximum(np.abs(values), 1e-11 * largest(values))) @ axes.T
