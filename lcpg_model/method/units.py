"""Changes the variables' units when a descent shows that the model's own do not suit it."""

from typing import NoReturn

import numpy as np

from lcpg_model.arrays import Array
from lcpg_model.method.journal import Ending
from lcpg_model.method.probes import Probes

# Units are changed only if that moves some by this factor against others, or all against 1.
SPREAD = 300.0
MOST_CHANGES = 8
# Retries end in doubt again and again, and only the first few are worth the probes.
MOST_ENDINGS = 3
# The share of the objective that a faint slope must be seen to gain.
FAR_FALL = 1e-3
_IN_DOUBT = (Ending.STALLED, Ending.NOT_FEASIBLE)


class Rescaled(Exception):
    """The model is in new units, and the run must go on from `x`, which is given in them."""

    def __init__(self, x: Array) -> None:
        self.x = x


class Units:
    def __init__(self) -> None:
        self._changes = self._endings = 0

    def review(self, probes: Probes, ending: Ending | None) -> None:
        """Raises `Rescaled` if other units are far better. `ending` is None in mid-descent."""
        model, sizes = probes.model, np.maximum(np.abs(probes.point.x), 1.0)
        if ending is Ending.CONVERGED:
            # A unit that has become too short would let its variable off the certificate.
            factors = None if model.units is None else probes.units()
            is_worthwhile = factors is not None and bool((factors > SPREAD * sizes).any())
        elif ending is None or (ending in _IN_DOUBT and self._endings < MOST_ENDINGS):
            self._endings += ending is not None
            factors = probes.units() if self._changes <= MOST_CHANGES else None
            is_worthwhile = factors is not None and _is_far_from_one(factors)
        else:
            return
        if factors is not None and is_worthwhile:
            self._change(probes, factors)

    def check_untouched(self, probes: Probes, slopes: list[tuple[int, float]], unit: float) -> None:
        """A variable whose natural size is huge has a slope faint enough to pass for none."""
        factors = np.ones(probes.point.x.size)
        fall = FAR_FALL * (probes.slopes.magnitudes[0] or unit)
        for entry, slope in slopes:
            move = fall / abs(slope)
            if move > SPREAD * FAR_FALL and probes.falls_far_off(entry, slope, fall):
                factors[entry] = move / FAR_FALL
        if (factors > 1).any() and self._changes < MOST_CHANGES:
            self._change(probes, factors)

    def _change(self, probes: Probes, factors: Array) -> NoReturn:
        model = probes.model
        self._changes += 1
        x = model.in_user_units(probes.point.x)
        # Powers of two leave the point, and so its feasibility, exactly as it was.
        units = model.in_user_units(np.exp2(np.round(np.log2(factors))))
        # Units that never settle must not have a say in the certificate.
        model.rescale(units if self._changes <= MOST_CHANGES else None)
        raise Rescaled(model.in_own_units(x))


def _is_far_from_one(factors: Array) -> bool:
    least, most = factors.min(), factors.max()
    return bool(most > SPREAD * least or least > SPREAD or most < 1 / SPREAD)
