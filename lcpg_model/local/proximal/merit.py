"""The merit function of a descent: which rows are hard, at what levels, and what the rest cost."""

from dataclasses import replace

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.local.algorithm import LEVEL_FLOOR, Levels, Schedule, harmonic_gap
from lcpg_model.local.contract import FIRST_PENALTY, LAST_PENALTY, PENALTY_GROWTH, Proposal
from lcpg_model.local.stopping.certificate import RESOLVED, TIGHT_FEASIBILITY, RowScales
from lcpg_model.model.instance import Instance
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.subproblem.data import Subproblem

# The penalty on violation may grow this much in one iteration, and this much in all.
PENALTY_STEP, PENALTY_RANGE = 10.0, 1e8
# It is kept this many times above the multipliers, and above the last that was too low.
PENALTY_MARGIN = 1.5
# The share of a row's slope that is remembered from one iteration to the next.
NORM_MEMORY = 0.7


class Merit:
    """Minimise the objective. `soft` rows are exact penalties, with weights found on the way."""

    objective_weight, may_hand_over = 1.0, True

    def __init__(self, nlp: Instance, point: Evaluation, soft: Array, schedule: Schedule) -> None:
        self.nlp, self.soft, self.schedule = nlp, soft, schedule
        self.leveled = nlp.rows.is_exact & ~soft
        self.exact = self.leveled  # the rows that a feasible point meets with no tolerance
        self.is_penalised = soft | nlp.rows.is_term
        self.linear = ~self.leveled & ~self.is_penalised
        self._levels = Levels.above(np.where(self.leveled, point.rows, 0.0), schedule)
        self.weights = np.where(nlp.rows.is_term, self.objective_weight, 0.0)
        self.anchors = np.zeros(soft.size)  # penalised rows cost nothing at or below these
        self.adapts_weights = bool(soft.any())
        self._weight: float | None = None
        self._is_too_high, self._too_low = False, 0.0
        self.scales = RowScales(nlp)
        self._has_penalties = bool(self.is_penalised.any())

    def levels(self, iteration: int, point: Evaluation, lin: Linearization, floor: float) -> Array:
        """Return the value that each row aims at or below.

        A level is never below the row's present value, nor so near 0 that an error of `floor`
        times the row's terms would break the constraint.
        """
        levels = np.maximum(self._levels.eta(iteration), point.rows)
        return np.where(self.leveled, np.minimum(levels, -floor * lin.magnitudes[1:]), self.anchors)

    def increment(self, iteration: int) -> float:
        """The least rise of a level after this iteration."""
        return float(self._levels.delta(iteration)[self.leveled].min(initial=np.inf))

    def intervals(self) -> tuple[Array, Array]:
        """The bounds on the multipliers."""
        upper = np.where(self.is_penalised, self.weights, np.inf)
        return np.where(self.nlp.rows.is_two_sided, -upper, 0.0), upper

    def reweighted(self, problem: Subproblem) -> Subproblem:
        lower, upper = self.intervals()
        return replace(problem, multiplier_lower=lower, multiplier_upper=upper)

    def calibrate(self, lin: Linearization) -> None:
        """Soft rows share one cost a unit of distance, or violation would flee to the cheapest."""
        if not self.adapts_weights:
            return
        norms = lin.row_norms
        usual = float(np.median(norms[norms > 0])) if norms.any() else 1.0
        slope = lin.objective_norm or usual
        if self._weight is None:
            self._weight, self._range = 3 * slope, (1e-2 * slope, PENALTY_RANGE * slope)
            self._norms = np.where(norms > 0, norms, usual)
        self._range = min(self._range[0], 1e-2 * slope), self._range[1]
        # A slope that is vanishing must not send its row's weight up without bound.
        self._norms = np.maximum(norms, self._norms * NORM_MEMORY)
        # The linearisation of a row without interior may be paid for although the row itself
        # holds, as for a limit on the rank. The penalty then only shortens the steps.
        if self._is_too_high:
            self._weight = max(self._weight / 2, PENALTY_MARGIN * self._too_low)
        self._set_weight(self._weight)

    def _set_weight(self, weight: float) -> None:
        self._weight = weight
        self.weights = np.where(self.soft, weight / self._norms, self.weights)

    def unmet(self, multipliers: Array, rows: Array, lin: Linearization) -> Array:
        """The soft rows that a subproblem chose to pay for rather than meet."""
        paid = self.soft & (np.abs(multipliers) >= 0.99 * self.weights)
        return paid & self._is_violated(rows, lin)

    def _is_violated(self, rows: Array, lin: Linearization) -> Array:
        return self.nlp.rows.excess(rows) > 1e-10 * lin.magnitudes[1:]

    def raise_weights(
        self, multipliers: Array, rows: Array, point: Evaluation, lin: Linearization
    ) -> bool:
        """Large multipliers alone raise nothing: where not unique, they would ratchet up."""
        assert self._weight is not None
        unmet = self.unmet(multipliers, rows, lin)
        holds = self.nlp.rows.is_exact & (
            self.scales.relative(np.maximum(point.rows, 0), point, lin) < TIGHT_FEASIBILITY
        )
        self._is_too_high = bool(unmet.any() and holds[unmet].all())
        if self._weight >= self._range[1] or self._is_too_high or not unmet.any():
            return False
        self._too_low = self._weight
        self._set_weight(PENALTY_STEP * self._weight)
        return True

    def settle_weights(self, multipliers: Array, rows: Array, lin: Linearization) -> None:
        """Keep the weight above the multipliers, and let a needlessly high one fall slowly."""
        assert self._weight is not None
        used = largest((multipliers * self._norms)[self.soft])
        needed = max(PENALTY_MARGIN * used, self._range[0])
        # The step must still solve the subproblem, so a weight that it paid in full stays.
        if used >= 0.99 * self._weight or not self._is_violated(rows, lin)[self.soft].any():
            needed = min(needed, self._weight)
        self._set_weight(max(needed, (self._weight + needed) / 2))

    def penalty(self, excess: Array) -> float:
        """The cost of the penalised rows, given each row less its level."""
        return float(self.weights @ self.nlp.rows.excess(excess)) if self._has_penalties else 0.0

    def __call__(self, point: Evaluation) -> float:
        return self.objective_weight * point.base + self.penalty(point.rows - self.anchors)

    def is_reached(self, point: Evaluation, lin: Linearization) -> bool:
        return False

    def is_spent(self, point: Evaluation, proposal: Proposal | None) -> bool:
        """Whether a phase can come no closer to its goal. `proposal` is that of a full solve."""
        if proposal is None:
            return False
        return proposal.decrease <= RESOLVED * self(point) or not proposal.is_significant


