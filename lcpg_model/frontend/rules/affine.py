"""Rules for affine atoms and for products."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.errors import ModelError
from lcpg_model.frontend.builder import Builder
from lcpg_model.frontend.naming import describe
from lcpg_model.frontend.rules import identities
from lcpg_model.frontend.terms import Term, positions
from lcpg_model.graph.affine import Affine, add, check_size, concatenate
from lcpg_model.graph.graph import NONLINEAR
from lcpg_model.linalg.arrays import Array, dense, triplets
from lcpg_model.ops import elementwise
from lcpg_model.ops.linear import (
    FOLD_LIMIT,
    THREADED_PRODUCT,
    MatrixProduct,
    MatrixTimes,
    RunningSum,
    Slot,
)

Lowered = Affine | tuple[Affine, Affine | None]
RuleFunction = Callable[..., Lowered]


class ZeroDivisor(ModelError):
    """Its message already names the expression."""


def parts_of(lowered: Lowered) -> tuple[Affine, Affine | None]:
    return lowered if isinstance(lowered, tuple) else (lowered, None)


def linear(rule: Callable[..., Affine]) -> RuleFunction:
    """Extends a linear rule to complex arguments."""

    def lower(build: Builder, atom: Any, *args: Term) -> Lowered:
        real = rule(build, atom, *args)
        for arg in args:
            if arg.imag:
                return real, rule(build, atom, *(each.imag_or_zero for each in args))
        return real

    return lower


def bilinear(rule: Callable[..., Affine]) -> RuleFunction:
    """Extends a bilinear rule to complex arguments."""

    def lower(build: Builder, atom: Any, left: Term, right: Term) -> Lowered:
        real = rule(build, atom, left, right)
        if not (left.imag or right.imag):
            return real
        if left.imag and right.imag:
            real -= rule(build, atom, left.imag, right.imag)
        mixed = [(left, right.imag), (left.imag, right)]
        return real, add([rule(build, atom, a, b) for a, b in mixed if a and b])

    return lower


@linear
def rearrange(build: Builder, atom: Any, *args: Term) -> Affine:
    """Atoms that only move entries: CVXPY's own code is run on positions, 0 being a zero."""
    if len(args) == 1 and args[0].size == 1 == math.prod(atom.shape):
        return args[0].vector
    joined = concatenate([arg.vector for arg in args])
    index, start = [], 1
    for arg in args:
        index.append(positions(joined.size + 1)[start : start + arg.size].reshape(arg.shape))
        start += arg.size
    return joined.take(np.asarray(atom.numeric(index), dtype=np.int64) - 1)


@linear
def select(build: Builder, atom: Any, arg: Term) -> Affine:
    places = atom.numeric([arg.index])
    return arg.vector.take(places) if places.ndim else arg.vector.row(int(places))


@linear
def identity(build: Builder, atom: Any, arg: Term) -> Affine:
    return arg.vector


@linear
def negate(build: Builder, atom: Any, arg: Term) -> Affine:
    return -arg.vector


@linear
def addition(build: Builder, atom: Any, *args: Term) -> Affine:
    shape = atom.shape
    return add([arg.broadcast(shape) for arg in args])


@linear
def total(build: Builder, atom: Any, arg: Term) -> Affine:
    entries, length = arg.segments(atom.axis)
    return entries.sum_segments(length) if length else Affine.constant(np.zeros(atom.size))


@linear
def trace(build: Builder, atom: Any, arg: Term) -> Affine:
    return arg.vector.take(np.diagonal(arg.index, axis1=-2, axis2=-1)).sum_segments(arg.shape[-1])


def prefixes(arg: Term, axis: Any) -> Array:
    """For each entry, the positions along `axis` up to it, padded with -1."""
    segments = arg.segment_index(axis)
    check_size(segments.size * segments.shape[1])
    table = np.empty((arg.size, segments.shape[1]), dtype=np.int64)
    table[segments] = np.where(np.tri(segments.shape[1], dtype=bool), segments[:, None, :], -1)
    return table


@linear
def running_sum(build: Builder, atom: Any, arg: Term) -> Affine:
    segments = arg.segment_index(atom.axis)
    length = segments.shape[1]
    if arg.size * length <= FOLD_LIMIT:
        return arg.vector.take(prefixes(arg, atom.axis)).sum_segments(length)
    op = RunningSum(length=length, constants=length, keeps_sign=True)
    terms = arg.vector.take(segments)
    totals, before = build.apply(op, terms), np.arange(arg.size) - 1
    if build.lifts(terms, arg.size * length):
        before[::length] = -1
        totals = build.lift(totals, lambda own: own - own.take(before) - terms)
    return totals.take(segments.ravel().argsort())


def real_part(build: Builder, atom: Any, arg: Term) -> Lowered:
    return arg.vector


def imaginary_part(build: Builder, atom: Any, arg: Term) -> Lowered:
    return arg.imag_or_zero.vector


def conjugate(build: Builder, atom: Any, arg: Term) -> Lowered:
    return arg.vector, -arg.imag.vector if arg.imag else None


def times(build: Builder, left: Affine, right: Affine) -> Affine:
    if not left.sources:
        return right * left.intercept
    if not right.sources:
        return left * right.intercept
    if left.fingerprint == right.fingerprint:
        return build.apply(elementwise.SQUARE, build.before_squaring(left))
    if left.sources == right.sources and (ratios := identities.proportion(left, right)) is not None:
        return build.apply(elementwise.SQUARE, build.before_squaring(right)) * ratios
    return identities.product(build, left, right) or build.apply(elementwise.PRODUCT, left, right)


