"""One Newton step on the barrier problem: about one factorisation, and a line search."""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.linalg.kkt.system import KktSystem
from lcpg_model.method.barrier import phases
from lcpg_model.method.barrier.crossover import on_active_bounds
from lcpg_model.method.barrier.equations import FIRST_SHIFT, FULL_STEP, Equations
from lcpg_model.method.barrier.line_search import Accepted, Funnel
from lcpg_model.method.barrier.problem import Barrier, Direction, State
from lcpg_model.method.context import Context
from lcpg_model.method.contract import Proposal
from lcpg_model.method.stopping.certificate import FEASIBILITY
from lcpg_model.model.model import Linearization, Point

# A start near a minimum begins with this share of the usual barrier, and the last solve's answer
# with the second.
WARM_SHARE, ANSWER_SHARE = 1e-3, 1e-5
# The last barrier leaves this share of the gap that the tolerance allows.
LAST_GAP = 1e-2
# A step by the last factor is taken if it has at most this share of the last one's decrement.
CONTRACTION = 0.1
# The barrier parameter falls by this factor at least, and faster as the gap closes.
MU_RATE = 0.2
# It falls once a step's gain is below the gap, and the bounds let it go this far. Where the
# feasible set has no interior they never do, and it falls after this many steps all the same.
CLEAR_STEP, MU_PATIENCE = 0.5, 3
# After MU_PATIENCE steps that the bounds cut shorter than this, it rises by this factor instead.
BLOCKED_STEP, MU_RISE = 0.15, 10
# While the rows are further off than the first share, the multipliers have run away if they need
# this much regularisation, or are this many usual ones.
FAR_OFF, RUNAWAY_SHIFT, RUNAWAY_MULTIPLIER = 1e-4, 1e2, 1e6
# After a failed search, steps are damped by this factor more, and after a good one by this less.
DAMPING_GROWTH, DAMPING_DECAY, MOST_DAMPING = 1e3, 10, 1e6
# How the caution about 2-norms grows after a step that overshot, and decays after one that did not.
CAUTION_GROWTH, CAUTION_DECAY, LEAST_CAUTION = 10, 3, 1e-3
# The descent has stalled after this many steps in which the objective changes by less than this
# share, and neither the error, the violation nor mu falls to this share of its least.
PATIENCE, STILL, FALLEN = 10, 1e-11, 0.8
# On a saddle's stable manifold the regularisation stays above the first figure, and slows the rest.
SADDLE_SHIFT, STILL_AT_SADDLE = 1e-2, 1e-7
PATIENCE_WITH_KINKS = 50
# Steps that keep undoing what restoration has done are going nowhere.
MOST_RESTORATIONS = 20
# A regularisation below this is owed to rounding, not to a saddle.
FLAT_SHIFT = 1e-6


