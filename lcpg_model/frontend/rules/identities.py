"""Equal forms of products, quotients and logarithms, without an overflow, a 0/0 or a false kink.

Each is recognised in the graph, so the spelling does not matter. None means that it does not apply.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lcpg_model.frontend.builder import Builder
from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine, Scalar, concatenate
from lcpg_model.graph.graph import CONSTANT, NONLINEAR, Graph, Mode
from lcpg_model.graph.op import Op, OpName
from lcpg_model.linalg.arrays import Array
from lcpg_model.ops import elementwise, reductions

# A factor is sought through this many nested products, as a recurrence nests them without end.
NESTING = 4
# Two affine maps are proportional if they differ by no more than this share, their data's rounding.
MISMATCH = 1e-13

_SOFT_MAXIMA = (OpName.LOGISTIC, OpName.LOG_SUM_EXP)
_CANCELLING = (OpName.EXP, OpName.LOG, OpName.LOG1P)


def _reads_only(graph: Graph, vector: Affine, name: OpName) -> bool:
    for source in vector.sources:
        if graph.nodes[source].op.name is not name:
            return False
    return bool(vector.sources)


def _is_multiple(graph: Graph, vector: Affine, name: OpName) -> bool:
    """Whether each row is a number times one value of this op."""
    return _reads_only(graph, vector, name) and vector.is_selection and not vector.offset.any()


def _arguments(graph: Graph, vector: Affine, place: int = 0) -> Affine:
    """For each triplet, the argument of the elementwise node that it reads."""
    if type(vector) is Scalar and len(vector.terms) == graph.nodes[vector.sources[0]].size == 1:
        return graph.nodes[vector.sources[0]].args[place]
    nodes, entries = vector.columns >> NODE_SHIFT, vector.columns & ENTRY_MASK
    order = nodes.argsort(kind="stable")
    groups = np.split(entries[order], nodes[order].searchsorted(vector.sources[1:]))
    parts = [graph.nodes[n].args[place].take(own) for n, own in zip(vector.sources, groups)]
    return parts[0] if len(parts) == 1 else concatenate(parts).take(order.argsort())


def _with_values(vector: Affine, values: Affine) -> Affine:
    """Its weighted sums, of one new value for each triplet."""
    return (values * vector.weights).sum_into(vector.rows, vector.size)


def _times(build: Builder, left: Affine, right: Affine) -> Affine:
    return build.apply(elementwise.PRODUCT, left, right) if left.sources else right * left.offset


def _as_fraction(graph: Graph, vector: Affine) -> tuple[Affine, Affine] | None:
    """A numerator and a divisor."""
    if _is_multiple(graph, vector, OpName.QUOTIENT):
        return _arguments(graph, vector) * vector.weights, _arguments(graph, vector, 1)
    is_power = _is_multiple(graph, vector, OpName.POWER)
    if is_power and all(graph.nodes[source].op.constants == -1 for source in vector.sources):
        return Affine.constant(vector.weights), _arguments(graph, vector)
    return None


def proportion(vector: Affine, unit: Affine) -> Array | None:
    """For each row, the multiple of `unit` that `vector` is."""

    def sums(own: Affine, values: Array) -> Array:
        return np.bincount(own.rows, values, own.size)

    if type(vector) is type(unit) is Scalar and vector.terms.keys().isdisjoint(unit.terms):
        return None
    if vector.sources != unit.sources or not (squares := sums(unit, unit.weights**2)).all():
        return None
    lengths = np.sqrt(sums(vector, vector.weights**2))
    multiples = lengths / np.sqrt(squares)
    rest = vector - unit * multiples
    multiples[sums(rest, rest.weights**2) > lengths**2] *= -1
    rest = vector - unit * multiples
    errors = sums(rest, np.abs(rest.weights)) + np.abs(rest.offset)
    return multiples if (errors <= MISMATCH * (lengths + np.abs(vector.offset))).all() else None


class Factor(NamedTuple):
    vector: Affine
    rows: Array  # of the product, one for each of its own
    replaced: Callable[[Affine], Affine]  # the product, with another factor in its place


def _factors(build: Builder, vector: Affine, nesting: int = NESTING) -> Iterator[Factor]:
    """The vector itself, and the factors and numerators that all its terms have."""
    yield Factor(vector, np.arange(vector.size), lambda new: new)
    for op, places in ((elementwise.PRODUCT, (0, 1)), (elementwise.QUOTIENT, (0,))):
        if not nesting or not _reads_only(build.graph, vector, op.name) or vector.offset.any():
            continue
        args = [_arguments(build.graph, vector, place) for place in (0, 1)]
        for place in places:
            for inner in _factors(build, args[place], nesting - 1):
                rebuild = partial(_rebuilt, build, vector, op, args, place, inner)
                yield Factor(inner.vector, vector.rows[inner.rows], rebuild)


def _rebuilt(
    build: Builder,
    vector: Affine,
    op: Op,
    args: list[Affine],
    place: int,
    inner: Factor,
    new: Affine,
) -> Affine:
    args = [*args[:place], inner.replaced(new), *args[place + 1 :]]
    return _with_values(vector, build.apply(op, *args))


def _may_have(graph: Graph, vector: Affine, *names: OpName, nesting: int = NESTING) -> bool:
    """Whether a factor may read one of these ops. It spares most products the search."""
    if not vector.sources:
        return False
    node = graph.nodes[vector.sources[0]]
    if nesting and node.op.name in (OpName.PRODUCT, OpName.QUOTIENT):
        return any(_may_have(graph, arg, *names, nesting=nesting - 1) for arg in node.args)
    return node.op.name in names


def log_of_exponentials(build: Builder, vector: Affine) -> Affine | None:
    """The logarithm of `c + sum(w exp(z))`, for c >= 0 and w > 0."""
    graph = build.graph
    if not (_reads_only(graph, vector, OpName.EXP) and graph.is_nonneg(vector)):
        return None
    counts, constants = np.bincount(vector.rows, minlength=vector.size), vector.offset
    if (counts != counts[0]).any() or constants.any() != constants.all():
        return None
    count = int(counts[0])
    if count == 1:
        logs = _arguments(graph, vector).shifted(np.log(vector.weights))
        if not constants.any():
            return logs
        shift = np.log(constants)
        return build.apply(elementwise.LOGISTIC, logs.shifted(-shift)).shifted(shift)
    # A softmax has the same divisor in many rows.
    parts = (vector.columns, vector.weights, constants)
    keys = np.hstack([part.reshape(vector.size, -1) for part in parts])
    _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    vector = vector.take(firsts)
    logs = _arguments(graph, vector).shifted(np.log(vector.weights))
    if constants.any():
        index = np.c_[np.arange(logs.size).reshape(-1, count), logs.size + np.arange(vector.size)]
        logs = concatenate([logs, Affine.constant(np.log(vector.offset))]).take(index)
    return build.apply(reductions.log_sum_exp(logs.size // vector.size), logs).take(places)


def _times_exponential(build: Builder, vector: Affine, exponent: Affine) -> Affine | None:
    """`vector * exp(exponent)`, with the exponent added to those of a factor's own exponentials."""
    for factor, rows, replaced in _factors(build, vector):
        if _reads_only(build.graph, factor, OpName.EXP):
            own = exponent.take(rows)
            sums = _arguments(build.graph, factor) + own.take(factor.rows)
            product = _with_values(factor, build.apply(elementwise.EXP, sums))
            if factor.offset.any():
                product += build.apply(elementwise.EXP, own) * factor.offset
            return replaced(product)
    return None


