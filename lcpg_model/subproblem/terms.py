"""The convex terms that a subproblem keeps exact, beyond weighted l1."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lcpg_model.arrays import Array, Matrix


@dataclass(frozen=True)
class Argument:
    """`value + jacobian @ step`, plus `weights @ change` for each inner term."""

    value: Array
    jacobian: Matrix
    inner: tuple[tuple["Term", Matrix], ...] = ()
    # Where this is not 0, the term is convex only while the argument keeps this sign, and so reads
    # the positive part of their product.
    sign: int = 0

    def at(self, step: Array) -> Array:
        moved = self.value + self.jacobian @ step
        for term, weights in self.inner:
            moved = moved + weights @ term.change(step)
        return np.maximum(self.sign * moved, 0) if self.sign else moved


@dataclass(eq=False)
class Term:
    """A vector of convex functions. `number` is the same at every iterate."""

    args: list[Argument]
    value: Array  # at the centre
    function: Callable[[list[Array]], Array]
    # "abs" or "pos" of each entry, "max" or "norm" of each run of entries, or else "".
    kind: str = ""
    expression: Callable[..., Any] | None = None  # `function`, of flat CVXPY arguments
    number: int = -1
    _last: tuple[Array, Array] | None = field(default=None, repr=False)

    @property
    def needs_cvxpy(self) -> bool:
        return not self.kind or any(term.needs_cvxpy for arg in self.args for term, _ in arg.inner)

    def change(self, step: Array) -> Array:
        if self._last is None or not np.array_equal(self._last[0], step):
            self.note(step, self.function([arg.at(step) for arg in self.args]))
        assert self._last is not None
        return self._last[1]

    def note(self, step: Array, value: Array) -> None:
        """The last value is remembered, since it may have cost a decomposition."""
        self._last = step.copy(), value - self.value


@dataclass(frozen=True)
class Kept:
    """`weights @ term.change(step)` is added to the objective, which is row 0, and to the rows.

    Where the entries are 2-norms of disjoint groups of variables, `groups` lists each one's.
    """

    weights: Matrix  # sparse and nonnegative
    term: Term
    groups: Array | None = None

    def __call__(self, step: Array) -> Array:
        return self.weights @ self.term.change(step)
