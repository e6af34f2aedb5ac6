"""Newton's equations for the barrier problem, with the slacks and their multipliers eliminated."""

from dataclasses import replace

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.linalg.kkt.system import KktSystem
from lcpg_model.method.barrier.problem import Barrier, Direction, State

# A variable with less curvature is scaled as if it had this share of the usual one.
LEAST_CURVATURE = 0.1
# An indefinite Hessian is regularised by multiples of the usual curvature. The search starts at the
# first, or at a share of the last that was needed, and grows by the first factor or the second.
FIRST_SHIFT, LAST_SHIFT, SHIFT_DECAY, FIRST_GROWTH, SHIFT_GROWTH = 1e-4, 1e30, 3, 100, 8
# This many times the shift of the ops' negative curvature is added too, until it is mirrored.
MIRRORING = 2.0
# A row may miss by this many mu, in its own scale, for each usual multiplier that its own changes
# by. That bounds the multipliers where rows are dependent or leave no interior.
STABILISATION = 1e-8
# A step leaves at least this share of each slack and multiplier, or less as mu falls.
BOUNDARY_SHARE = 1e-2
# A step that the bounds cut shorter than this is corrected for the curvature of complementarity.
FULL_STEP = 0.9
# An estimate of the first multipliers that is this many usual ones is not believed.
MOST_FIRST_MULTIPLIER = 1e3


