"""Units for the variables of a model whose Hessian is too large to factorise."""

import numpy as np

from lcpg_model.linalg.arrays import Array
from lcpg_model.model.model import Model, Point

# Ruiz's equilibration, on row lengths that are estimated from products. With fewer products, the
# estimates' noise spoils the conditioning of variables that were alike.
ROUNDS, PRODUCTS = 4, 16
# A round is the last if its corrections span less than this factor.
SETTLED = 10.0
# Other units are worth a slow descent's fresh start if they span this factor without their tails.
SPREAD, TAIL = 3.0, 0.01


def equilibrating_units(
    model: Model, point: Point, multipliers: Array, spread: float = SPREAD
) -> Array:
    """In which the Hessian's rows are about equally long. All 1 if they nearly are already."""
    products, rng = model.hessian_products(point, 1.0, multipliers), np.random.default_rng(0)
    units = np.ones(model.size)
    for _ in range(ROUNDS):
        moves = (units * rng.choice([-1.0, 1.0], model.size) for _ in range(PRODUCTS))
        lengths = units * np.sqrt(sum((products @ move) ** 2 for move in moves))
        if not (is_curved := np.isfinite(lengths) & (lengths > 0)).any():
            return np.ones(model.size)
        corrections = np.sqrt(np.where(is_curved, lengths / np.median(lengths[is_curved]), 1.0))
        units /= corrections
        if _spread(corrections) < SETTLED:
            break
    return units if _spread(units) > spread else np.ones(model.size)


def _spread(factors: Array) -> float:
    least, most = np.quantile(factors, [TAIL, 1 - TAIL])
    return float(most / least)
