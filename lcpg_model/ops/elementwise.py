"""Functions applied entry by entry. Each derivative takes the value first, then the arguments."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from lcpg_model.graph.op import (
    CONCAVE,
    CONVEX,
    FALLS,
    NEITHER,
    RISES,
    WITH_SIZE,
    Elementwise,
    OpName,
)
from lcpg_model.linalg.arrays import Array

# Derivatives that are infinite at the edge of a closed domain are taken this far inside it.
EDGE = 1e-30
# On the edge itself they are taken here, so that a subproblem can weigh them against the others.
EDGE_OFFSET = 1e-12
# Below this, four terms of a series are more accurate than a closed form that cancels.
SERIES = 0.1


def _unary(
    name: OpName,
    value: Callable[[Array], Array],
    slope: Callable[[Array, Array], Array],
    second: Callable[[Array, Array], Any] | None,
    **facts: Any,
) -> Elementwise:
    """`second` is None for a function that is piecewise linear."""
    seconds = {(0, 0): second} if second else {}
    return Elementwise(
        name=name, value=value, partials=lambda y, x: (slope(y, x),), seconds=seconds, **facts
    )


def as_fractions(*numbers: float) -> list[Fraction] | None:
    """The numbers, if CVXPY's second-order cones are exact for them. Those solve more reliably."""
    fractions = [Fraction(number).limit_denominator(1024) for number in numbers]
    exact = all(math.isclose(a, b, rel_tol=1e-14) for a, b in zip(fractions, numbers))
    common = math.lcm(*(fraction.denominator for fraction in fractions))
    return fractions if exact and common * (1 + max(map(abs, fractions))) <= 1024 else None


def _inside(x: Array) -> Array:
    return np.where(x > 0, np.maximum(x, EDGE), EDGE_OFFSET)


def _flat_at_overflow(y: Array, x: Array) -> Array:
    """The slope of exp. Whatever is still finite where that overflows no longer depends on it."""
    return y if math.isfinite(y.sum()) else np.where(y == np.inf, 0.0, y)


def _log_exprel_slope(y: Array, x: Array) -> Array:
    series = 1 / 2 + x * np.polyval([-1 / 1209600, 1 / 30240, -1 / 720, 1 / 12], x * x)
    return np.where(np.abs(x) < SERIES, series, -1 / np.expm1(-x) - 1 / x)


def _log_exprel_second(y: Array, x: Array) -> Array:
    series = np.polyval([-1 / 172800, 1 / 6048, -1 / 240, 1 / 12], x * x)
    return np.where(np.abs(x) < SERIES, series, 1 / (x * x) - 0.25 / np.sinh(x / 2) ** 2)


