"""What KKT residuals are measured against where their own terms vanish."""

import numpy as np

from lcpg_model.arrays import largest
from lcpg_model.method.certificate import Residuals
from lcpg_model.method.stiffness import Stiffness, clear_of_edges
from lcpg_model.oracles.model import Model, Point, Slopes

# A tiny objective is taken to be heading for 0 after falling this much, or after this many steps.
VANISHED, FURTHER_STEPS = 1e-6, 20


class ObjectiveScale:
    """`unit` is local, so that neither the objective's units nor a steep start changes the test."""

    def __init__(self, model: Model, tol: float) -> None:
        self._model, self._tol = model, tol
        self._last: tuple[Point, Slopes] | None = None
        self._greatest = self._bend = self.unit = 0.0
        self.passed: list[float] = []  # the objective's size at each point that passed
        self._is_relative, self._further_steps = False, FURTHER_STEPS

    def measure(self, point: Point, slopes: Slopes) -> None:
        size, clear = max(1.0, largest(point.x)), clear_of_edges(self._model, point.x)
        if self._last and (distance := largest(point.x - self._last[0].x)):
            self._bend = largest((slopes.gradient - self._last[1].gradient)[clear]) / distance
        slope = slopes.objective_norm if clear.all() else largest(slopes.gradient[clear])
        scale = max(slope, self._bend * size) * size
        if not self._last and scale < 1e-3:  # the start may be too flat to show the scale
            stiffness = Stiffness(self._model, point, slopes, np.zeros(point.rows.size))
            scale = max(scale, stiffness.overall())
        self._last, self._greatest = (point, slopes), min(max(self._greatest, scale), 1.0)
        # The floor ends a descent whose slope and curvature fade together, as on x**4.
        self.unit = min(max(scale, 1e-6 * self._greatest), 1.0) or 1.0

    def level_off(self, fall: float) -> None:
        """Far out on a curve like 1 / x, nothing local is left, and the whole fall is the scale."""
        self.unit, self._further_steps = max(self.unit, min(fall, 1.0)), 0

    def has_settled(self, point: Point, found: Residuals) -> bool:
        """A tiny objective passes a test against `unit` long before its own digits are right.

        It may as well be on its way to 0, where they never are. Only further steps can tell.
        """
        size, further = abs(point.objective), len(self.passed)
        own = max(min(self.unit, 100 * size), 1e-300)
        self._is_relative = max(found.stationarity(own), found.complementarity(own)) <= self._tol
        self.passed.append(size)
        has_vanished = further > 0 and size <= VANISHED * self.passed[0]
        return self._is_relative or has_vanished or further >= self._further_steps

    def resolution(self, point: Point, slopes: Slopes) -> float:
        """By how much another point's objective must be lower for the point to count as better."""
        size, tol = abs(point.objective), self._tol
        error = tol * size if self._is_relative else min(tol * max(size, self.unit), size)
        return 10 * error + 1e-13 * float(slopes.magnitudes[0])
