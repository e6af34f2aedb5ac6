"""The pieces that planted models are made of, in canonical coordinates of size about 1.

Each formula is written once, over `Atoms`, and serves both CVXPY and NumPy. Each piece is coercive
or boxed, and away from poles at its minima, so any sum of them attains its minimum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np


class Atoms(NamedTuple):
    abs: Callable[..., Any]
    sqrt: Callable[..., Any]
    log: Callable[..., Any]
    max: Callable[..., Any]
    min: Callable[..., Any]
    norm: Callable[..., Any]  # of its scalar arguments


CVXPY = Atoms(cp.abs, cp.sqrt, cp.log, cp.maximum, cp.minimum, lambda *z: cp.norm(cp.hstack(z)))
NUMPY = Atoms(np.abs, np.sqrt, np.log, np.maximum, np.minimum, lambda *z: reduce(np.hypot, z))

Formula = Callable[..., Any]  # of the atoms, and then of each coordinate


@dataclass(frozen=True)
class Trap:
    """A start of None leaves the choice to the solver."""

    cost: Formula
    start: Sequence[float] | None
    inside: Sequence[float]  # feasible, and strictly within the bounds unless there are rows
    minimum: Sequence[float]  # one of the local minima
    low: float = -np.inf
    high: float = np.inf
    below: Sequence[Formula] = ()  # each at most 0
    equal: Sequence[Formula] = ()  # each 0
    decoy: Sequence[float] | None = None  # feasible and stationary, but no minimum


Rng = np.random.Generator


def _size(rng: Rng) -> float:
    return round(rng.uniform(0.7, 1.5), 2)


def _one_of(rng: Rng, *choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def product_on_a_box(rng: Rng) -> Trap:
    a, t = _size(rng), _one_of(rng, 0.0, 0.1, -0.4)
    return Trap(lambda _, x, y: x * y, [t, t], [0, 0], [a, -a], -a, a, decoy=[0, 0])


def double_well(rng: Rng) -> Trap:
    a = _size(rng)
    return Trap(lambda _, x: x**4 - 2 * a * x**2, [0], [0], [a**0.5], decoy=[0])


def turned_saddle(rng: Rng) -> Trap:
    """The start lies on the saddle's stable line, which is no axis."""
    a, angle, t = _size(rng), rng.uniform(0.2, 1.4), _one_of(rng, 0.0, 0.8)
    c, s = np.cos(angle), np.sin(angle)

    def cost(_: Atoms, x: Any, y: Any) -> Any:
        return ((c * x + s * y) ** 2 - a) ** 2 / 2 + (c * y - s * x) ** 2

    return Trap(cost, [-s * t, c * t], [0, 0], [c * a**0.5, s * a**0.5], decoy=[0, 0])


def factor_from_equal_entries(rng: Rng) -> Trap:
    a, t = _size(rng), _one_of(rng, 0.0, 0.5)

    def cost(_: Atoms, x: Any, y: Any) -> Any:
        return (x * y + a) ** 2 + 0.1 * (x**2 + y**2)

    root = (a - 0.1) ** 0.5
    return Trap(cost, [t, t], [0, 0], [root, -root], decoy=[0, 0])


def triple_product(rng: Rng) -> Trap:
    """Gradient and Hessian vanish at 0, and no move of one or two entries changes the cost."""
    a = _size(rng)
    return Trap(lambda _, x, y, z: x * y * z, [0] * 3, [0] * 3, [-a] * 3, -a, a, decoy=[0] * 3)


def bound_with_zero_multiplier(rng: Rng) -> Trap:
    a = _size(rng)
    return Trap(lambda _, x: -(x**2), [0], [a / 2], [a], 0, a, decoy=[0])


def corner_with_zero_multipliers(rng: Rng) -> Trap:
    """Both edges rise from the corner, and the diagonal falls."""
    a = _size(rng)
    return Trap(
        lambda _, x, y: x**2 + y**2 - 3 * x * y, [0, 0], [a / 2] * 2, [a, a], 0, a, decoy=[0, 0]
    )


