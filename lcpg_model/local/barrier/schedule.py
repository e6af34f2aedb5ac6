"""When the barrier parameter mu falls or rises, and by how much.

With scalar slacks alone, a primal-dual step recovers well from a mu that has fallen too soon, so mu
falls early. A slack in a cone can slide along its curved boundary only as fast as mu lets it, so
there mu waits until the barrier problem is nearly solved. So it does among many obstacles, where an
early fall settles the iterate in the first pocket that it meets.
"""

import math
from collections import deque
from typing import NamedTuple

from lcpg_model.local.barrier.equations import Direction
from lcpg_model.local.barrier.inertia import FIRST_SHIFT
from lcpg_model.local.barrier.problem import SCALE_FACTOR, SLIGHT, Barrier, State
from lcpg_model.local.stopping.stagnation import PERSISTENT

# The barrier parameter falls by this factor at least.
MU_DECAY = 5
# It rises if the slacks cut the steps shorter than this.
BLOCKED_STEP = 0.15
# Beside cones it also rises after two steps in a row that are shorter than this.
SHORT_STEP = 0.3
# Beside cones it falls by this factor at most, since the next step would not stay near the centre.
FASTEST_CONIC_DECAY = 100
# Beside cones, a barrier problem also counts as solved once the barrier function has fallen by less
# than so many times mu over so many steps.
LEVEL_FALL, LEVEL_STEPS = 2, 4
# Where a stage needs only a rough answer, the duality gap stays above this share of its accuracy.
HELD_GAP = 0.3


class Situation(NamedTuple):
    """What a schedule is told of the present iterate."""

    state: State
    direction: Direction
    shift: float  # of the Hessian, as a multiple of the usual curvature
    is_indefinite: bool  # the Hessian is, along the constraints
    dual_residual: float  # what the Lagrangian changes by, if each variable moves by its size
    idle_steps: int  # how many in a row have gained nothing
    noise: float  # what rounding does to the Lagrangian


class Schedule:
    """The part that both schedules share.

    Attributes:
        accuracy: How near the minimum the steps need to come for now, in the objective's units.
    """

    def __init__(self, barrier: Barrier) -> None:
        self._barrier, self.accuracy = barrier, 0.0
        self._has_risen = False

    def adjust(self, now: Situation) -> bool:
        """Change mu if it is time to, and return whether it has changed."""
        barrier, before = self._barrier, self._barrier.mu
        if self._raises(now):
            self._has_risen = True
        elif before * barrier.slacks.count >= self.accuracy / 2 and (rate := self._rate(now)) < 1:
            least = max(now.noise, HELD_GAP * self.accuracy) / barrier.slacks.count
            barrier.mu = max(before * rate, min(least, before))
            if self._has_risen:
                self._lower_ceiling(before)
            self._has_risen = False
        return barrier.mu != before

    def note_step(self, longest: float) -> None:
        """Record the length of step that the slacks have allowed."""

    def forget(self) -> None:
        """Discard the record of past steps, which were taken on another barrier problem."""

    def _raises(self, now: Situation) -> bool:
        raise NotImplementedError

    def _lower_ceiling(self, peak: float) -> None:
        """Limit how far mu may rise again after a fall from this peak, so that it cannot cycle."""
        raise NotImplementedError

    def _rate(self, now: Situation) -> float:
        """Return the factor by which mu is to be multiplied, which is 1 until it may fall."""
        raise NotImplementedError

    def _superlinear_rate(self, state: State) -> float:
        barrier = self._barrier
        size = max(barrier.scales.total, abs(state.point.objective))
        return min(1 / MU_DECAY, math.sqrt(barrier.mu * barrier.slacks.count / size))


