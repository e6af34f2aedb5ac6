"""Tells when a descent is slow enough for dearer means to pay."""

from lcpg_model.oracles.hessian import SMALL_SIZE

# The pace is looked at after this many steps, and again after each doubling of them.
FIRST_LOOK_IF_SMALL, FIRST_LOOK = 30, 60
# A descent is brisk if its steps promise this share of what they did halfway to here.
BRISK = 1e-3


class Pace:
    def __init__(self, size: int) -> None:
        self._look_at = FIRST_LOOK_IF_SMALL if size <= SMALL_SIZE else FIRST_LOOK
        self._decreases: list[float] = []

    def observe(self, decrease: float) -> None:
        self._decreases.append(abs(decrease))

    def is_slow(self) -> bool:
        steps = len(self._decreases)
        if steps < self._look_at:
            return False
        self._look_at = 2 * steps
        now, halfway = (max(self._decreases[end - 5 : end]) for end in (steps, steps // 2))
        return not now < BRISK * halfway