def over(build: Builder, top: Affine, bottom: Affine) -> Affine:
    if not bottom.sources:
        return top * _inverted(bottom.offset, build.origin)
    for rule in (identities.over_exponentials, identities.cancelled):
        if ratio := rule(build, top, bottom):
            return ratio
    if build.graph.is_nonneg(bottom):  # then only its zero is left to keep away from
        build.require_positive(bottom)
    return build.apply(elementwise.QUOTIENT, top, bottom)


def _inverted(values: Array, origin: Any) -> Array:
    if not values.all():
        raise ZeroDivisor(f"{describe(origin)} divides by zero. Check the divisor.")
    return 1 / values


def reciprocal(build: Builder, data: Term) -> Term:
    """Of real data. Multiplying by it keeps `x / parameter` affine."""
    read, origin = data.read, build.origin
    assert read is not None
    if data.fixed:
        return Term(data.shape, Affine.constant(_inverted(dense(read()), origin)))
    slot = Slot(
        read=lambda: _inverted(dense(read()), origin),
        constants=("reciprocal", read),
        nonneg=build.graph.is_nonneg(data.vector),
    )
    inverse = build.apply(slot, size=data.size)
    build.inverted[inverse.sources[0]] = data.vector
    return Term(data.shape, inverse)


def _entrywise(build: Builder, atom: Any, left: Term, right: Term) -> Affine:
    shape = atom.shape
    return times(build, left.broadcast(shape), right.broadcast(shape))


multiply = bilinear(_entrywise)


def divide(build: Builder, atom: Any, top: Term, bottom: Term) -> Lowered:
    if bottom.imag:
        re, im = bottom.vector, bottom.imag.vector
        size = times(build, re, re) + times(build, im, im)
        inverse = Term(bottom.shape, over(build, re, size), over(build, -im, size))
        return multiply(build, atom, top, inverse)
    if bottom.read is not None:
        return multiply(build, atom, top, reciprocal(build, bottom))
    divisor = bottom.broadcast(atom.shape)
    return linear(lambda _, __, part: over(build, part.broadcast(atom.shape), divisor))(
        build, atom, top
    )


@bilinear
def kron(build: Builder, atom: Any, left: Term, right: Term) -> Affine:
    first = np.kron(left.index, np.ones_like(right.index))
    second = np.kron(np.ones_like(left.index), right.index)
    return times(build, left.vector.take(first), right.vector.take(second))


@bilinear
def convolve(build: Builder, atom: Any, left: Term, right: Term) -> Affine:
    check_size(left.size * right.size)
    first, second = np.indices((left.size, right.size)).reshape(2, -1)
    products = times(build, left.vector.take(first), right.vector.take(second))
    return products.sum_into(first + second, atom.size)


def data_times(build: Builder, data: Term, transpose: bool, operand: Affine, width: int) -> Affine:
    """`data @ operand` or `data.T @ operand`, the operand having `width` columns."""
    source = data.read
    assert source is not None

    def read() -> Any:
        matrix = source()
        return matrix.reshape(1, -1) if matrix.ndim == 1 else matrix.T if transpose else matrix

    height = 1 if len(data.shape) == 1 else data.shape[int(transpose)]
    if data.fixed:
        matrix = read()
        stored = matrix.nnz if sp.issparse(matrix) else np.count_nonzero(matrix)
        entries = stored * width * max(operand.rows.size / operand.size, 1)
        # A weighted sum of nonlinear terms is folded too, so that each term's sign stays visible.
        weighted_sum = height == 1 and build.graph.degree(operand) == NONLINEAR
        if entries <= FOLD_LIMIT or stored <= 4 * height or weighted_sum:
            rows, columns, weights = triplets(matrix)
            across = np.arange(width)
            terms = operand.take(columns[:, None] * width + across) * weights.repeat(width)
            return terms.sum_into((rows[:, None] * width + across).ravel(), height * width)
    constants = (build.identify(data), transpose, width)
    op = MatrixTimes(read=read, width=width, is_fixed=data.fixed, constants=constants)
    op.keeps_sign = data.fixed and build.graph.degree(operand) == NONLINEAR and read().min() >= 0
    return build.apply(op, operand, size=height * width)


def matrix_product(build: Builder, atom: Any, left: Term, right: Term) -> Affine:
    if not left.shape or not right.shape:
        return _entrywise(build, atom, left, right)
    inner = left.shape[-1]
    height, width = left.size // inner, right.size // inner
    if len(left.shape) <= 2 and len(right.shape) <= 2:
        if left.read is not None and (left.fixed or height > 1):
            return data_times(build, left, False, right.vector, width)
        if right.read is not None and (right.fixed or width > 1):
            if height == 1:
                return data_times(build, right, True, left.vector, 1)
            product = data_times(build, right, True, left.transposed(), height)
            return Term((width, height), product).transposed()
        if height * width > 1 and height * inner * width > FOLD_LIMIT:
            op = MatrixProduct(inner=inner, constants=inner)
            op.uses_blas = height * inner * width > THREADED_PRODUCT
            return build.apply(op, left.vector, right.vector, size=height * width)
    rows = left.index if len(left.shape) > 1 else left.index[None, :]
    columns = np.swapaxes(right.index, -1, -2) if len(right.shape) > 1 else right.index[None, :]
    first, second = np.broadcast_arrays(rows[..., :, None, :], columns[..., None, :, :])
    check_size(first.size)
    return times(build, left.vector.take(first), right.vector.take(second)).sum_segments(inner)


matmul = bilinear(matrix_product)
