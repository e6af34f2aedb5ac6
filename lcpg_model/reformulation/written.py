"""Writes one subproblem as a CVXPY problem in the user's own variables, as the paper writes it.

The objective, and each of the user's constraints, reads

    f(x_k) + grad f(x_k) @ (x - x_k) + L / 2 * sum_squares(x - x_k) + chi(x) <= level.

An affine constraint or a cone is its own surrogate, and is passed on as the user wrote it.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.frontend.compiled import Compiled
from lcpg_model.frontend.naming import in_full
from lcpg_model.graph.op import OpName
from lcpg_model.linalg.arrays import Array, Matrix, dense, prefers_dense
from lcpg_model.model.instance import Instance
from lcpg_model.subproblem.data import Subproblem
from lcpg_model.subproblem.terms import Argument, ConvexTerm

# An offset that is this small a share of the terms it was worked out from is rounding.
OFFSET_ROUNDING = 1e-14


class LegibleProblem(cp.Problem):
    """A `cvxpy.Problem` that prints as it would be typed, with names in place of long arrays."""

    def __str__(self) -> str:
        rows = [in_full(constraint) for constraint in self.constraints]
        lines = [in_full(self.objective)]
        lines += ["subject to"] * bool(rows) + [f"    {row}" for row in rows]
        return "\n".join(lines)


class Writer:
    """Turns the subproblems of one model into CVXPY problems."""

    def __init__(self, source: Compiled, nlp: Instance) -> None:
        self._source, self._nlp, layout = source, nlp, source.layout
        # Each variable's entries in the solver's vector, and those entries as an expression.
        self._variables = [
            (variable.name(), layout.entries([variable]), _free_entries(source, variable))
            for variable in layout.variables
        ]
        if source.added.count:  # The compiler has added variables for a long linear map.
            added = cp.Variable(source.added.count, name="auxiliary")
            self._variables.append(("auxiliary", np.arange(layout.size, nlp.size), added))

    def __call__(self, problem: Subproblem, psi_0: float, levels: Array) -> cp.Problem:
        """Return a subproblem whose metric is a multiple of the identity.

        Args:
            problem: Its data, in the step from x_k.
            psi_0: The objective at x_k, without the terms that the subproblem holds as penalties.
            levels: The level of each of its m rows, shape (m,).
        """
        surrogates = _Surrogates(self._variables, problem, psi_0, levels)
        table, owners = self._nlp.rows, self._source.owners[self._nlp.rows.ids]
        is_penalty = np.isfinite(problem.multiplier_upper)

        objective = [surrogates.of(np.array([0]), "0")]
        for is_two_sided, penalty in ((True, cp.abs), (False, cp.pos)):
            rows = np.flatnonzero(is_penalty & (table.is_two_sided == is_two_sided))
            if rows.size:
                weights = problem.multiplier_upper[None, rows]
                objective += _weighted(weights, penalty(surrogates.of(1 + rows, "penalised")))

        constraints = []
        for number, constraint in enumerate([*self._source.constraints, None]):
            is_owned = owners == (-1 if constraint is None else number)
            if constraint is not None and self._is_its_own_surrogate(number, is_owned):
                constraints.append(constraint.copy())
                continue
            name = "implied" if constraint is None else str(number + 1)
            for is_equality in (False, True):
                rows = np.flatnonzero(is_owned & ~is_penalty & (table.is_two_sided == is_equality))
                if rows.size:
                    left = surrogates.of(1 + rows, name)
                    right = _constant(levels[rows].reshape(left.shape), f"level_{name}")
                    constraints.append(left == right if is_equality else left <= right)
        constraints += self._other_bounds(problem)
        return LegibleProblem(cp.Minimize(reduce(add, objective)), constraints)

    def _is_its_own_surrogate(self, number: int, is_owned: Array) -> bool:
        """Whether a constraint is convex, and the method gives it neither a level nor a tangent."""
        table = self._nlp.rows
        is_exact = (table.is_affine & ~table.is_exact)[is_owned].all()
        return bool(is_exact) and number in self._source.convex_constraints

    def _other_bounds(self, problem: Subproblem) -> Iterator[Any]:
        """Yield the bounds that neither an attribute nor a constraint passed on already imposes."""
        nlp, owners = self._nlp, self._source.owners
        table_owners = owners[nlp.rows.ids]
        sides = (problem.lower, nlp.lower, 1.0), (problem.upper, nlp.upper, -1.0)
        for limits, side, sign in sides:
            is_needed = np.isfinite(limits) & (limits != side.limit)  # the edges of domains
            for row in np.unique(side.row[side.row >= 0]):
                owner = int(owners[row])
                if owner < 0 or not self._is_its_own_surrogate(owner, table_owners == owner):
                    is_needed |= side.row == row
            for _, entries, flat in self._variables:
                if (chosen := np.flatnonzero(is_needed[entries])).size:
                    part = flat if chosen.size == entries.size else flat[chosen]
                    ends = limits[entries[chosen]].reshape(part.shape)
                    yield part >= ends if sign > 0 else part <= ends


def _free_entries(source: Compiled, variable: Any) -> Any:
    """Return a variable's real, independent entries as a vector, or a real scalar as it is."""
    (first, *others) = source.layout.parts[variable.id]
    is_plain = not (others or first.imaginary) and first.free.size == variable.size
    if not is_plain or first.mirrored is not None:
        return source.layout.flat([variable])
    return variable if variable.ndim <= 1 else cp.vec(variable, order="C")