def over_exponentials(build: Builder, top: Affine, bottom: Affine) -> Affine | None:
    """`top / bottom`, where that would overflow in `bottom`, or be inf / inf."""
    graph = build.graph
    if logs := log_of_exponentials(build, bottom):
        return _damped(build, top, logs)
    names = {graph.nodes[source].op.name for source in bottom.sources}
    if names != {OpName.EXP, OpName.PARAMETER} or not _may_have(graph, top, OpName.EXP):
        return None
    # A Parameter may have either sign, so both sides are divided by 1 + the exponentials instead.
    varying = bottom.where(graph.per_entry(bottom, "degree") > CONSTANT).shifted(-bottom.offset)
    if not (logs := log_of_exponentials(build, varying.shifted(1.0))):
        return None
    divisor = _damped(build, varying, logs) + _damped(build, bottom - varying, logs)
    return build.apply(elementwise.QUOTIENT, _damped(build, top, logs), divisor)


def _damped(build: Builder, vector: Affine, logs: Affine) -> Affine:
    """`vector / exp(logs)`."""
    merged = _times_exponential(build, vector, -logs)
    return merged or _times(build, vector, build.apply(elementwise.EXP, -logs))


def product(build: Builder, left: Affine, right: Affine) -> Affine | None:
    """Of a sigmoid and an exponential, of a fraction and what cancels its pole, or of q and |q|."""
    graph = build.graph
    for one, other in ((left, right), (right, left)):
        if graph.degree(one) != NONLINEAR:
            continue
        if _is_multiple(graph, one, OpName.EXP):
            exponent = _arguments(graph, one)
            if any(graph.nodes[n].op.name in _SOFT_MAXIMA for n in exponent.sources):
                found = _times_exponential(build, other, exponent)
                return found and found * one.weights
        if (parts := _as_fraction(graph, one)) and (ratio := cancelled(build, other, parts[1])):
            return _times(build, parts[0], ratio)
        if graph.reads_sided(one) and (smooth := _without_kink(build, one, other)):
            return build.apply(elementwise.PRODUCT, smooth, other)
    return None