class Equations:
    def __init__(self, barrier: Barrier, system: KktSystem) -> None:
        self._barrier, self._system = barrier, system
        self.regularisation = 0.0
        self._stabiliser: Array | float = 0.0
        self.forget()

    def forget(self) -> None:
        self._last_shift, self._has_grown = 0.0, False

    def _load(self, state: State, hessian: Array, links: Array) -> Array:
        """Returns the usual curvature: the objective's scale over each variable's size squared."""
        barrier = self._barrier
        usual = barrier.scales.objective / barrier.sizes(state.point.x) ** 2
        least = np.where(barrier.slacks.is_fixed, np.inf, LEAST_CURVATURE * usual)
        if not np.isfinite(hessian.sum()):  # on the edge of a domain
            hessian = np.nan_to_num(hessian, posinf=0, neginf=0)
        self._system.load(hessian, links, state.slopes.jacobian.data, least)
        return usual

    def read(self, state: State) -> None:
        """Takes the right-hand side from this state, and keeps the factor."""
        barrier = self._barrier
        self._gradient = barrier.weight * state.slopes.gradient
        self._gradient += barrier.derivatives.jacobian.pull(
            state.slopes.jacobian.data, state.multipliers
        )
        self.residuals = barrier.residuals(state.point, state.slacks)

    def with_estimated_multipliers(self, state: State) -> State:
        """By least squares. Without them a linear objective would show no curvature."""
        barrier, scales, derivatives = (
            self._barrier,
            self._barrier.scales,
            self._barrier.derivatives,
        )
        is_free, slacks = barrier.model.is_two_sided, barrier.slacks
        if not (is_free & ~barrier.model.is_affine).any():
            return state
        usual = self._load(
            state, np.zeros(derivatives.hessian.size), np.zeros(derivatives.links.size)
        )
        self.read(state)
        give = slacks.by_row(scales.slacks[slacks.of_rows] ** 2) + STABILISATION * scales.rows**2
        self._system.factor(usual, give / scales.objective)
        change = self._system.solve(-self._gradient, np.zeros(give.size))[1]
        if not largest(change * scales.rows) < MOST_FIRST_MULTIPLIER * scales.total:
            return state
        return barrier.consistent(replace(state, multipliers=state.multipliers + change))

    def factor(self, state: State, damping: float, caution: float) -> bool:
        """With the least regularisation, from `damping` up, that makes the step one of descent.

        `caution` is the share of the ops' negative curvature that is cancelled in any case.
        """
        barrier, slacks, scales = self._barrier, self._barrier.slacks, self._barrier.scales
        hessian = barrier.derivatives.curvature(state.slopes, barrier.weight, state.multipliers)
        ratios = state.duals / state.slacks
        self._ratios, self._row_give = ratios, 1 / ratios[slacks.of_rows]
        primal = slacks.by_variable(ratios[slacks.of_bounds])
        dual = slacks.by_row(self._row_give) + barrier.softness
        if slacks.count:
            self._stabiliser = STABILISATION * barrier.mu * (barrier.row_sizes / scales.total) ** 2
            dual += self._stabiliser
        # While the shift has had to grow, going without it would only waste a factorisation.
        shift = max(damping, self._last_shift / SHIFT_DECAY * self._has_grown)
        self._has_grown = False
        entries = hessian.entries + caution * hessian.concavity if caution else hessian.entries
        usual, mirrored = self._load(state, entries, hessian.links), caution
        while True:
            # Where the ops' own curvature is to blame, mirroring it harms the step far less.
            if shift > damping and mirrored < 2 and np.any(hessian.concavity):
                mirrored = min(caution + MIRRORING * shift, 2.0)
                self._load(state, hessian.entries + mirrored * hessian.concavity, hessian.links)
            if self._system.factor(primal + shift * usual, dual):
                break
            if shift > damping:
                self._has_grown = True
                shift *= SHIFT_GROWTH if self._last_shift else FIRST_GROWTH
            else:
                shift = max(self._last_shift / SHIFT_DECAY or FIRST_SHIFT, 4 * damping)
            if shift > LAST_SHIFT:
                return False
        self._last_shift = shift if shift > damping else self._last_shift
        self.regularisation = shift
        self.read(state)
        return True

    def direction(
        self, state: State, residuals: Array | None = None, bend: Array | float = 0.0
    ) -> Direction:
        """It cancels `residuals`, and aims each slack times its multiplier at `mu + bend`."""
        barrier, slacks, own = self._barrier, self._barrier.slacks, self.residuals
        residuals, multipliers = own if residuals is None else residuals, state.multipliers
        costs, aims = barrier.costs, (barrier.mu + bend) / state.slacks
        pushes = aims - costs
        of_rows = pushes[slacks.of_rows] - slacks.row_signs * multipliers[slacks.rows]
        x, change = self._system.solve(
            slacks.by_variable(slacks.bound_signs * pushes[slacks.of_bounds]) - self._gradient,
            barrier.softness * multipliers
            - residuals
            - slacks.by_row(slacks.row_signs * self._row_give * of_rows),
        )
        of_rows = self._row_give * (of_rows - slacks.row_signs * change[slacks.rows])
        values = np.concatenate([slacks.bound_signs * x[slacks.variables], of_rows])
        duals = aims - state.duals - self._ratios * values

        slope = (
            barrier.weight * state.slopes.gradient @ x
            + (costs - barrier.mu / state.slacks) @ values
        )
        if barrier.softness.any():
            moved = state.slopes.jacobian @ x + slacks.by_row(slacks.row_signs * of_rows)
            slope += (barrier.stiffness * own) @ moved
            own = own * (barrier.softness == 0)
        prices = (multipliers + change) * (own - self._stabiliser * change)
        share = min(BOUNDARY_SHARE, max(barrier.mu / barrier.scales.objective, 1e-8))
        return Direction(
            x,
            change,
            values,
            duals,
            float(slope),
            float(abs(slope - prices.sum()) + np.abs(prices).sum()),
            _reach(state.slacks, values, share),
            _reach(state.duals, duals, share),
        )

    def move_for(self, changes: Array) -> Array:
        """The cheapest move of the variables that changes the active rows by this much."""
        return self._system.solve(np.zeros(self._gradient.size), changes)[0]

    def corrected_for_complementarity(self, state: State, direction: Direction) -> Direction:
        """Mehrotra's correction, if it lengthens the step and keeps it downhill."""
        if direction.joint_reach >= FULL_STEP or self._barrier.softness.any():
            return direction
        other = self.direction(state, bend=-direction.slacks * direction.duals)
        is_downhill = other.slope < 0 or direction.slope >= 0
        return other if is_downhill and other.joint_reach > direction.joint_reach else direction


def _reach(values: Array, changes: Array, share: float) -> float:
    """Up to 1, the length that leaves `share` of each positive value."""
    fastest = -float((changes / values).min(initial=0.0))
    return 1.0 if fastest <= 1 - share else (1 - share) / fastest