class FeasibilityMerit(Merit):
    """Minimise the distance to where each inequality holds with a margin, until all are strict."""

    objective_weight = 0.0

    def __init__(
        self,
        nlp: Instance,
        point: Evaluation,
        lin: Linearization,
        margin: float,
        equalities_too: bool,
    ) -> None:
        super().__init__(
            nlp, point, nlp.rows.is_exact | nlp.rows.is_nonlinear_equality, harmonic_gap
        )
        self.equalities_too, self.exact = equalities_too, nlp.rows.is_exact
        self.adapts_weights = False
        size = max(1.0, float(np.abs(point.x).max(initial=0.0)))
        scales = np.maximum(lin.row_norms, 1e-2 * np.abs(point.rows) / size)
        self._row_sizes = np.where(scales > 0, scales, 1.0)
        self.weights = np.where(self.soft, 1 / self._row_sizes, 0.0)
        ranges = np.minimum(
            self._row_sizes * size,
            np.where(lin.magnitudes[1:] > 0, lin.magnitudes[1:], np.inf),
        )
        ranges = np.minimum(ranges, nlp.sizes(point).rows)  # a far origin inflates both
        self.anchors = np.where(nlp.rows.is_exact, -margin * ranges, 0.0)

    def is_reached(self, point: Evaluation, lin: Linearization) -> bool:
        if self.equalities_too:
            scales = np.minimum(self._row_sizes, np.maximum(lin.magnitudes[1:], 1e-2))
            if (self.nlp.rows.excess(point.rows) > 1e-8 * scales)[
                self.nlp.rows.is_nonlinear_equality
            ].any():
                return False
        # Well inside, so that rounding cannot pass a set without interior.
        inside = (point.rows <= self.anchors / 100) & is_strictly_inside(point, lin)
        return bool(inside[self.nlp.rows.is_exact].all())


class HomotopyMerit(FeasibilityMerit):
    """Minimise the objective with every row a penalty, from low weights, until all are strict.

    The nearest feasible point may lie in a poor basin. Under low weights the objective has a say in
    which one is entered.
    """

    objective_weight, may_hand_over = 1.0, False

    def __init__(self, nlp: Instance, point: Evaluation, lin: Linearization, margin: float) -> None:
        super().__init__(nlp, point, lin, margin, equalities_too=False)
        self._slope = lin.objective_norm or 1.0
        # The cost of a unit of distance, as a share of the objective's slope. An affine objective
        # has no minimum of its own to settle near, and runs away from one that is too low.
        self._share = 1 / PENALTY_STEP if nlp.model.has_affine_objective else FIRST_PENALTY
        self._share /= PENALTY_GROWTH

    def is_spent(self, point: Evaluation, proposal: Proposal | None) -> bool:
        return self._share > LAST_PENALTY

    def calibrate(self, lin: Linearization) -> None:
        # Above 1 the weight outweighs the objective, and the choice is made.
        self._share *= PENALTY_GROWTH if self._share < 1 else PENALTY_STEP
        self.weights = (
            self.soft * self._share * self._slope / self._row_sizes + self.nlp.rows.is_term
        )


def is_strictly_inside(
    point: Evaluation, lin: Linearization, margin: float = LEVEL_FLOOR / 4
) -> Array:
    """Rows that are negative by more than rounding, so the user's own evaluation agrees."""
    return point.rows < -margin * lin.magnitudes[1:]
