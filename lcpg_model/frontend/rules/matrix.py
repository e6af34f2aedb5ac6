"""Rules for spectral atoms. A complex matrix is embedded in a real one of twice the side."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lcpg_model.frontend.builder import Builder
from lcpg_model.frontend.rules.affine import RuleFunction, over
from lcpg_model.frontend.terms import Term
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.graph.graph import NONLINEAR
from lcpg_model.graph.op import Op
from lcpg_model.ops import matrices


def _copies(*args: Term) -> int:
    """How often the embedding repeats each eigenvalue."""
    return 2 if any(arg.imag for arg in args) else 1


def _embedded(arg: Term, copies: int) -> Term:
    imag = arg.imag_or_zero.vector if copies == 2 else None
    return Term(arg.shape, arg.vector, imag).as_real_matrix()


def _definite(build: Builder, matrix: Term) -> Affine:
    """The symmetric part of a matrix that must be positive definite."""
    side, symmetric = matrix.shape[0], matrix.symmetric_part()
    build.require_positive(build.apply(matrices.eigenvalues(side), symmetric, size=side))
    return symmetric


def top_eigenvalues(build: Builder, arg: Term, count: float = 1) -> Affine:
    """The sum of the largest eigenvalues of each matrix's symmetric part."""
    copies, sums = _copies(arg), []
    for index in arg.index.reshape(-1, *arg.shape[-2:]):
        imag = arg.imag.vector.take(index) if arg.imag else None
        matrix = Term(index.shape, arg.vector.take(index), imag).as_real_matrix()
        repeats = 1 if count == 1 else copies
        op = matrices.largest_eigenvalues(matrix.shape[0], count * repeats)
        sums.append(build.apply(op, matrix.symmetric_part(), size=1) * (1 / repeats))
    return concatenate(sums)


def largest_eigenvalues(build: Builder, atom: Any, arg: Term) -> Affine:
    # CVXPY makes symmetry of the argument a constraint.
    upper = arg.index[..., *np.triu_indices(arg.shape[-1])]
    gaps = [arg.vector - arg.transposed()]
    gaps += [arg.imag.vector + arg.imag.transposed()] if arg.imag else []
    if build.graph.degree(arg.vector) != NONLINEAR:
        build.implied_zeros += [gap.take(upper) for gap in gaps if gap.sources]
    return top_eigenvalues(build, arg, float(getattr(atom, "k", 1)))


def of_definite(op_of_side: Callable[[int], Op]) -> RuleFunction:
    def lower(build: Builder, atom: Any, arg: Term) -> Affine:
        matrix = arg.as_real_matrix()
        value = build.apply(op_of_side(matrix.shape[0]), _definite(build, matrix), size=1)
        return value * (1 / _copies(arg))

    return lower


def singular_values(nuclear: bool) -> RuleFunction:
    def lower(build: Builder, atom: Any, arg: Term) -> Affine:
        matrix = arg.as_real_matrix()
        shape = (matrix.shape[0], matrix.size // matrix.shape[0])
        value = build.apply(matrices.singular_values(shape, nuclear), matrix.vector, size=1)
        return value * (1 / _copies(arg) if nuclear else 1.0)

    return lower


def matrix_fraction(build: Builder, atom: Any, arg: Term, weight: Term) -> Affine:
    copies = _copies(arg, weight)
    matrix, weight = _embedded(arg, copies), _embedded(weight, copies)
    op = matrices.matrix_fraction((weight.shape[0], matrix.size // weight.shape[0]))
    return build.apply(op, matrix.vector, _definite(build, weight), size=1) * (1 / copies)


def quantum_relative_entropy(build: Builder, atom: Any, first: Term, second: Term) -> Affine:
    copies = _copies(first, second)
    side = copies * first.shape[0]
    args = [_definite(build, _embedded(arg, copies)) for arg in (first, second)]
    entropy = build.apply(matrices.entropy(side), args[0], size=1)
    return (entropy + build.apply(matrices.trace_times_log(side), *args, size=1)) * (-1 / copies)


def condition_number(build: Builder, atom: Any, arg: Term) -> Affine:
    arg = arg.as_real_matrix()
    _definite(build, arg)
    least = -top_eigenvalues(build, Term(arg.shape, -arg.vector))
    return over(build, largest_eigenvalues(build, atom, arg), least)


def generalised_eigenvalue(build: Builder, atom: Any, arg: Term, weight: Term) -> Affine:
    copies = _copies(arg, weight)
    matrix, weight = _embedded(arg, copies), _embedded(weight, copies)
    op = matrices.generalised_eigenvalue(matrix.shape[0])
    return build.apply(op, matrix.symmetric_part(), _definite(build, weight), size=1)


def resolvent(build: Builder, atom: Any, arg: Term) -> Affine:
    side = arg.shape[0]
    return build.apply(matrices.Inverse(), (-arg.vector).shifted(np.eye(side).ravel()))


def perron_root(build: Builder, atom: Any, arg: Term) -> Affine:
    return build.apply(matrices.perron_root(arg.shape[0]), arg.vector, size=1)