def minimum_with_zero_multipliers(rng: Rng) -> Trap:
    """The Hessian is indefinite at the minimum, but only in directions that leave the box."""
    a, t = _size(rng), _one_of(rng, 0.0, 0.5)
    return Trap(lambda _, x, y: x**2 + y**2 + 3 * x * y, [t, t], [a / 2] * 2, [0, 0], 0, a)


def inflection(rng: Rng) -> Trap:
    a, t = _size(rng), _one_of(rng, 0.0, 1.0)
    return Trap(lambda _, x: 0.75 * x**4 + a * x * x**2, [t], [0], [-a], decoy=[0])


def flat_minimum(rng: Rng) -> Trap:
    return Trap(lambda _, x: x**4, [_one_of(rng, 0.0, 1.0)], [0], [0])


def top_of_a_circle(rng: Rng) -> Trap:
    """The negative curvature is the equality's alone."""
    a = _size(rng)
    start = _one_of(rng, [0, a], [0, 2 * a], [0, 0])
    circle = [lambda _, x, y: x**2 + y**2 - a**2]
    return Trap(lambda _, x, y: y, start, [0, a], [0, -a], equal=circle, decoy=[0, a])


def behind_a_disc(rng: Rng) -> Trap:
    """The way to the nearest point outside a disc leads round it."""
    a = _size(rng)

    def cost(_: Atoms, x: Any, y: Any) -> Any:
        return x**2 + (y + a / 2) ** 2

    outside = [lambda _, x, y: a**2 - x**2 - y**2]
    return Trap(cost, [0, 2 * a], [0, 2 * a], [0, -a], below=outside, decoy=[0, a])


def concave_abs(rng: Rng) -> Trap:
    a = _size(rng)
    return Trap(lambda f, x: x**2 - a * f.abs(x), [0], [0], [a / 2], decoy=[0])


def abs_tied_at_a_bound(rng: Rng) -> Trap:
    """One of the tied pieces leads out of the box."""
    a = _size(rng) * _one_of(rng, 1, -1)
    return Trap(lambda f, x: -f.abs(x), [0], [a / 2], [a], min(a, 0), max(a, 0), decoy=[0])


def concave_max(rng: Rng) -> Trap:
    a = _size(rng)

    def cost(f: Atoms, x: Any, y: Any) -> Any:
        return x**2 + y**2 - 2 * a * f.max(x, y)

    return Trap(cost, [0, 0], [0, 0], [a, 0], decoy=[a / 2] * 2)


def min_with_a_flat_piece(rng: Rng) -> Trap:
    a = _size(rng) * _one_of(rng, 1, -1)
    return Trap(lambda f, x: x**2 + f.min(a * x, 0), [0], [0], [-a / 2], decoy=[0])


def farthest_corner(rng: Rng) -> Trap:
    a = _size(rng)
    return Trap(lambda f, x, y: -f.norm(x, y), [0, 0], [a / 2] * 2, [a, a], 0, a, decoy=[a, 0])


def double_cone(rng: Rng) -> Trap:
    a = _size(rng)

    def cost(_: Atoms, x: Any, y: Any) -> Any:
        return x**2 + (y - a) ** 2

    cone = [lambda f, x, y: f.abs(y) - f.abs(x)]
    return Trap(cost, [0, 0], [1, 0], [a / 2] * 2, below=cone, decoy=[0, 0])


def convex_kink(rng: Rng) -> Trap:
    """The minimum is on the kink, where the smooth part curves down."""
    a, t = _size(rng), _one_of(rng, 0.0, 0.2)
    return Trap(lambda f, x: a * f.abs(x) - x**2 + x**4, [t], [0], [0])


def cusp(rng: Rng) -> Trap:
    a, t = _size(rng) / 3, _one_of(rng, 0.0, 0.3, -1.0)
    return Trap(lambda f, x: (x - a) ** 2 + f.sqrt(f.abs(x)), [t], [0], [0])