class NewtonStep:
    """Its own iterates may leave the inequalities. The journal reports only those that keep the
    promise, and near the end it offers the point with the active bounds met exactly.
    """

    has_barrier = True

    def __init__(self, context: Context, barrier: Barrier, system: KktSystem) -> None:
        self._context, self._barrier, self.model = context, barrier, barrier.model
        self.exact = self.model.is_strict
        self.is_monotone = self.model.is_monotone
        self._has_kinks = context.model.sides.linearised or context.model.sides.has_norms
        self._equations = Equations(barrier, system)

    def start(
        self, x: Array, multipliers: Array | None, explores: bool, is_answer: bool
    ) -> tuple[Point, Linearization] | None:
        """The first point, a little inside the bounds. None if the model is undefined there.

        A start with `multipliers` is taken to be near a minimum.
        """
        barrier, is_warm = self._barrier, multipliers is not None
        share = (ANSWER_SHARE if is_answer else WARM_SHARE) if is_warm else 1.0
        state = barrier.first_state(x, share, multipliers, self._context.rng)
        if state is None:
            return None
        self._state = state if is_warm else self._equations.with_estimated_multipliers(state)
        self._phase: phases.Phase | None = None
        if explores and not is_warm:
            self._phase, self._state = phases.homotopy(barrier, self._state)
        self._funnel = Funnel(barrier, self._state)
        self._near = self._blocked = self._idle = self._outside = self._wandering = 0
        self._restorations, self._is_answer = 0, is_answer
        self._ceiling, self._has_risen = 1.0, False
        self._least, self._objective = np.full(3, np.inf), np.inf
        self._damping, self._shifted = 0.0, 0
        self._caution = float(self._context.model.sides.has_norms)
        return state.point, state.slopes

    def propose(self, iteration: int, point: Point, slopes: Linearization) -> Proposal | None:
        barrier, state, equations = self._barrier, self._state, self._equations
        self._direction: Direction | None = None
        self.model.calls.factorisations += 1
        if self._phase is None and iteration:
            barrier.follow_growth(state)
        damping = self._phase.damping if self._phase else self._damping
        if not equations.factor(state, damping, self._caution):
            return None
        if (direction := self._to_the_end()) is None:
            direction = equations.direction(state)
            has_barrier = self._phase is None and barrier.slacks.count
            if has_barrier and self._adjust_mu(direction, iteration):
                direction = equations.direction(state)
        self._direction = equations.corrected_for_complementarity(state, direction)
        if not np.isfinite(direction.decrement):
            self._direction = None
            return None
        gap = float(state.slacks @ state.duals)
        self._proposal = Proposal(
            barrier.certifiable(state),
            np.inf if self._phase else direction.decrement + gap,
            barrier.noise(state),
            is_strictly_convex=equations.regularisation <= FLAT_SHIFT,
        )
        return self._proposal

    def _to_the_end(self) -> Direction | None:
        """From the last answer, the step with the last barrier, unless the bounds cut it short."""
        barrier, state, mu = self._barrier, self._state, self._barrier.mu
        if not (self._is_answer and self._phase is None and barrier.slacks.count):
            return None
        gap = LAST_GAP * self._context.options.tol * abs(state.point.objective)
        last = max(gap, barrier.noise(state)) / barrier.slacks.count
        if not 0 < last < mu:
            return None
        barrier.mu = last
        direction = self._equations.direction(state)
        if direction.joint_reach >= FULL_STEP:
            return direction
        barrier.mu = mu
        return None

    def _adjust_mu(self, direction: Direction, iteration: int) -> bool:
        barrier, count = self._barrier, self._barrier.slacks.count
        mu, scales = barrier.mu, barrier.scales
        if self._blocked >= MU_PATIENCE and mu < (most := self._ceiling * scales.objective):
            barrier.mu, self._blocked = min(MU_RISE * mu, most), 0
            self._has_risen = True
            return True
        # Degenerate rows are met only as closely as mu lets them be, so idle steps count too.
        is_near = direction.decrement <= mu * count or self._idle > 0
        self._near = self._near + 1 if is_near else 0
        is_clear = iteration > 0 and direction.joint_reach > CLEAR_STEP
        if self._near and (is_clear or self._near >= MU_PATIENCE):
            closed = mu * count / max(scales.total, abs(self._state.point.objective))
            closed = 1.0 if self._equations.regularisation > FLAT_SHIFT else closed
            # Each fall after a rise lowers how far it may rise again, so that it cannot cycle.
            self._ceiling, self._has_risen = (
                self._ceiling * (MU_RATE if self._has_risen else 1),
                False,
            )
            least = barrier.noise(self._state) / count
            barrier.mu, self._near = max(mu * min(MU_RATE, np.sqrt(closed)), min(least, mu)), 0
        return barrier.mu != mu

    def advance(
        self, point: Point, slopes: Linearization, error: float
    ) -> tuple[Point, Linearization] | None:
        barrier, state, direction = self._barrier, self._state, self._direction
        if direction is None or self._is_idle(error):
            return None
        found = None
        if self._phase or not self._has_run_away():
            found = self._funnel.search(state, direction, self._equations)
        self._blocked = self._blocked + 1 if direction.reach < BLOCKED_STEP else 0
        if self._context.model.sides.has_norms:
            self._caution = self._next_caution(found)
        if self._phase is not None:
            if (after := self._phase.after(found, state, direction)) is None:
                return None
            self._state = after
            if self._phase.is_over:
                self._phase, self._blocked = None, 0
                self._funnel.admit(after)
                if not after.multipliers[self.model.is_two_sided].any():
                    self._state = self._equations.with_estimated_multipliers(after)
        elif found is not None:
            self._state, self._damping = found.state, self._damping / DAMPING_DECAY
            if self._is_answer and not found.halvings and direction.reach >= FULL_STEP:
                self._state = self._by_the_same_factor(found.state, direction)
        elif barrier.worst_residual(state) > FEASIBILITY / 100:
            self._restorations += 1
            if self._restorations > MOST_RESTORATIONS:
                return None
            self._phase, self._state = phases.restoration(barrier, state)
            self._equations.forget()
        elif self._damping < MOST_DAMPING and self._proposal.is_significant:
            # The Hessian is all but singular, and the step far too long.
            self._damping = DAMPING_GROWTH * max(
                self._damping, self._equations.regularisation, FIRST_SHIFT
            )
        else:
            return None
        return self._offered()

    def _by_the_same_factor(self, state: State, last: Direction) -> State:
        """Near the last answer the factor changes little, and serves for one more step."""
        self._equations.read(state)
        direction = self._equations.direction(state)
        if (
            direction.joint_reach >= FULL_STEP
            and direction.decrement < CONTRACTION * last.decrement
        ):
            found = self._funnel.search(state, direction, self._equations)
            return found.state if found else state
        return state

    def _next_caution(self, found: Accepted | None) -> float:
        """A norm is flat along its own argument, so Newton's step overshoots its kink. Cancelling
        the term that flattens it gives a reweighted least-squares step, which never does.
        """
        has_overshot = found is None or found.halvings or found.is_worse
        return (
            min(1.0, CAUTION_GROWTH * max(self._caution, LEAST_CAUTION))
            if has_overshot
            else self._caution / CAUTION_DECAY
        )

    def _has_run_away(self) -> bool:
        state, barrier = self._state, self._barrier
        self._shifted = self._shifted + 1 if self._equations.regularisation > RUNAWAY_SHIFT else 0
        if self._shifted >= MU_PATIENCE and barrier.worst_residual(state) > FAR_OFF:
            return True
        is_large = (
            np.abs(state.multipliers) * barrier.row_sizes
            > RUNAWAY_MULTIPLIER * barrier.scales.total
        )
        sizes = np.minimum(barrier.row_sizes, state.slopes.magnitudes[1:])
        return bool(is_large.any() and (np.abs(self._equations.residuals) > FAR_OFF * sizes).any())

    def _is_idle(self, error: float) -> bool:
        state, barrier = self._state, self._barrier
        now = np.array([error, barrier.worst_residual(state), barrier.mu])
        is_lower = now < FALLEN * self._least
        still = STILL_AT_SADDLE if self._equations.regularisation > SADDLE_SHIFT else STILL
        has_moved = abs(state.point.objective - self._objective) > still * abs(self._objective)
        has_gained = is_lower.any() or (has_moved and self._proposal.is_significant)
        self._least, self._objective = (
            np.where(is_lower, now, self._least),
            state.point.objective,
        )
        self._idle = 0 if has_gained or self._phase else self._idle + 1
        # Across kinks it may also circle for ever.
        self._wandering = (
            0 if is_lower[[0, 2]].any() or not self._has_kinks else self._wandering + 1
        )
        return self._idle >= PATIENCE or self._wandering >= PATIENCE_WITH_KINKS

    def _offered(self) -> tuple[Point, Linearization]:
        barrier, state = self._barrier, self._state
        point, tol = state.point, self._context.options.tol
        gap = barrier.mu * barrier.slacks.count
        if self._phase or gap > tol * max(abs(point.objective), barrier.scales.objective):
            return point, state.slopes
        if (snapped := on_active_bounds(barrier, self._equations, state, self.exact)) is not None:
            return snapped
        broken = self.exact & (point.rows > 0)
        self._outside = (
            self._outside + 1 if broken.any() and barrier.worst_residual(state) < FEASIBILITY else 0
        )
        if self._outside > MU_PATIENCE and not self._context.journal.was_feasible:
            # These rows have no interior, and can hold only as equalities do.
            self.exact, self.is_monotone, self._outside = self.exact & ~broken, False, 0
        return point, state.slopes
