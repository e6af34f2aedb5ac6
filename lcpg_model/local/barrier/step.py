"""One Newton step on the barrier problem: about one factorisation, and a line search."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from lcpg_model.linalg.arrays import Array, largest
from lcpg_model.linalg.patterns import PatternGrew
from lcpg_model.local.barrier.blocks import BlockPair
from lcpg_model.local.barrier.crossover import on_active_bounds
from lcpg_model.local.barrier.equations import MOST_MULTIPLIER, BarrierEquations, Direction
from lcpg_model.local.barrier.inertia import FIRST_SHIFT
from lcpg_model.local.barrier.line_search import SHORTEST, Funnel, Move
from lcpg_model.local.barrier.phases import (
    DAMPING_DECAY,
    Homotopy,
    Phase,
    Restoration,
    rows_in_pieces,
)
from lcpg_model.local.barrier.plan import Newton
from lcpg_model.local.barrier.problem import SCALE_FACTOR, SLIGHT, Barrier, State
from lcpg_model.local.barrier.schedule import BLOCKED_STEP, Situation, schedule_for
from lcpg_model.local.contract import Proposal
from lcpg_model.local.run import Run
from lcpg_model.local.stopping.certificate import FEASIBILITY, RESOLVED
from lcpg_model.local.stopping.stagnation import PATIENCE, PERSISTENT, Stagnation
from lcpg_model.model.code import doubt_hessians, estimating, measure_hessians
from lcpg_model.model.derivatives import differences
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.model.rows import RowKind

# A start near a minimum begins with this share of the usual barrier.
WARM_SHARE = 1e-3
# A Hessian that needs no more shift than this counts as positive definite.
NEGLIGIBLE_SHIFT = FIRST_SHIFT / SCALE_FACTOR**2
# The first steps know nothing of the curvature of users' code, and this damping stands in for it.
BLIND_DAMPING = 1e-3
# A step that is halved more often than this may have met a kink.
KINK_HALVINGS = 3
# Beside cones, the damping after a halved step starts from at least this.
LEAST_DAMPING = 1e-8
# Off the centre of a cone, the error in the point is the square root of the gap. So steps go on
# until this share of the misalignment is negligible too.
ALIGNMENT_SHARE = 0.03
# A step across kinks has gained if it takes the objective this share below all earlier ones.
NEW_LOW = 3e-5
# Beside cones, a descent has stalled once this many steps have together gained less than so many
# times `tol`. The optimum of a bilinear matrix inequality is often degenerate, or only approached.
CRAWL_STEPS, CRAWL_GAIN = 60, 30


class BarrierStep:
    """Its own iterates may leave the inequalities. Only those that keep the promise are reported,
    and near the end it offers the point with the active bounds met exactly.
    """

    def __init__(self, run: Run, newton: Newton, is_restart: bool) -> None:
        self._run, self._is_restart, self.nlp = run, is_restart, newton.nlp
        self.exact, self.is_monotone = (
            self.nlp.rows.is_exact,
            not self.nlp.rows.has_nonlinear_equality,
        )
        self._barrier = Barrier(newton)
        self._equations, self._sides = BarrierEquations(self._barrier), run.nlp.model.sides
        self._has_kinked_equality = RowKind.SPLIT_EQUALITY in run.nlp.rows.kinds
        self._schedule = schedule_for(self._barrier)
        self._phase: Phase | None = None
        self._direction: Direction | None = None
        self._has_moved = False  # far enough to change the scales
        self._cuts = self._blocked = self._outside = self._shifted = self._restorations = 0
        self._objective, self._lowest, self._damping = math.inf, math.inf, 0.0
        self._recent: deque[tuple[float, float]] = deque(maxlen=CRAWL_STEPS)
        self._stagnation, self._wandering = Stagnation(), Stagnation(PERSISTENT * PATIENCE)

    def start(
        self, point: Evaluation, multipliers: Array | None, is_confined: bool = False
    ) -> tuple[Evaluation, Linearization] | None:
        """The first point, a little inside the bounds. None if the model is undefined there.

        A start with `multipliers` is taken to be near a minimum. One that `is_confined` is strictly
        inside the user's affine rows and cones, which every later point then meets too.
        """
        barrier, share = self._barrier, 1.0 if multipliers is None else WARM_SHARE
        state = barrier.first_state(self._run, point, share, multipliers, is_confined)
        if state is None:
            return None
        if estimating(state.point.trace):
            self._damping = BLIND_DAMPING
        is_aimless = not (self.nlp.model.objective.sources or self.nlp.rows.has_terms)
        if (self._is_restart or is_aimless) and barrier.worst_residual(state) > SLIGHT:
            self._funnel = Funnel(barrier, self._equations, state)
            self._restore(state)
            return state.point, state.lin
        if multipliers is None:
            state = self._equations.with_estimated_multipliers(state)
            if (rows := rows_in_pieces(barrier, state)) is not None:
                self._phase, state.multipliers[rows] = Homotopy(barrier, state, rows), 0.0
        self._state, self._funnel = state, Funnel(barrier, self._equations, state)
        return state.point, state.lin

    def aim_at(self, accuracy: float) -> None:
        self._schedule.accuracy = accuracy

    def after_change(self, point: Evaluation) -> tuple[Evaluation, Linearization]:
        """The duals take up the new slopes at once, since a step would be cut short by them."""
        barrier, state = self._barrier, self._state
        point = self.nlp.evaluate(state.point.x)
        lin = barrier.newton.linearize(point)
        y, duals, blocks = state.multipliers, state.duals, state.blocks
        if not self._phase and self._direction:
            of_rows, of_slacks = self._equations.dual_response(lin.gradient - state.lin.gradient)
            y, duals = y + of_rows, np.maximum(duals + of_slacks, duals / 2)
            if barrier.blocks and blocks:
                of_blocks = blocks.duals + of_rows * self.nlp.rows.is_block
                blocks = BlockPair(
                    barrier.blocks, blocks.slacks, of_blocks, (barrier.mu / 2, math.inf)
                )
        self._state = barrier.state(point, lin, state.slacks, y, duals, blocks)
        self._lowest = math.inf
        self._recent.clear()
        for record in (self._schedule, self._stagnation, self._wandering):
            record.forget()
        return point, lin

    def propose(self, iteration: int, point: Evaluation, lin: Linearization) -> Proposal | None:
        while True:
            try:
                return self._propose()
            except PatternGrew:
                self._replan()

    def _replan(self) -> None:
        """Go on from the same state, on the wider patterns that users' code has shown."""
        if differences(self.nlp.model):  # It has proved dense, so other steps may be cheaper.
            raise PatternGrew
        self._barrier.newton = newton = self._barrier.newton.replanned()
        self._state.lin = newton.linearize(self._state.point)

    def _propose(self) -> Proposal | None:
        barrier, state, equations, phase = self._barrier, self._state, self._equations, self._phase
        self._direction = None
        self.nlp.calls.factorisations += 1
        if phase is None and self._has_moved:
            barrier.follow_growth(state)
        if not equations.factor(state, phase.damping if phase else self._damping):
            return None
        direction, noise = equations.direction(state, state.residuals), barrier.noise(state)
        slacks, inertia = barrier.slacks, equations.inertia
        at_bounds = slacks.by_variable(slacks.bound_signs * state.duals[slacks.of_bounds])
        left = np.abs(equations.gradient - at_bounds) * state.sizes * ~slacks.is_fixed
        if phase is None and slacks.count:
            now = Situation(
                state,
                direction,
                inertia.shift,
                inertia.is_indefinite,
                float(left.sum()),
                self._stagnation.idle,
                noise,
            )
            if self._schedule.adjust(now):
                direction = equations.direction(state, state.residuals)
        if not math.isfinite(direction.decrement):
            return None
        self._direction = equations.corrected_for_complementarity(state, direction)
        misalignment = ALIGNMENT_SHARE * state.blocks.misalignment if state.blocks else 0.0
        self._proposal = Proposal(
            state.multipliers * barrier.weight,
            math.inf if phase else direction.decrement + max(state.gap, misalignment),
            noise,
            stationarity=largest(left) / barrier.scales.objective,
            hessian=None if phase else partial(barrier.newton.times, equations.hessian),
            is_convex=inertia.shift <= NEGLIGIBLE_SHIFT,
        )
        if inertia.is_indefinite:
            doubt_hessians(state.point)
        if not phase and estimating(state.point.trace):
            # A copy, since a proposal that referred to itself would outlive the solve.
            self._proposal.remeasured = partial(self._remeasured, replace(self._proposal), state)
        return self._proposal

    def _remeasured(self, proposal: Proposal, state: State) -> Proposal:
        """Return a proposal whose claims about curvature rest on no estimate."""
        newton, equations = self._barrier.newton, self._equations
        with suppress(PatternGrew):
            equations.inertia.forget()
            if measure_hessians(self.nlp, state.point):
                state = replace(state, lin=newton.linearize(state.point))
                is_convex = equations.factor(state, 0.0)
                is_convex &= equations.inertia.shift <= NEGLIGIBLE_SHIFT
                hessian = partial(newton.times, equations.hessian)
                return replace(proposal, hessian=hessian, is_convex=is_convex)
        return replace(proposal, hessian=None, is_convex=False)

    def advance(
        self, point: Evaluation, lin: Linearization, error: float
    ) -> tuple[Evaluation, Linearization] | None:
        try:
            return self._advance(error)
        except PatternGrew:
            self._replan()
            return self._state.point, self._state.lin

    def _advance(self, error: float) -> tuple[Evaluation, Linearization] | None:
        barrier, state, direction = self._barrier, self._state, self._direction
        residual = barrier.worst_residual(state)
        if direction is None or self._has_stalled(error, residual):
            return None
        move = None
        if self._phase or residual <= SLIGHT**2 or not self._has_run_away(residual):
            move = self._funnel.search(state, direction, self._proposal.noise)
        self._blocked = self._blocked + 1 if direction.longest < BLOCKED_STEP else 0
        self._schedule.note_step(direction.longest)
        self._has_moved = bool(move) and largest(direction.x / state.sizes) > SHORTEST
        if self._is_on_a_kink(move, residual):
            return None
        if self._phase is not None:
            return self._offered() if self._continues(self._phase, move, direction) else None
        if move is not None:
            self._state, self._damping = move.state, self._next_damping(move, direction)
            if self._stagnation.idle and residual > FEASIBILITY / 100:
                # Along a flat valley, the barrier's drift keeps breaking the rows.
                self._damping = max(self._damping, FIRST_SHIFT)
        elif residual > FEASIBILITY / 100:
            self._restorations += 1
            is_yielding = self.nlp.rows.is_two_sided & ~barrier.is_held
            barrier.softness[is_yielding] = 1.0  # degenerate, not merely stiff
            if self._restorations > PATIENCE:  # the steps keep undoing what restoration has done
                return None
            self._restore(state)
        elif self._damping < MOST_MULTIPLIER**2 and self._proposal.is_significant:
            # The Hessian is all but singular, and the step far too long.
            self._damping = (
                max(self._damping, self._equations.inertia.shift, FIRST_SHIFT) / SHORTEST
            )
        else:
            return None
        return self._offered()

    def _next_damping(self, move: Move, direction: Direction) -> float:
        """Beside cones, it follows the line search as Levenberg and Marquardt's does."""
        if not self._barrier.blocks:
            return self._damping / SCALE_FACTOR
        if move.halvings:
            damping = max(self._damping, self._equations.inertia.shift, LEAST_DAMPING)
            return damping * 2**move.halvings
        return self._damping / DAMPING_DECAY if direction.longest == 1 else self._damping

    def _is_on_a_kink(self, move: Move | None, residual: float) -> bool:
        """Steps that see one piece of a kinked equality at a time are cut ever shorter at a tie."""
        is_cut = move is None or move.halvings > KINK_HALVINGS
        self._cuts = self._cuts + 1 if is_cut and residual > FEASIBILITY else 0
        return self._has_kinked_equality and self._cuts >= PERSISTENT

    def _restore(self, state: State) -> None:
        self._phase = Restoration(self._barrier, state)
        self._state = self._barrier.with_multipliers(state, 0 * state.multipliers)
        self._equations.inertia.forget()

    def _continues(self, phase: Phase, move: Move | None, direction: Direction) -> bool:
        if (state := phase.after(move, self._state, direction)) is None:
            return False
        if phase.is_over:
            self._phase, self._blocked = None, 0
            self._schedule.forget()
            self._funnel.admit(state)
            if not state.multipliers[self.nlp.rows.is_two_sided].any():
                state = self._equations.with_estimated_multipliers(state)
        self._state = state
        return True

    def _has_run_away(self, residual: float) -> bool:
        """While the rows are far off, multipliers that are huge, or that need a huge shift."""
        state, barrier = self._state, self._barrier
        self._shifted = self._shifted + 1 if self._equations.inertia.shift > SCALE_FACTOR**2 else 0
        if self._shifted >= PERSISTENT and residual > SLIGHT:
            return True
        most = MOST_MULTIPLIER if self._blocked > 1 else MOST_MULTIPLIER**2
        if largest(state.multipliers * barrier.row_sizes) <= most * barrier.scales.total:
            return False
        sizes = np.minimum(barrier.row_sizes, state.lin.magnitudes[1:])
        return bool((np.abs(state.residuals) > SLIGHT * sizes).any())

    def _has_stalled(self, error: float, residual: float) -> bool:
        objective, before, mu = self._state.point.objective, self._objective, self._barrier.mu
        has_moved = abs(objective - before) > RESOLVED * abs(before) + self._proposal.noise
        has_gained = bool(self._phase) or (has_moved and self._proposal.is_significant)
        self._objective = objective
        if self._stagnation.observe(error, residual, mu, has_gained=has_gained):
            return True
        if self._barrier.blocks and self._is_crawling(objective, residual):
            return True
        # Across kinks it may also circle for ever.
        has_kinks = self._sides.linearised or self._sides.has_norms
        is_lowest = objective < self._lowest - NEW_LOW * abs(objective) and residual < 1
        self._lowest = min(self._lowest, objective)
        return has_kinks and self._wandering.observe(error, mu, has_gained=is_lowest)

    def _is_crawling(self, objective: float, residual: float) -> bool:
        recent = self._recent
        if self._phase or residual > SLIGHT:
            recent.clear()
        recent.append((objective, self._barrier.mu))
        (earlier, earlier_mu), allowed = recent[0], CRAWL_GAIN * self._run.options.tol
        is_converging = self._barrier.mu < earlier_mu / SCALE_FACTOR
        is_level = abs(earlier - objective) < allowed * abs(objective)
        return len(recent) == CRAWL_STEPS and is_level and not is_converging

    def _offered(self) -> tuple[Evaluation, Linearization]:
        barrier, state, point = self._barrier, self._state, self._state.point
        size = max(abs(point.objective), barrier.scales.objective)
        if self._phase or barrier.mu * barrier.slacks.count > self._run.options.tol * size:
            return point, state.lin
        if snapped := on_active_bounds(barrier, self._equations, state, self.exact):
            return snapped
        if not self._run.incumbent.was_feasible:
            broken = self.exact & (self.nlp.rows.excess(point.rows) > 0)
            is_outside = broken.any() and barrier.worst_residual(state) < FEASIBILITY
            self._outside = self._outside + 1 if is_outside else 0
            if self._outside > PERSISTENT:  # they have no interior, and hold only as equalities do
                self.exact, self.is_monotone, self._outside = self.exact & ~broken, False, 0
        return point, state.lin