def root_at_a_bound(rng: Rng) -> Trap:
    a = _size(rng) / 3
    return Trap(lambda f, x: (x - a) ** 2 + f.sqrt(x), _one_of(rng, None, [1]), [1], [0], 0)


def idle_pair(rng: Rng) -> Trap:
    """Complementarity, from where both are 0. Only one of them gains by rising."""
    a, b = _size(rng), _one_of(rng, 0.0, 0.5)

    def cost(_: Atoms, x: Any, y: Any) -> Any:
        return (x + b) ** 2 + (y - a) ** 2

    pair = [lambda _, x, y: x * y]
    below, equal = _one_of(rng, (pair, []), ([], pair))
    return Trap(cost, [0, 0], [0, 0], [0, a], 0, below=below, equal=equal, decoy=[0, 0])


def tied_pair(rng: Rng) -> Trap:
    """Complementarity, where both gain alike."""
    a, t = _size(rng), _one_of(rng, 0.0, 0.5)

    def cost(_: Atoms, x: Any, y: Any) -> Any:
        return (x - a) ** 2 + (y - a) ** 2

    return Trap(cost, [t, t], [0, 0], [a, 0], 0, equal=[lambda _, x, y: x * y], decoy=[0, 0])


def _off_the_pole(rng: Rng) -> list[float] | None:
    return _one_of(rng, None, None, [1e-3], [0.3], [5.0])


def divisor(rng: Rng) -> Trap:
    a = _size(rng)
    return Trap(lambda _, x: a / x + x, _off_the_pole(rng), [1], [a**0.5], 0)


def free_divisor(rng: Rng) -> Trap:
    """Either side of the pole holds a minimum."""
    a = _size(rng)
    start = _one_of(rng, None, [-0.3], [2.0])
    return Trap(lambda _, x: a / x**2 + x**2, start, [1], [a**0.25])


def logarithm(rng: Rng) -> Trap:
    a = _size(rng)
    return Trap(lambda f, x: x - a * f.log(x), _off_the_pole(rng), [1], [a])


def entropy(rng: Rng) -> Trap:
    a = _size(rng)
    return Trap(lambda f, x: x * f.log(x) - a * x, _off_the_pole(rng), [1], [np.exp(a - 1)], 0)


def likelihood(rng: Rng) -> Trap:
    """The mean and variance of two samples. The square keeps it coercive at a useful rate."""
    a = _size(rng)

    def cost(f: Atoms, m: Any, v: Any) -> Any:
        return f.log(v) + (m**2 + a) / v + 0.1 * (v - a) ** 2

    return Trap(cost, _one_of(rng, None, [1, 0.2], [0, 3]), [0, 1], [0, a])


def divisor_in_a_row(rng: Rng) -> Trap:
    a = _size(rng)
    start, above = _one_of(rng, None, [0.1, 0.1], [3, 3]), [lambda _, x, y: a / x - y]
    return Trap(lambda _, x, y: x + y, start, [2, 2], [a**0.5] * 2, 0, below=above)


SADDLES = (
    product_on_a_box,
    double_well,
    turned_saddle,
    factor_from_equal_entries,
    triple_product,
    bound_with_zero_multiplier,
    corner_with_zero_multipliers,
    minimum_with_zero_multipliers,
    inflection,
    flat_minimum,
    top_of_a_circle,
    behind_a_disc,
)
KINKS = (
    concave_abs,
    abs_tied_at_a_bound,
    concave_max,
    min_with_a_flat_piece,
    farthest_corner,
    double_cone,
    convex_kink,
    idle_pair,
    tied_pair,
)
CUSPS = (cusp, root_at_a_bound)
POLES = (divisor, free_divisor, logarithm, entropy, likelihood, divisor_in_a_row)
TRAPS = SADDLES + KINKS + CUSPS + POLES