def _without_kink(build: Builder, vector: Affine, other: Affine) -> Affine | None:
    """`vector`, with its factor |q| or |q|**p marked as smooth, if q is a factor of `other`."""
    graph = build.graph
    if not _may_have(graph, vector, OpName.ABS, OpName.POWER):
        return None
    for factor, rows, replaced in _factors(build, vector):
        power, size = None, factor
        if _is_multiple(graph, factor, OpName.POWER):
            power, *others = {graph.nodes[source].op for source in factor.sources}
            size = factor if others or power.direction(0) < 0 else _arguments(graph, factor)
        if not _is_multiple(graph, size, OpName.ABS):
            continue
        if graph.reads_sided(signed := _arguments(graph, size)):
            continue
        candidates = _factors(build, other.take(rows))
        if any(proportion(own.vector, signed.take(own.rows)) is not None for own in candidates):
            smooth = graph.apply(elementwise.ABS, [signed], size.size, Mode.NONE, build.origin)
            smooth *= size.weights
            return replaced(build.apply(power, smooth) * factor.weights if power else smooth)
    return None


class Difference(NamedTuple):
    """A difference of two logarithms or two exponentials, as `plain * exp(exponent) / divisor`.

    `plain` is a multiple of the difference of their arguments, and the rest has no zero.
    """

    plain: Affine
    exponent: Callable[[], Affine]
    divisor: Affine


def _difference(build: Builder, vector: Affine) -> Difference | None:
    graph, size = build.graph, vector.size
    name = next((name for name in _CANCELLING if _reads_only(graph, vector, name)), None)
    count = vector.rows.size // size if name and size else 0
    if count not in (1, 2) or (np.bincount(vector.rows, minlength=size) != count).any():
        return None
    weights = vector.weights.reshape(size, count).T
    weight, other = weights[0], weights[1] if count == 2 else vector.offset
    if name is OpName.EXP and ((weight * other >= 0).any() or (count == 2 and vector.offset.any())):
        return None
    args, ones = _arguments(graph, vector), Affine.constant(np.ones(size))
    first, second = (args.take(np.arange(size) * count + place) for place in (0, count - 1))
    if name is OpName.EXP:
        second = (second * float(count == 2)).shifted(np.log(-other / weight))
        gap = first - second
        return Difference(
            gap * weight, lambda: second + build.apply(elementwise.LOG_EXPREL, gap), ones
        )
    if count == 2 and (weight != -other).any():
        return None
    if count == 1:
        first, second = _as_fraction(graph, first) or _over_parameter(build, first) or (first, ones)
    if name is OpName.LOG1P:
        first, second = (first + second, second) if count == 1 else (first + ones, second + ones)
    with np.errstate(over="ignore"):
        scale = np.exp(-vector.offset / weight)
    if not (np.isfinite(scale).all() and scale.all()):
        return None
    second, gap = second * scale, vector * (1 / weight)
    return Difference(
        (first - second) * weight, lambda: -build.apply(elementwise.LOG_EXPREL, gap), second
    )


def _over_parameter(build: Builder, vector: Affine) -> tuple[Affine, Affine] | None:
    """A numerator and a divisor, which is held as a factor that is its reciprocal."""
    graph = build.graph
    if not _is_multiple(graph, vector, OpName.PRODUCT):
        return None
    inverse = _arguments(graph, vector, 1)
    if not _is_multiple(graph, inverse, OpName.PARAMETER) or len(inverse.sources) > 1:
        return None
    if not (data := build.inverted.get(inverse.sources[0])):
        return None
    top = _arguments(graph, vector) * (vector.weights * inverse.weights)
    return top, data.take(inverse.columns & ENTRY_MASK)


def cancelled(build: Builder, top: Affine, bottom: Affine) -> Affine | None:
    """`top / bottom` without a zero that they share, as in a log mean or in (exp(z) - 1) / z."""
    if not any(_may_have(build.graph, part, *_CANCELLING) for part in (top, bottom)):
        return None
    divisors: list[tuple[Affine, Affine | None]] = [(bottom, None)]
    if _is_multiple(build.graph, bottom, OpName.PRODUCT):
        left, right = (_arguments(build.graph, bottom, place) for place in (0, 1))
        divisors += [(left, right * bottom.weights), (right, left * bottom.weights)]
    for divisor, rest in divisors:
        for factor, rows, replaced in _factors(build, top):
            if ratio := _smooth_ratio(build, factor, divisor.take(rows)):
                whole = replaced(ratio)
                return build.apply(elementwise.QUOTIENT, whole, rest) if rest else whole
    return None


def _smooth_ratio(build: Builder, top: Affine, bottom: Affine) -> Affine | None:
    if (own := _difference(build, top)) and (k := proportion(own.plain, bottom)) is not None:
        op, exponent = elementwise.QUOTIENT, own.exponent()
    elif (own := _difference(build, bottom)) and (k := proportion(top, own.plain)) is not None:
        op, exponent = elementwise.PRODUCT, -own.exponent()
    else:
        return None
    ratio = build.apply(elementwise.EXP, exponent)
    if own.divisor.sources:
        return build.apply(op, ratio, own.divisor) * k
    return ratio * op.value(k, own.divisor.offset)
