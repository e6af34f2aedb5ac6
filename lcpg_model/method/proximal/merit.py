"""The merit function of a descent: which rows are hard, at what levels, and what the rest cost."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.method.proximal.levels import LEVEL_FLOOR, harmonic_gap
from lcpg_model.method.stopping.certificate import FEASIBILITY, RowScales
from lcpg_model.model.model import Linearization, Model, Point
from lcpg_model.subproblem.data import Subproblem

# The price of violation may grow this much in one iteration, and this much in all.
WEIGHT_GROWTH, WEIGHT_RANGE = 10.0, 1e8
# The linearisation of a row without interior may be paid for although the row itself holds, as for
# a limit on the rank. Its price only shortens the steps then, and falls by this factor at each,
# down to this many times the last that was too low.
PRICE_DECAY, PRICE_MARGIN = 2.0, 1.5
# The share of a row's slope that is remembered from one iteration to the next.
NORM_MEMORY = 0.7
# The schedule of `HomotopyMerit`. Slower ones end in slightly better basins.
FIRST_PRICE, FIRST_AFFINE_PRICE, PRICE_GROWTH = 3e-3, 0.1, 1.5


def has_no_interior(model: Model) -> Array:
    """Rows that can only be met by a penalty, whatever the point."""
    return ~model.is_affine & ~model.is_strict & ~model.is_term


class Merit:
    """Minimise the objective. `soft` rows are exact penalties, with weights found on the way."""

    objective_weight = 1.0

    def __init__(
        self, model: Model, point: Point, soft: Array, gap_left: Callable[[int], float]
    ) -> None:
        self.model, self.soft, self.gap_left = model, soft, gap_left
        self.leveled = model.is_strict & ~soft
        self.exact = self.leveled  # the rows that a feasible point meets with no tolerance
        self.priced = soft | model.is_term
        self.linear = ~self.leveled & ~self.priced
        self.first_gap = np.where(self.leveled, -point.rows / 2, 0.0)
        self.weights = np.where(model.is_term, self.objective_weight, 0.0)
        self.anchors = np.zeros(soft.size)  # priced rows cost nothing at or below these
        self.adapts_weights = bool(soft.any())
        self.price: float | None = None
        self._is_overpriced, self._too_low = False, 0.0
        self.scales = RowScales(model)
        self._has_prices = bool(self.priced.any())

    def levels(self, iteration: int, point: Point, slopes: Linearization, floor: float) -> Array:
        """The value that each row aims at or below."""
        least_gap = floor * slopes.magnitudes[1:]
        gaps = np.minimum(self.first_gap * self.gap_left(iteration), -point.rows)
        levels = np.where(self.priced, self.anchors, -np.maximum(gaps, least_gap))
        if not self.linear.any():
            return levels
        # An affine row that is off only by rounding is left so: mending it could cost descent.
        leeway = 10 * floor * (slopes.magnitudes[1:] + 1e-2 * slopes.row_norms)
        rounding = np.clip(point.rows, np.where(self.model.is_two_sided, -leeway, 0.0), leeway)
        return np.where(self.linear, rounding, levels)

    def increment(self, iteration: int) -> float:
        """The least rise of a level after this iteration."""
        share = self.gap_left(iteration) - self.gap_left(iteration + 1)
        return float(self.first_gap[self.leveled].min(initial=np.inf)) * share

    def intervals(self) -> tuple[Array, Array]:
        """The bounds on the multipliers."""
        upper = np.where(self.priced, self.weights, np.inf)
        return np.where(self.model.is_two_sided, -upper, 0.0), upper

    def repriced(self, problem: Subproblem) -> Subproblem:
        lower, upper = self.intervals()
        return replace(problem, multiplier_lower=lower, multiplier_upper=upper)

    def calibrate(self, slopes: Linearization) -> None:
        """Soft rows share one price a unit of distance, or violation would flee to the cheapest."""
        if not self.adapts_weights:
            return
        norms = slopes.row_norms
        usual = float(np.median(norms[norms > 0])) if norms.any() else 1.0
        slope = slopes.objective_norm or usual
        if self.price is None:
            self.price, self._price_range = 3 * slope, (1e-2 * slope, WEIGHT_RANGE * slope)
            self._norms = np.where(norms > 0, norms, usual)
        self._price_range = min(self._price_range[0], 1e-2 * slope), self._price_range[1]
        # A slope that is vanishing must not send its row's weight up without bound.
        self._norms = np.maximum(norms, self._norms * NORM_MEMORY)
        if self._is_overpriced:
            self.price = max(self.price / PRICE_DECAY, PRICE_MARGIN * self._too_low)
        self._set_price(self.price)

    def _set_price(self, price: float) -> None:
        self.price = price
        self.weights = np.where(self.soft, price / self._norms, self.weights)

    def unmet(self, multipliers: Array, rows: Array, slopes: Linearization) -> Array:
        """The soft rows that a subproblem chose to pay for rather than meet."""
        paid = self.soft & (np.abs(multipliers) >= 0.99 * self.weights)
        return paid & self._is_violated(rows, slopes)

    def _is_violated(self, rows: Array, slopes: Linearization) -> Array:
        return self.model.excess(rows) > 1e-10 * slopes.magnitudes[1:]

    def raise_weights(
        self, multipliers: Array, rows: Array, point: Point, slopes: Linearization
    ) -> bool:
        """Large multipliers alone raise nothing: where not unique, they would ratchet up."""
        assert self.price is not None
        unmet = self.unmet(multipliers, rows, slopes)
        holds = self.model.is_strict & (
            self.scales.relative(np.maximum(point.rows, 0), slopes) < FEASIBILITY / 10
        )
        self._is_overpriced = bool(unmet.any() and holds[unmet].all())
        if self.price >= self._price_range[1] or self._is_overpriced or not unmet.any():
            return False
        self._too_low = self.price
        self._set_price(WEIGHT_GROWTH * self.price)
        return True

    def settle_weights(self, multipliers: Array, rows: Array, slopes: Linearization) -> None:
        """Keep the price above the multipliers, and let a needlessly high one fall slowly."""
        assert self.price is not None
        used = largest((multipliers * self._norms)[self.soft])
        needed = max(1.5 * used, self._price_range[0])
        # The step must still solve the subproblem, so a price that it paid in full stays.
        if used >= 0.99 * self.price or not self._is_violated(rows, slopes)[self.soft].any():
            needed = min(needed, self.price)
        self._set_price(max(needed, (self.price + needed) / 2))

    def penalty(self, excess: Array) -> float:
        """The cost of the priced rows, given each row less its level."""
        return float(self.weights @ self.model.excess(excess)) if self._has_prices else 0.0

    def __call__(self, point: Point) -> float:
        return self.objective_weight * point.base + self.penalty(point.rows - self.anchors)

    def is_reached(self, point: Point, slopes: Linearization) -> bool:
        return False


class FeasibilityMerit(Merit):
    """Minimise the distance to where each inequality holds with a margin, until all are strict."""

    objective_weight = 0.0

    def __init__(
        self, model: Model, point: Point, slopes: Linearization, margin: float, equalities_too: bool
    ) -> None:
        super().__init__(model, point, model.is_strict | has_no_interior(model), harmonic_gap)
        self.equalities_too, self.exact = equalities_too, model.is_strict
        self.adapts_weights = False
        size = max(1.0, float(np.abs(point.x).max(initial=0.0)))
        scales = np.maximum(slopes.row_norms, 1e-2 * np.abs(point.rows) / size)
        self._row_sizes = np.where(scales > 0, scales, 1.0)
        self.weights = np.where(self.soft, 1 / self._row_sizes, 0.0)
        reach = np.minimum(
            self._row_sizes * size,
            np.where(slopes.magnitudes[1:] > 0, slopes.magnitudes[1:], np.inf),
        )
        reach = np.minimum(reach, model.sizes(point).rows)  # a far origin inflates both
        self.anchors = np.where(model.is_strict, -margin * reach, 0.0)

    def is_reached(self, point: Point, slopes: Linearization) -> bool:
        if self.equalities_too:
            scales = np.minimum(self._row_sizes, np.maximum(slopes.magnitudes[1:], 1e-2))
            if (self.model.excess(point.rows) > 1e-8 * scales)[has_no_interior(self.model)].any():
                return False
        # Well inside, so that rounding cannot pass a set without interior.
        inside = (point.rows <= self.anchors / 100) & is_strictly_inside(point, slopes)
        return bool(inside[self.model.is_strict].all())


class HomotopyMerit(FeasibilityMerit):
    """Minimise the objective with every row a penalty, from low weights, until all are strict.

    The nearest feasible point may lie in a poor basin. Under low weights the objective has a say in
    which one is entered.
    """

    objective_weight = 1.0

    def __init__(self, model: Model, point: Point, slopes: Linearization, margin: float) -> None:
        super().__init__(model, point, slopes, margin, equalities_too=False)
        self._slope = slopes.objective_norm or 1.0
        # The price of a unit of distance, as a share of the objective's slope. An affine objective
        # has no minimum of its own to settle near, and runs away from a price that is too low.
        self.share = (
            FIRST_AFFINE_PRICE if model.has_affine_objective else FIRST_PRICE
        ) / PRICE_GROWTH

    def calibrate(self, slopes: Linearization) -> None:
        # Above 1 the price outweighs the objective, and the choice is made.
        self.share *= PRICE_GROWTH if self.share < 1 else WEIGHT_GROWTH
        self.weights = self.soft * self.share * self._slope / self._row_sizes + self.model.is_term


def is_strictly_inside(
    point: Point, slopes: Linearization, margin: float = LEVEL_FLOOR / 4
) -> Array:
    """Rows that are negative by more than rounding, so the user's own evaluation agrees."""
    return point.rows < -margin * slopes.magnitudes[1:]
