"""Tells when a descent has run off to infinity or into a pole."""

import numpy as np

from lcpg_model.arrays import largest
from lcpg_model.oracles.model import Model, Point, Slopes

# Growth beyond the start's own scale that is taken for unboundedness.
FAR = 1e13


class RunOff:
    """It measures in the user's units, and so outlasts a change of the model's."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._first_size = self._first_slope = self.first_objective = 0.0
        self._halfway_objective, self._is_far = 0.0, False

    def __call__(self, point: Point, slopes: Slopes) -> bool:
        model = self._model
        is_open = np.isinf(np.where(point.x > 0, model.box[1], model.box[0]))
        size = max(1.0, largest(model.in_user_units(point.x)[is_open]))
        slope = slopes.objective_norm
        if model.units is not None:
            slope = float(np.linalg.norm(slopes.gradient / model.units))
        if not self._first_slope:
            self._first_size, self._first_slope, self.first_objective = size, slope, point.objective
        if size <= FAR**0.5 * self._first_size:
            self._halfway_objective = point.objective
        self._is_far = size > FAR * self._first_size
        usual = max(abs(self.first_objective), self._first_slope * self._first_size, 1.0)
        fall = (self.first_objective - point.objective) / usual
        steepening = slope / max(self._first_slope, 1.0)
        at_pole = steepening > FAR**3 or (steepening > FAR and fall > 1e9)
        return self._is_far or fall > FAR**2 or at_pole

    def has_levelled_off(self, point: Point) -> bool:
        """Whether the outer half of the way, in orders of magnitude, gained next to nothing."""
        late, whole = (f - point.objective for f in (self._halfway_objective, self.first_objective))
        return self._is_far and 0 <= late < 1e-2 * whole
