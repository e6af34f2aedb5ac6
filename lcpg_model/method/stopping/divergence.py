"""Tells when the iterates run off to infinity or into a pole, or the multipliers do."""

import numpy as np

from lcpg_model.linalg.arrays import largest
from lcpg_model.model.model import Linearization, Model, Point

# Growth beyond the start's own scale that is taken for unboundedness.
FAR = 1e13
# At a pole the objective falls by this many times its usual size, or its slope has no bound at all.
POLE_FALL = 1e9
# The objective has levelled off, or settled, within this share of its fall or its size.
LEVEL = 1e-2
# Over this many settled steps, the multipliers must rise without a pause and then by this factor.
RISING_STEPS, RISE = 5, 30


class Divergence:
    """Of the iterates. It outlasts a change of step."""

    def __init__(self) -> None:
        self._first_size = self._first_slope = self._first_objective = 0.0
        self._halfway_objective = 0.0

    def __call__(self, model: Model, point: Point, slopes: Linearization) -> bool:
        is_open = np.isinf(np.where(point.x > 0, model.box[1], model.box[0]))
        size, slope = max(1.0, largest(point.x[is_open])), slopes.objective_norm
        if not self._first_slope:
            self._first_size, self._first_slope, self._first_objective = (
                size,
                slope,
                point.objective,
            )
        if size <= FAR**0.5 * self._first_size:
            self._halfway_objective = point.objective
        fall = self._first_objective - point.objective
        if size > FAR * self._first_size:
            # As on 1 / x, the outer half of the way, in orders of magnitude, may gain nothing.
            return not 0 <= self._halfway_objective - point.objective < LEVEL * fall
        usual = max(abs(self._first_objective), self._first_slope * self._first_size, 1.0)
        steepening = slope / max(self._first_slope, 1.0)
        at_pole = steepening > FAR**3 or (steepening > FAR and fall > POLE_FALL * usual)
        return fall > FAR**2 * usual or at_pole


def multipliers_diverge(trail: list[tuple[float, float]], size: float) -> bool:
    """Multipliers that still grow once the objective has settled mean that MFCQ fails.

    `trail` has each feasible iterate's objective and largest multiplier.
    """
    if len(trail) < RISING_STEPS or not trail[-1][1] > trail[-RISING_STEPS][1] / 2 > 0:
        return False
    objective, last = trail[-1]
    settled = [norm for value, norm in trail if abs(value - objective) <= LEVEL * size and norm]
    if len(settled) < RISING_STEPS or not (np.diff(settled[:RISING_STEPS]) > 0).all():
        return False
    return last > RISE * settled[0] and last > RISE**0.5 * settled[RISING_STEPS // 2]
