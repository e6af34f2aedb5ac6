"""Units for the variables of a model whose Hessian is too large to factorise."""

import numpy as np

from lcpg_model.arrays import Array
from lcpg_model.oracles.model import Model, Point

# Ruiz's equilibration, on row lengths that are estimated from a few products in each round.
ROUNDS, PRODUCTS = 4, 4
# Other units are worth a slow descent's fresh start if they span this factor without their tails.
# The estimates' noise alone spans about half as much.
SPREAD, TAIL = 4.0, 0.01


def equilibrating_units(
    model: Model, point: Point, multipliers: Array, spread: float = SPREAD
) -> Array:
    """In which the Hessian's rows are about equally long. All 1 if they nearly are already."""
    products, rng = model.hessian_products(point, 1.0, multipliers), np.random.default_rng(0)
    units = np.ones(model.size)
    for _ in range(ROUNDS):
        moves = units * rng.choice([-1.0, 1.0], (PRODUCTS, model.size))
        lengths = units * np.sqrt(np.mean([(products @ move) ** 2 for move in moves], axis=0))
        if not (is_curved := np.isfinite(lengths) & (lengths > 0)).any():
            return np.ones(model.size)
        units /= np.sqrt(np.where(is_curved, lengths / np.median(lengths[is_curved]), 1.0))
    least, most = np.quantile(units, [TAIL, 1 - TAIL])
    return units if most > spread * least else np.ones(model.size)
