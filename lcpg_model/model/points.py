"""A model's values and first derivatives at one point."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lcpg_model.autodiff.tape import Trace
from lcpg_model.linalg.arrays import Array, Matrix, combine_rows, dense, row_norms
from lcpg_model.model.prox_terms import ProxTerms
from lcpg_model.model.scales import Sizes


@dataclass(slots=True)
class Evaluation:
    x: Array
    base: float  # the objective without the terms that are rows
    objective: float  # without its constant
    rows: Array
    cone_violation: float
    trace: Trace
    sizes: Sizes | None = None  # once they are known

    @property
    def is_defined(self) -> bool:
        return math.isfinite(self.objective + np.add.reduce(self.rows))


@dataclass
class Linearization:
    gradient: Array
    jacobian: Matrix
    absolute_jacobian: Matrix
    magnitudes: Array  # of the objective's and each row's terms, which set their rounding errors
    term_rows: Array
    prox: ProxTerms
    l1: Array | None = None
    row_l1: Matrix | None = None
    # For Newton steps: the Jacobian's entries on its fixed pattern, and what the Hessian needs.
    entries: Any = None
    expansion: Any = None

    @cached_property
    def row_norms(self) -> Array:
        norms = row_norms(self.jacobian)
        if self.row_l1 is not None:
            norms = np.maximum(norms, row_norms(self.row_l1))
        for weights in self.prox.weights.values():
            own = row_norms(weights)[1:]
            norms[: own.size] = np.maximum(norms[: own.size], own)
        return norms

    @cached_property
    def objective_norm(self) -> float:
        """The size of the objective's slope, its nonsmooth terms included."""
        parts = [self.gradient, self.row_norms[self.term_rows]]
        parts += [] if self.l1 is None else [self.l1]
        parts += [dense(weights[:1])[0] for weights in self.prox.weights.values()]
        return math.sqrt(sum(part.dot(part) for part in parts))

    def objective_change(self, lengths: Array) -> float:
        """To first order, at most, if each variable moves by its length."""
        change = (np.abs(self.gradient) + (0.0 if self.l1 is None else self.l1)) @ lengths
        if self.term_rows.any():
            change += (self.absolute_jacobian @ lengths)[self.term_rows].sum()
        return float(change + self.prox.objective_size())

    @property
    def is_defined(self) -> bool:
        return math.isfinite(np.add.reduce(self.magnitudes) + np.add.reduce(self.gradient))

    def l1_weights(self, multipliers: Array) -> Array | None:
        """The Lagrangian's weights on |x|."""
        if self.row_l1 is None:
            return self.l1
        return combine_rows(multipliers, self.row_l1) + (0.0 if self.l1 is None else self.l1)

    def change_since(
        self, earlier: "Linearization", weight: float, multipliers: Array, adjoints: Any = None
    ) -> Array:
        """In the gradient of `weight * objective + multipliers @ rows`."""
        change = weight * (self.gradient - earlier.gradient)
        change += combine_rows(multipliers, self.jacobian)
        change -= combine_rows(multipliers, earlier.jacobian)
        weights = np.append(weight, multipliers)
        return change + self.prox.gradient_change(earlier.prox, weights, adjoints or {})