class EagerSchedule(Schedule):
    """Lowers mu once a step's gain is near the gap, and the slacks allow most of that step.

    Where the feasible set has no interior they never do, and it falls all the same.
    """

    def __init__(self, barrier: Barrier) -> None:
        super().__init__(barrier)
        self._near = self._blocked = 0
        self._ceiling = 1.0  # the share of the objective's scale that mu may rise to

    def note_step(self, longest: float) -> None:
        self._blocked = self._blocked + 1 if longest < BLOCKED_STEP else 0

    def forget(self) -> None:
        self._blocked = 0

    def _raises(self, now: Situation) -> bool:
        barrier, most = self._barrier, self._ceiling * self._barrier.scales.objective
        if self._blocked < PERSISTENT or barrier.mu >= most:
            return False
        barrier.mu, self._blocked = min(SCALE_FACTOR * barrier.mu, most), 0
        return True

    def _lower_ceiling(self, peak: float) -> None:
        self._ceiling /= MU_DECAY

    def _rate(self, now: Situation) -> float:
        barrier, is_clear = self._barrier, now.direction.longest_joint > 0.5
        near = barrier.mu * barrier.slacks.count * (SCALE_FACTOR if is_clear else 1)
        # Degenerate rows are met only as closely as mu lets them be, so idle steps count too.
        self._near = self._near + 1 if now.direction.decrement <= near or now.idle_steps else 0
        if not (self._near and (is_clear or self._near >= PERSISTENT)):
            return 1.0
        self._near = 0
        return self._superlinear_rate(now.state) if now.shift < FIRST_SHIFT else 1 / MU_DECAY


class PatientSchedule(Schedule):
    """Lowers mu once the barrier problem is solved to within the gap, or has stopped falling."""

    def __init__(self, barrier: Barrier) -> None:
        super().__init__(barrier)
        self._values: deque[float] = deque(maxlen=LEVEL_STEPS + 1)
        self._short_steps, self._ceiling = 0, math.inf

    def forget(self) -> None:
        self._ceiling = math.inf
        self._restart()

    def _restart(self) -> None:
        self._values.clear()
        self._short_steps = 0

    def note_step(self, longest: float) -> None:
        self._short_steps = self._short_steps + 1 if longest < SHORT_STEP else 0

    def _raises(self, now: Situation) -> bool:
        """Steps that are cut short far from the centre need more room.

        A start outside a cone gets it at once, unless nonlinear equalities may be what cuts the
        steps. One inside may only be changing its active set.
        """
        barrier, direction = self._barrier, now.direction
        gaps = direction.decrement / (barrier.mu * barrier.slacks.count)
        if barrier.worst_residual(now.state) > SLIGHT:
            is_cramped = direction.longest < BLOCKED_STEP and gaps > 1
            is_cramped &= not barrier.nlp.rows.has_nonlinear_equality
        else:
            is_cramped = self._short_steps >= 2 and gaps > SCALE_FACTOR
        if not (is_cramped and barrier.mu < min(barrier.scales.total, self._ceiling)):
            return False
        barrier.mu *= MU_DECAY
        self._restart()
        return True

    def _lower_ceiling(self, peak: float) -> None:
        self._ceiling = peak / MU_DECAY / 2

    def _rate(self, now: Situation) -> float:
        barrier, values, decrement = self._barrier, self._values, now.direction.decrement
        gap = barrier.mu * barrier.slacks.count
        values.append(barrier.measure_state(now.state)[1])
        is_solved = decrement < gap / 2 and now.dual_residual < gap and not now.is_indefinite
        is_level = (
            len(values) > LEVEL_STEPS and abs(values[0] - values[-1]) < LEVEL_FALL * barrier.mu
        )
        if not (is_solved or (is_level and decrement < gap) or now.idle_steps >= PERSISTENT):
            return 1.0
        self._restart()
        if is_solved and now.shift <= FIRST_SHIFT:
            return max(self._superlinear_rate(now.state), 1 / FASTEST_CONIC_DECAY)
        return 1 / MU_DECAY


def schedule_for(barrier: Barrier) -> Schedule:
    return PatientSchedule(barrier) if barrier.has_curved_walls else EagerSchedule(barrier)