ABS = _unary(
    OpName.ABS,
    np.abs,
    # An extreme subgradient at 0: the zero one would make the kink look stationary.
    lambda y, x: np.where(x < 0, -1.0, 1.0),
    None,
    curvature=CONVEX,
    monotone=(WITH_SIZE,),
    kinked=True,
    nonneg=True,
    expression=cp.abs,
)
HINGE = _unary(
    OpName.POS,
    lambda x: np.maximum(x, 0.0),
    lambda y, x: (x >= 0).astype(float),
    None,
    curvature=CONVEX,
    monotone=(RISES,),
    kinked=True,
    nonneg=True,
    expression=cp.pos,
)
SQUARE = _unary(
    OpName.SQUARE,
    np.square,
    lambda y, x: 2 * x,
    lambda y, x: 2.0,
    curvature=CONVEX,
    monotone=(WITH_SIZE,),
    nonneg=True,
    quadratic=True,
    curvature_bounds=(2.0, 2.0),
    expression=cp.square,
)
EXP = _unary(
    OpName.EXP,
    np.exp,
    _flat_at_overflow,
    _flat_at_overflow,
    curvature=CONVEX,
    monotone=(RISES,),
    nonneg=True,
    expression=cp.exp,
)
LOG = _unary(
    OpName.LOG,
    np.log,
    lambda y, x: 1 / x,
    lambda y, x: -1 / (x * x),
    curvature=CONCAVE,
    monotone=(RISES,),
    expression=cp.log,
)
LOG1P = _unary(
    OpName.LOG1P,
    np.log1p,
    lambda y, x: 1 / (1 + x),
    lambda y, x: -1 / (1 + x) ** 2,
    curvature=CONCAVE,
    monotone=(RISES,),
    keeps_sign=True,
    expression=cp.log1p,
)
LOGISTIC = _unary(
    OpName.LOGISTIC,
    # Three times faster than np.logaddexp, and as accurate.
    lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
    lambda y, x: np.exp(x - y),  # several times quicker than SciPy's expit
    lambda y, x: np.exp(x - 2 * y),
    curvature=CONVEX,
    monotone=(RISES,),
    nonneg=True,
    curvature_bounds=(0.0, 0.25),
    expression=cp.logistic,
)
LOG_EXPREL = _unary(  # log((exp(x) - 1) / x), which is smooth through 0
    OpName.LOG_EXPREL,
    lambda x: np.maximum(x, 0.0) + np.log(special.exprel(-np.abs(x))),
    _log_exprel_slope,
    _log_exprel_second,
    curvature=CONVEX,
    monotone=(RISES,),
    curvature_bounds=(0.0, 1 / 12),
)
ENTR = _unary(
    OpName.ENTR,
    special.entr,
    lambda y, x: -np.log(_inside(x)) - 1,
    lambda y, x: -1 / _inside(x),
    curvature=CONCAVE,
    expression=cp.entr,
)
XEXP = _unary(
    OpName.XEXP,
    lambda x: x * np.exp(x),
    lambda y, x: np.exp(x) + y,
    lambda y, x: 2 * np.exp(x) + y,
    keeps_sign=True,
)
CONVEX_XEXP = replace(  # where the argument is nonnegative
    XEXP,
    constants="half line",
    curvature=CONVEX,
    monotone=(RISES,),
    nonneg=True,
    expression=lambda x: cp.xexp(cp.pos(x)),
)
SIN = _unary(
    OpName.SIN, np.sin, lambda y, x: np.cos(x), lambda y, x: -y, curvature_bounds=(-1.0, 1.0)
)
COS = _unary(
    OpName.COS, np.cos, lambda y, x: -np.sin(x), lambda y, x: -y, curvature_bounds=(-1.0, 1.0)
)
TAN = _unary(
    OpName.TAN,
    lambda x: np.where(np.abs(x) < np.pi / 2, np.tan(x), np.nan),
    lambda y, x: 1 + y * y,
    lambda y, x: 2 * y * (1 + y * y),
)
_ODD: dict[str, Any] = {"monotone": (RISES,), "keeps_sign": True}
SINH = _unary(OpName.SINH, np.sinh, lambda y, x: np.cosh(x), lambda y, x: y, **_ODD)
TANH = _unary(
    OpName.TANH,
    np.tanh,
    lambda y, x: 1 - y * y,
    lambda y, x: 2 * y * (y * y - 1),
    curvature_bounds=(-0.77, 0.77),
    **_ODD,
)
ASINH = _unary(
    OpName.ASINH,
    np.arcsinh,
    lambda y, x: 1 / np.hypot(1, x),
    lambda y, x: -x / np.hypot(1, x) ** 3,
    curvature_bounds=(-0.385, 0.385),
    **_ODD,
)
ATANH = _unary(
    OpName.ATANH,
    np.arctanh,
    lambda y, x: 1 / (1 - x * x),
    lambda y, x: 2 * x / (1 - x * x) ** 2,
    **_ODD,
)
ATAN = _unary(
    OpName.ATAN,
    np.arctan,
    lambda y, x: 1 / (1 + x * x),
    lambda y, x: -2 * x / (1 + x * x) ** 2,
    curvature_bounds=(-0.65, 0.65),
    **_ODD,
)
ATAN2 = Elementwise(
    name=OpName.ATAN2,
    # Adding 0 turns -0.0 into 0.0, so that the angle does not depend on how a zero was computed.
    value=lambda y, x: np.arctan2(y + 0.0, x + 0.0),
    partials=lambda angle, y, x: (np.cos(angle) / np.hypot(x, y), -np.sin(angle) / np.hypot(x, y)),
    seconds={
        (0, 0): lambda angle, y, x: -np.sin(2 * angle) / (x * x + y * y),
        (0, 1): lambda angle, y, x: -np.cos(2 * angle) / (x * x + y * y),
        (1, 1): lambda angle, y, x: np.sin(2 * angle) / (x * x + y * y),
    },
)
ASIN = _unary(
    OpName.ASIN,
    np.arcsin,
    lambda y, x: _inside(1 - x * x) ** -0.5,
    lambda y, x: x * _inside(1 - x * x) ** -1.5,
    **_ODD,
)
ACOS = _unary(
    OpName.ACOS,
    np.arccos,
    lambda y, x: -(_inside(1 - x * x) ** -0.5),
    lambda y, x: -x * _inside(1 - x * x) ** -1.5,
    monotone=(FALLS,),
    nonneg=True,
)
NORMCDF = _unary(
    OpName.NORMCDF,
    special.ndtr,
    lambda y, x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
    lambda y, x: -x * np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
    monotone=(RISES,),
    nonneg=True,
    curvature_bounds=(-0.242, 0.242),
)
PRODUCT = Elementwise(
    name=OpName.PRODUCT,
    value=np.multiply,
    partials=lambda y, a, b: (b, a),
    seconds={(0, 1): lambda y, a, b: 1.0},
    keeps_sign=True,
    quadratic=True,
)
QUOTIENT = Elementwise(
    name=OpName.QUOTIENT,
    value=np.divide,
    partials=lambda y, a, b: (1 / b, -y / b),
    seconds={(0, 1): lambda y, a, b: -1 / (b * b), (1, 1): lambda y, a, b: 2 * y / (b * b)},
    keeps_sign=True,
    has_pole=True,
)
REL_ENTR = Elementwise(
    name=OpName.REL_ENTR,
    value=special.rel_entr,
    partials=lambda y, a, b: (np.log(_inside(a) / _inside(b)) + 1, -_inside(a) / _inside(b)),
    seconds={
        (0, 0): lambda y, a, b: 1 / _inside(a),
        (0, 1): lambda y, a, b: -1 / _inside(b),
        (1, 1): lambda y, a, b: _inside(a) / _inside(b) ** 2,
    },
    curvature=CONVEX,
    monotone=(NEITHER, FALLS),
    expression=cp.rel_entr,
)
SQUARE_OVER = Elementwise(
    name=OpName.QUAD_OVER_LIN,
    # At (0, 0) the closure of the function is 0, as for a perspective that is switched off.
    value=lambda a, b: np.where(b > 0, a * a / b, np.where((a == 0) & (b == 0), 0.0, np.nan)),
    partials=lambda y, a, b: (2 * a / b, -y / b),
    seconds={
        (0, 0): lambda y, a, b: 2 / b,
        (0, 1): lambda y, a, b: -2 * a / (b * b),
        (1, 1): lambda y, a, b: 2 * y / (b * b),
    },
    curvature=CONVEX,
    monotone=(WITH_SIZE, FALLS),
    nonneg=True,
    expression=lambda a, b: cp.hstack([cp.quad_over_lin(a[i], b[i]) for i in range(a.size)]),
)


