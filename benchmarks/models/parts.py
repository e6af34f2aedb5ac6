"""What the models are built from."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

Array = np.ndarray
Posed = tuple[cp.Problem, float]  # with the value to match or beat, at the default size
Builder = Callable[..., Posed]


def by_name(*builders: Builder) -> dict[str, Builder]:
    return {build.__name__: build for build in builders}


def var(start: ArrayLike, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> cp.Variable:
    """A bounded variable shaped like its start."""
    start = np.asarray(start, dtype=float)
    lower, upper = (np.broadcast_to(b, start.shape).astype(float) for b in (low, high))
    free = np.isinf(lower).all() and np.isinf(upper).all()
    x = cp.Variable(start.shape, bounds=None if free else [lower, upper])
    x.value = np.clip(start, lower, upper)
    return x


def trapezoid(
    step: float | cp.Expression, *pairs: tuple[cp.Expression, cp.Expression]
) -> list[cp.Constraint]:
    """The trapezoidal rule's equations for each (state, rate)."""
    return [x[1:] - x[:-1] == step / 2 * (rate[1:] + rate[:-1]) for x, rate in pairs]


def ends(*triples: tuple[cp.Expression, float | None, float | None]) -> list[cp.Constraint]:
    """Fixes each (state, first, last), where None leaves that end free."""
    return [x[k] == v for x, *values in triples for k, v in zip((0, -1), values) if v is not None]


def integral(step: float, f: cp.Expression) -> cp.Expression:
    """The trapezoidal rule's sum."""
    return step / 2 * cp.sum(f[1:] + f[:-1])
