"""Changes the variables' units when a descent shows that the model's own do not suit it."""

import numpy as np

from lcpg_model.arrays import Array
from lcpg_model.method.probes import Probes

# Units are changed only if that moves some by this factor against others, or all against 1.
WORTHWHILE_SPREAD, WORTHWHILE_SHIFT = 300.0, 1e3
MOST_CHANGES, MOST_IDLE_REVIEWS = 8, 3


class Rescaled(Exception):
    """The model is in new units, and the run must go on from `x`, which is given in them."""

    def __init__(self, x: Array) -> None:
        self.x = x


class Units:
    def __init__(self) -> None:
        self._changes = self._idle = 0

    def review(self, probes: Probes, is_final: bool) -> None:
        """Raises `Rescaled` if other units are far better.

        `is_final` marks the end of a descent, where a run with many retries would ask too often.
        """
        model = probes.model
        is_spent = is_final and self._idle >= MOST_IDLE_REVIEWS and model.units is None
        if is_spent or self._changes > MOST_CHANGES:
            return
        factors = probes.units()
        if factors is None or not _is_worthwhile(factors):
            self._idle += is_final
            return
        self._changes += 1
        x = model.in_user_units(probes.point.x)
        # Powers of two leave the point, and so its feasibility, exactly as it was.
        units = model.in_user_units(np.exp2(np.round(np.log2(factors))))
        # Units that never settle must not have a say in the certificate.
        model.rescale(units if self._changes <= MOST_CHANGES else None)
        raise Rescaled(model.in_own_units(x))


def _is_worthwhile(factors: Array) -> bool:
    least, most = factors.min(), factors.max()
    is_shifted = least > WORTHWHILE_SHIFT or most < 1 / WORTHWHILE_SHIFT
    return bool(most > WORTHWHILE_SPREAD * least or is_shifted)
