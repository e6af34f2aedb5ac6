"""Tells when a start is so near the end of an earlier one that it would only find it again."""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.model.model import Model

# Near: within this share of each variable's length, and of the distance from the descent's start.
NEAR = 2e-2


class KnownMinima:
    """`minima` are points in the user's terms, each with its objective."""

    def __init__(self, model: Model, minima: list[tuple[Array, float]]) -> None:
        self._points = np.array([model.from_written(x) for x, _ in minima])
        self._objectives = np.array([objective for _, objective in minima])
        self._reach: Array | None = None

    def draws_in(self, x: Array, lengths: Array, least: float) -> bool:
        """`least` is the best objective of the run so far."""
        if not self._objectives.size:
            return False
        offsets = np.abs(self._points - x)
        if self._reach is None:
            self._reach = NEAR * offsets.max(axis=1, keepdims=True, initial=0.0)
        is_near = (offsets <= np.minimum(NEAR * lengths, self._reach)).all(axis=1)
        return bool((is_near & (self._objectives <= least)).any())