@cache
def odd_power(p: float) -> Elementwise:
    """Of an argument of either sign, and so neither convex nor concave."""
    facts = {"curvature": 0, "nonneg": False, "expression": None, **_ODD}
    return replace(power(p), name=OpName.ODD_POWER, **facts)


@cache
def power(p: float) -> Elementwise:
    """Of a nonnegative argument, unless p is positive and even."""
    if p == 2:
        return SQUARE
    approx = as_fractions(p) is not None
    facts: dict[str, Any] = {"constants": p, "expression": lambda x: cp.power(x, p, approx=approx)}
    if p > 0 and p % 2 == 0:
        # CVXPY takes the even powers other than 2, 4, 8, ... to be increasing.
        facts["expression"] = lambda x: cp.power(cp.abs(x), p, approx=approx)
        monotone = WITH_SIZE
    else:
        monotone = FALLS if p < 0 else RISES
    return _unary(
        OpName.POWER,
        (lambda x: np.where(x > 0, x**p, np.nan)) if p < 0 else (lambda x: x**p),
        lambda y, x: p * (_inside(x) if 0 < p < 1 else x) ** (p - 1),
        lambda y, x: p * (p - 1) * (_inside(x) if 0 < p < 2 else x) ** (p - 2),
        curvature=CONCAVE if 0 < p < 1 else CONVEX,
        monotone=(monotone,),
        nonneg=True,
        **facts,
    )


