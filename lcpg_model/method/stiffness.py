"""How fast the Lagrangian's gradient turns near a point, which sets what its size can mean."""

from dataclasses import dataclass

import numpy as np

from lcpg_model.arrays import Array, largest
from lcpg_model.method.probes import probe
from lcpg_model.oracles.model import Model, Point, Slopes


def clear_of_edges(model: Model, x: Array) -> Array:
    """Near the edge of a domain a slope blows up, and says nothing of the objective's scale."""
    return np.minimum(x - model.lower.edge, model.upper.edge - x) > 1e-4


@dataclass
class Stiffness:
    model: Model
    point: Point
    slopes: Slopes
    multipliers: Array

    def overall(self, reach: float = 1e-2) -> float:
        """The largest change in an entry, for a move of each variable by its size or by 1."""
        return largest(self._turn(reach * np.maximum(np.abs(self.point.x), 1.0))) / abs(reach)

    def by_entry(self) -> Array:
        """The change in each entry, for a move of each variable by its own size."""
        reach = 1e-4 * np.abs(self.point.x)
        return np.maximum(self._turn(reach), self._turn(-reach)) / 1e-4

    def is_at_tie(self) -> bool:
        """Whether a linearised kink passes through the point, making its slope a choice."""
        return max(self.overall(1e-5), self.overall(-1e-5)) > 30 * self.overall()

    def is_singular(self) -> bool:
        """Then a gradient that is lost in rounding may still hide a long way down."""
        hessian = self.model.known_hessian(self.point.trace, 1.0, self.multipliers)
        if not isinstance(hessian, np.ndarray):
            return False
        bent = np.flatnonzero(hessian.diagonal() > 0)
        lengths = np.sqrt(hessian.diagonal()[bent])
        scaled = hessian[np.ix_(bent, bent)] / np.outer(lengths, lengths)
        return not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-14

    def _turn(self, reach: Array) -> Array:
        """How far each weighted entry moves on a random step within `reach`."""
        x, slopes = self.point.x, self.slopes
        direction = np.random.default_rng(0).uniform(0.5, 1, x.size)
        direction *= np.random.default_rng(1).choice([-1, 1], x.size)
        found = probe(self.model, x + direction * clear_of_edges(self.model, x) * reach)
        if found is None:
            return np.zeros(x.size)
        moved = found[1]
        # Multipliers that cancel each other can be of any size.
        norms = np.maximum(slopes.row_norms, 1e-2 * moved.row_norms + 1e-300)
        most = 10 * slopes.objective_norm / norms
        change = moved.gradient - slopes.gradient
        change += np.clip(self.multipliers, -most, most) @ (moved.jacobian - slopes.jacobian)
        return np.abs(change) * np.maximum(np.abs(x), 1.0)