class _Surrogates:
    """The functions psi_i^k of one subproblem. Number 0 is the objective."""

    def __init__(
        self, variables: list[Any], problem: Subproblem, psi_0: float, levels: Array
    ) -> None:
        self._variables, self._center = variables, problem.center
        self._psi = np.append(psi_0, problem.values + levels)
        self._constants = np.append(problem.metric.scale, problem.curvature)
        self._gradients = sp.vstack([sp.csr_array(problem.gradient[None]), problem.jacobian], "csr")
        self._kept = problem.prox_terms_with_l1
        self._steps = [
            flat - _constant(self._center[entries].reshape(flat.shape), f"{name}_k")
            for name, entries, flat in variables
        ]
        self._distance = reduce(add, map(cp.sum_squares, self._steps))
        self._terms: dict[int, Any] = {}

    def of(self, numbers: Array, name: str) -> Any:
        """Return these functions as one expression, which is a scalar if there is one."""
        f_values, chi = self._psi[numbers], []
        for kept in self._kept:
            weights = sp.csr_array(kept.weights[numbers])
            if weights.count_nonzero():
                f_values = f_values - weights @ kept.term.value
                chi += _weighted(weights, self._term(kept.term))

        shape = numbers.shape if numbers.size > 1 else ()
        parts = [_constant(f_values.reshape(shape), f"f_{name}")] if f_values.any() else []
        for (variable, entries, _), step in zip(self._variables, self._steps):
            label = f"grad_f_{name}" + (f"_{variable}" if len(self._steps) > 1 else "")
            parts += _times(self._gradients[numbers][:, entries], step, label)
        if (halves := self._constants[numbers] / 2).any():
            factor = halves[0] if np.ptp(halves) == 0 else _constant(halves, f"L_{name}/2")
            parts.append(cp.multiply(factor, self._distance))
        total = reduce(add, parts + chi) if parts + chi else cp.Constant(0.0)
        return total if total.shape == shape else cp.broadcast_to(total, shape)

    def _term(self, term: ConvexTerm) -> Any:
        """Return the entries of a kept convex term, with what is smooth inside it linearised."""
        if id(term) not in self._terms:
            arguments = [self._argument(argument) for argument in term.args]
            self._terms[id(term)] = _applied(term, arguments)
        return self._terms[id(term)]

    def _argument(self, argument: Argument) -> Any:
        jacobian, center = sp.csr_array(argument.jacobian), self._center
        offset, parts = argument.value - jacobian @ center, []
        offset[np.abs(offset) <= OFFSET_ROUNDING * (abs(jacobian) @ np.abs(center))] = 0.0
        for _, entries, flat in self._variables:
            parts += _times(jacobian[:, entries], flat, "A")
        for inner, weights in argument.inner:
            offset = offset - weights @ inner.value
            parts += _weighted(weights, self._term(inner))
        if offset.any() or not parts:
            parts.append(_constant(offset if offset.size > 1 else offset[0], "b"))
        total = reduce(add, parts)
        return cp.pos(argument.sign * total) if argument.sign else total


def _applied(term: ConvexTerm, arguments: list[Any]) -> Any:
    """Return a kept term of these arguments, by CVXPY's plainest atom for it."""
    first, is_single = arguments[0], term.value.size == 1
    if term.kind in (OpName.ABS, OpName.POS):
        return cp.abs(first) if term.kind is OpName.ABS else cp.pos(first)
    if term.kind is not None and is_single:
        return cp.max(first) if term.kind is OpName.MAX else cp.norm(first)
    assert term.expression is not None
    return term.expression(*(cp.vec(each, order="C") for each in arguments))


def _weighted(weights: Matrix, entries: Any) -> list[Any]:
    """Return `weights @ entries` as a list of at most one term. An even sum of abs is a norm1."""
    row = dense(weights[:1]).ravel()
    if weights.shape[0] > 1 or row.size == 1 or np.ptp(row) > 0:
        return _times(sp.csr_array(weights), entries, "weights")
    total = cp.norm1(entries.args[0]) if isinstance(entries, cp.abs) else cp.sum(entries)
    return [total if row[0] == 1 else row[0] * total]


def _times(matrix: sp.csr_array, vector: Any, name: str) -> list[Any]:
    """Return `matrix @ vector` as a list of at most one term, which for one row is a scalar."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    (height, width), factors = matrix.shape, matrix.data
    if not factors.size:
        return []
    if width == 1 and vector.ndim:
        vector = vector[0]

    if (np.diff(matrix.indptr) == 1).all() and (width > 1 or height == 1):  # a selection
        is_whole = np.array_equal(matrix.indices, np.arange(width))
        chosen = vector if is_whole else vector[matrix.indices if height > 1 else matrix.indices[0]]
        if np.ptp(factors) > 0:
            return [cp.multiply(_constant(factors, name), chosen)]
        return [{1: chosen, -1: -chosen}.get(factors[0], factors[0] * chosen)]
    if width == 1:
        return [cp.multiply(_constant(dense(matrix).ravel(), name), vector)]
    if height == 1:
        return [_constant(dense(matrix).ravel(), name) @ vector]
    is_full = prefers_dense(factors.size, matrix.shape)
    return [_constant(dense(matrix) if is_full else matrix, name) @ vector]


def _constant(value: Any, name: str) -> Any:
    """Return data with the name by which it is printed if it is too long to show."""
    return cp.Constant(value, name=name)