@cache
def huber(threshold: float) -> Elementwise:
    return _unary(
        OpName.HUBER,
        lambda x: 2 * special.huber(threshold, x),
        lambda y, x: 2 * np.clip(x, -threshold, threshold),
        lambda y, x: 2.0 * (np.abs(x) < threshold),
        constants=threshold,
        curvature=CONVEX,
        monotone=(WITH_SIZE,),
        nonneg=True,
        curvature_bounds=(0.0, 2.0),
        expression=lambda x: cp.huber(x, threshold),
    )


@cache
def ramp_integral(start: float, end: float, height: float) -> Elementwise:
    """The even convex function whose slope climbs from 0 at `start` to `height` at `end`.

    SCAD, MCP and capped l1 are each `height |x|` less one of these.
    """
    width = end - start

    def climbed(x: Array) -> Array:
        if width == 0:
            return (np.abs(x) >= start).astype(float)
        return np.clip((np.abs(x) - start) / width, 0.0, 1.0)

    return _unary(
        OpName.CONCAVE_PART,
        lambda x: height * (width * climbed(x) ** 2 / 2 + np.maximum(np.abs(x) - end, 0.0)),
        lambda y, x: height * np.sign(x) * climbed(x),
        (lambda y, x: height / width * ((start <= np.abs(x)) & (np.abs(x) < end)))
        if width
        else None,
        constants=(start, end, height),
        curvature=CONVEX,
        monotone=(WITH_SIZE,),
        nonneg=True,
        curvature_bounds=(0.0, height / width) if width else None,
    )


@cache
def smoothed_interval(low: float, accuracy: float) -> Elementwise:
    """max of `x y + accuracy (1 - y^2)` over low <= y <= 1: abs or the hinge, from above."""
    modulus = 2 * accuracy

    def maximiser(x: Array) -> Array:
        return np.clip(x / modulus, low, 1.0)

    def value(x: Array) -> Array:
        y = maximiser(x)
        return x * y + accuracy * (1 - y * y)

    return _unary(
        OpName.SMOOTHED_INTERVAL,
        value,
        lambda y, x: maximiser(x),
        lambda y, x: ((low * modulus < x) & (x < modulus)) / modulus,
        constants=(low, accuracy),
        accuracy=accuracy,
        curvature=CONVEX,
        monotone=(WITH_SIZE if low else RISES,),
        nonneg=True,
        curvature_bounds=(0.0, 1 / modulus),
    )


def constant_given(lipschitz: float) -> Elementwise:
    """The identity, marking a term whose Lipschitz constant the user gave."""
    return _unary(
        OpName.SMOOTH,
        lambda x: x,
        lambda y, x: np.ones_like(x),
        None,
        constants=lipschitz,
        monotone=(RISES,),
        keeps_sign=True,
        lipschitz=lipschitz,
    )
