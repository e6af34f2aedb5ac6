"""The convex terms that a subproblem keeps exact, with their arguments linearised."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, Matrix, dense, first_and_rest
from lcpg_model.oracles.affine import Affine
from lcpg_model.oracles.graph import NONLINEAR, Node
from lcpg_model.oracles.op import WITH_SIZE, Op
from lcpg_model.oracles.tape import Sweep, Tape, Trace
from lcpg_model.subproblem.data import Kept, Runs


def is_l1(node: Node) -> bool:
    return node.plain and node.op.name == "abs"


def has_runs(op: Op) -> bool:
    """Whether it is a maximum or a 2-norm of its argument's entries."""
    return op.name in ("abs", "pos", "max") or op.is_two_norm


def groups_of(node: Node, arg: Affine) -> Array | None:
    """The variables of each term, if the terms are 2-norms of disjoint groups."""
    if not (node.plain and node.op.is_two_norm):
        return None
    if (np.abs(arg.weights) != 1).any() or np.unique(arg.columns).size < arg.size:
        return None
    return arg.columns.reshape(-1, node.args[0].size // node.size)


@dataclass(frozen=True)
class Argument:
    """`value + jacobian @ step + weights @ change`, over the kept batches in `inner`."""

    value: Array
    jacobian: Matrix
    inner: dict[int, Matrix]


class ArgumentSweeps:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._sweeps: dict[int, list[Sweep]] = {}

    def __call__(self, number: int, trace: Trace) -> list[Argument]:
        batch = self.tape.batches[number]
        if number not in self._sweeps:
            self._sweeps[number] = [
                Sweep(self.tape, arg, np.full(arg.offset.size, batch.op.curvature * direction))
                for arg, direction in zip(batch.args, batch.first.monotone)
            ]
        return [
            Argument(arg(trace.values), *sweep(trace))
            for arg, sweep in zip(batch.args, self._sweeps[number])
        ]


class L1Weights:
    """The weights on |x| of the objective and of the rows. They seldom change between points."""

    def __init__(self, tape: Tape, shape: tuple[int, int]) -> None:
        self._tape, self._shape = tape, shape
        self._given: dict[int, Matrix] = {}
        self._found: tuple[Array | None, Matrix | None] = None, None

    def __call__(self, given: dict[int, Matrix]) -> tuple[Array | None, Matrix | None]:
        if any(given.get(number) is not self._given.get(number) for number in given | self._given):
            self._given, self._found = given, self._by_variable(given) if given else (None, None)
        return self._found

    def _by_variable(self, given: dict[int, Matrix]) -> tuple[Array, Matrix | None]:
        total = None
        for number, matrix in given.items():
            (selection,) = self._tape.batches[number].args[0].blocks.values()
            part = selection.absolute.pull(matrix)
            total = part if total is None else total + part
        first, rest = first_and_rest(total)
        if not (rest.data if sp.issparse(rest) else rest).any():
            return first, None
        rest = sp.csr_array(rest).sorted_indices()
        rest.resize(self._shape)
        return first, rest


class KeptTerms:
    """The kept terms at one point. `weights` has a row for each output of the tape."""

    def __init__(self, sweeps: ArgumentSweeps, trace: Trace, weights: dict[int, Matrix]) -> None:
        self._sweeps, self._trace, self._tape = sweeps, trace, sweeps.tape
        self._arguments: dict[int, list[Argument]] = {}
        self.weights: dict[int, Matrix] = {}
        self.l1: dict[int, Matrix] = {}
        for number, matrix in weights.items():
            (self.l1 if is_l1(self._tape.batches[number].first) else self.weights)[number] = matrix

    def objective_size(self) -> float:
        """Of the objective's kept terms, each of whose atoms counts as at least 1."""
        return sum(
            float(np.abs(dense(matrix[:1])[0]) @ np.maximum(np.abs(self._trace.values[number]), 1))
            for number, matrix in self.weights.items()
        )

    def for_subproblem(self, objective_weight: float, rows: int) -> tuple[Kept, ...]:
        terms = []
        for number, matrix in self.weights.items():
            weights = sp.csr_array(matrix * self._tape.batches[number].op.curvature)
            weights.resize((1 + rows, weights.shape[1]))
            weights.data[: weights.indptr[1]] *= objective_weight
            weights.eliminate_zeros()
            weights.sort_indices()
            if weights.nnz:
                node, args = self._tape.batches[number].first, self._tape.arguments[number]
                change = partial(self._convex, self._change, number)
                expression = partial(self._convex, self._expression, number)
                terms.append(
                    Kept(weights, change, expression, groups_of(node, args[0]), self._runs(number))
                )
        return tuple(terms)

    def _runs(self, number: int) -> Runs | None:
        op, arg = self._tape.batches[number].op, self.arguments(number)[0]
        if arg.inner or not has_runs(op):
            return None
        if op.name in ("abs", "pos"):
            return Runs.of_two_slopes(arg.value, arg.jacobian, -1.0 if op.name == "abs" else 0.0)
        values = arg.value.reshape(self._tape.batches[number].size, -1)
        return Runs(values, arg.jacobian, is_norm=op.name == "norm")

    def gradient_change(self, earlier: "KeptTerms", multipliers: Array) -> Array | float:
        """What the bending of the arguments adds to the change in the Lagrangian's gradient."""
        change: Array | float = 0.0
        for number, matrix in self.weights.items():
            batch = self._tape.batches[number]
            if all(
                self._tape.batches[b].first.degree < NONLINEAR for a in batch.args for b in a.blocks
            ):
                continue
            adjoint = (multipliers[: matrix.shape[0]] @ matrix)[None, :]
            parts = batch.op.pullback(adjoint, self._trace.saved[number])
            for part, new, old in zip(parts, self.arguments(number), earlier.arguments(number)):
                change = change + dense(part)[0] @ (new.jacobian - old.jacobian)
        return change

    def kink_normals(self, multipliers: Array, gap: float) -> Iterator[Matrix]:
        """For the terms within `gap` of a kink, the slopes of what must stay 0 on it."""
        for number, matrix in self.weights.items():
            if (runs := self._runs(number)) is None:
                continue
            prices = np.abs(multipliers[: matrix.shape[0]] @ matrix)[:, None]
            jacobian, length = sp.csr_array(runs.jacobian), runs.values.shape[1]
            if runs.is_norm:
                distances = np.linalg.norm(runs.values, axis=1, keepdims=True).repeat(length, 1)
            else:
                distances = runs.values.max(axis=1, keepdims=True) - runs.values
                highest = length * np.arange(len(distances)) + runs.values.argmax(axis=1)
                jacobian = jacobian - jacobian[highest.repeat(length)]
            yield jacobian[np.flatnonzero((prices > 0) & (prices * distances <= gap))]

    def arguments(self, number: int) -> list[Argument]:
        if number not in self._arguments:
            self._arguments[number] = self._sweeps(number, self._trace)
        return self._arguments[number]

    def _convex(self, change: Any, number: int, step: Any) -> Any:
        return self._tape.batches[number].op.curvature * change(number, step)

    def _moved(self, number: int, step: Any, change: Any, clip: Any) -> list[Any]:
        batch, moved = self._tape.batches[number], []
        for i, (arg, direction) in enumerate(zip(self.arguments(number), batch.first.monotone)):
            value = arg.value + arg.jacobian @ step
            for inner, weights in arg.inner.items():
                value = value + weights @ change(inner, step)
            if arg.inner and batch.op.direction(i) == WITH_SIZE:
                # The term is monotone, and so convex, only while its argument keeps its sign.
                value = clip(direction * value, 0)
            moved.append(value)
        return moved

    def _change(self, number: int, step: Array) -> Array:
        moved = self._moved(number, step, self._change, np.maximum)
        return self._tape.batches[number].op.forward(moved)[0] - self._trace.values[number]

    def _expression(self, number: int, step: Any) -> Any:
        expression = self._tape.batches[number].op.expression
        assert expression is not None
        moved = self._moved(number, step, self._expression, cp.maximum)
        return expression(*moved) - self._trace.values[number]
