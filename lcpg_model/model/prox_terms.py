"""The convex terms that a subproblem keeps exact, with their arguments linearised."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.tape import Sweep, Tape, Trace
from lcpg_model.graph.affine import Affine
from lcpg_model.graph.graph import NONLINEAR, VARIABLES, Node
from lcpg_model.graph.op import WITH_SIZE, Op, OpName
from lcpg_model.linalg.arrays import Array, Matrix, dense, first_and_rest
from lcpg_model.ops.matrices import Spectral
from lcpg_model.subproblem.data import Solution
from lcpg_model.subproblem.terms import Argument, ConvexTerm, ProxTerm, Spectrum


def is_l1(node: Node) -> bool:
    return node.plain and node.op.name is OpName.ABS


def is_max_or_norm(op: Op) -> bool:
    """Whether it is a maximum or a 2-norm of its argument's entries."""
    return op.name in (OpName.ABS, OpName.POS, OpName.MAX) or op.is_two_norm


def groups_of(node: Node, arg: Affine) -> Array | None:
    """The variables of each term, if the terms are 2-norms of disjoint groups."""
    if not (node.plain and node.op.is_two_norm):
        return None
    if (np.abs(arg.weights) != 1).any() or np.unique(arg.columns).size < arg.size:
        return None
    return arg.columns.reshape(-1, node.args[0].size // node.size)


def plain_matrix(arg: Affine, shape: tuple[int, ...]) -> tuple[Array, Array, float] | None:
    """`index`, `shift` and `factor`, if it is `factor * (x[index] + shift)`, and each variable
    occurs once, or else as in a symmetric matrix.
    """
    if arg.sources != [VARIABLES] or not arg.is_selection or np.ptp(arg.weights) or len(shape) != 2:
        return None
    index, shift = arg.columns.reshape(shape), arg.offset.reshape(shape) / arg.weights[0]
    is_symmetric = np.array_equal(index, index.T) and np.array_equal(shift, shift.T)
    distinct = shape[0] * (shape[0] + 1) // 2 if is_symmetric else index.size
    is_plain = np.count_nonzero(np.bincount(arg.columns)) == distinct
    return (index, shift, float(arg.weights[0])) if is_plain else None


def spectrum_of(node: Node) -> Spectrum | None:
    """If it weighs the spectrum of a matrix of variables."""
    op = node.op
    if not isinstance(op, Spectral) or op.sorted_weights is None:
        return None
    if (found := plain_matrix(node.args[0], op.shapes[0])) is None:
        return None
    index, shift, factor = found
    is_reversed = op.of_eigenvalues and factor < 0
    weights = factor * op.sorted_weights[::-1] if is_reversed else abs(factor) * op.sorted_weights
    return Spectrum(index, shift, op.of_eigenvalues, weights)


class ArgumentSweeps:
    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._sweeps: dict[int, list[Sweep]] = {}
        self._constant: dict[int, list[tuple[Matrix, dict[int, Matrix]]]] = {}
        nodes = [(number, b.first) for number, b in enumerate(tape.batches) if b.first.has_prox]
        self.spectra = {number: spectrum_of(node) for number, node in nodes}

    def __call__(self, number: int, trace: Trace) -> list[tuple[Array, Matrix, dict[int, Matrix]]]:
        """Each argument's value and Jacobian, and its weights on the prox batches inside it."""
        batch = self.tape.batches[number]
        if number not in self._sweeps:
            self._sweeps[number] = [
                Sweep(self.tape, arg, np.full(arg.offset.size, batch.op.curvature * direction))
                for arg, direction in zip(batch.args, batch.first.monotone)
            ]
        slopes = self._constant.get(number) or [sweep(trace) for sweep in self._sweeps[number]]
        if all(arg.blocks.keys() <= {VARIABLES} for arg in batch.args):
            self._constant[number] = slopes
        return [(arg(trace.values), *own) for arg, own in zip(batch.args, slopes)]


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
            part = selection.absolute.transposed_times(matrix)
            total = part if total is None else total + part
        first, rest = first_and_rest(total)
        if not (rest.data if sp.issparse(rest) else rest).any():
            return first, None
        rest = sp.csr_array(rest).sorted_indices()
        rest.resize(self._shape)
        return first, rest


class ProxTerms:
    """The prox terms at one point. `weights` has a row for each output of the tape."""

    def __init__(self, sweeps: ArgumentSweeps, trace: Trace, weights: dict[int, Matrix]) -> None:
        self._sweeps, self._trace = sweeps, trace
        self._terms: dict[int, ConvexTerm] = {}
        self.weights: dict[int, Matrix] = {}
        self.l1: dict[int, Matrix] = {}
        for number, matrix in weights.items():
            (self.l1 if is_l1(self._tape.batches[number].first) else self.weights)[number] = matrix

    @property
    def _tape(self) -> Tape:
        return self._sweeps.tape

    def objective_size(self) -> float:
        """Of the objective's prox terms, each of whose atoms counts as at least 1."""
        return sum(
            float(np.abs(dense(matrix[:1])[0]) @ np.maximum(np.abs(self._trace.values[number]), 1))
            for number, matrix in self.weights.items()
        )

    def for_subproblem(self, objective_weight: float, rows: int) -> tuple[ProxTerm, ...]:
        terms = []
        for number, matrix in self.weights.items():
            weights = sp.csr_array(matrix * self._tape.batches[number].op.curvature)
            weights.resize((1 + rows, weights.shape[1]))
            weights.data[: weights.indptr[1]] *= objective_weight
            weights.eliminate_zeros()
            weights.sort_indices()
            if weights.nnz:
                node, args = self._tape.batches[number].first, self._tape.arguments[number]
                terms.append(
                    ProxTerm(
                        weights,
                        self.term(number),
                        groups_of(node, args[0]),
                        self._sweeps.spectra[number],
                    )
                )
        return tuple(terms)

    def term(self, number: int) -> ConvexTerm:
        if number in self._terms:
            return self._terms[number]
        batch, args = self._tape.batches[number], []
        op, sign = batch.op, batch.op.curvature
        for i, (value, jacobian, below) in enumerate(self._sweeps(number, self._trace)):
            inner = [
                (self.term(n), w * self._tape.batches[n].op.curvature) for n, w in below.items()
            ]
            keeps_sign = bool(inner) and op.direction(i) == WITH_SIZE
            args.append(
                Argument(value, jacobian, tuple(inner), keeps_sign * batch.first.monotone[i])
            )
        self._terms[number] = ConvexTerm(
            args,
            sign * self._trace.values[number],
            lambda moved: sign * op.forward(moved)[0],
            op.name if is_max_or_norm(op) else None,
            lambda *moved: sign * op.expression(*moved),  # type: ignore[misc]
            number,
        )
        return self._terms[number]

    def shifted(
        self, terms: tuple[ProxTerm, ...], there: Trace, solution: Solution
    ) -> tuple[tuple[ProxTerm, ...], float]:
        """With each argument moved by the error of its linearisation at the end of the step.

        Also what the Lagrangian would gain if the step were corrected for those errors.
        """
        moved, regained, step = [], 0.0, solution.step
        for prox in terms:
            term = prox.term
            if self.has_nonlinear_args(term.number) and not any(arg.inner for arg in term.args):
                trues = there.args[term.number]
                errors = [true - arg.at(step) for arg, true in zip(term.args, trues)]
                args = [replace(arg, value=arg.value + e) for arg, e in zip(term.args, errors)]
                term = replace(term, args=args, _last=None)
                if term.number in solution.adjoints:
                    costs = np.append(1.0, solution.multipliers) @ prox.weights
                    regained += costs @ (term.change(step) - prox.term.change(step))
                    regained -= sum(map(np.dot, solution.adjoints[term.number], errors))
            moved.append(replace(prox, term=term))
        return tuple(moved), float(regained)

    def has_nonlinear_args(self, number: int) -> bool:
        """Whether a term's arguments are only approximated by their linearisations."""
        batches = self._tape.batches
        return any(
            batches[b].first.degree == NONLINEAR for a in batches[number].args for b in a.blocks
        )

    def gradient_change(
        self, earlier: "ProxTerms", multipliers: Array, adjoints: dict[int, list[Array]]
    ) -> Array | float:
        """What the arguments' curvature adds to the change in the Lagrangian's gradient."""
        change: Array | float = 0.0
        for number in filter(self.has_nonlinear_args, self.weights):
            matrix, op = self.weights[number], self._tape.batches[number].op
            weights = (multipliers[: matrix.shape[0]] @ matrix)[None, :]
            parts = adjoints.get(number) or op.pullback(weights, self._trace.saved[number])
            for part, new, old in zip(parts, self.term(number).args, earlier.term(number).args):
                change = change + dense(part).ravel() @ (new.jacobian - old.jacobian)
        return change

    def kink_normals(self, multipliers: Array, gap: float) -> Iterator[Matrix]:
        """For the terms within `gap` of a kink, the slopes of what must stay 0 on it."""
        for number, matrix in self.weights.items():
            if not is_max_or_norm(self._tape.batches[number].op) or self.term(number).args[0].inner:
                continue
            term, costs = (
                self.term(number),
                np.abs(multipliers[: matrix.shape[0]] @ matrix)[:, None],
            )
            jacobian, segments = (
                sp.csr_array(term.args[0].jacobian),
                term.args[0].value.reshape(costs.size, -1),
            )
            if term.kind is OpName.MAX:
                distances, length = term.value[:, None] - segments, segments.shape[1]
                highest = length * np.arange(len(segments)) + segments.argmax(axis=1)
                jacobian = jacobian - jacobian[highest.repeat(length)]
            else:
                distances = np.linalg.norm(segments, axis=1, keepdims=True).repeat(
                    segments.shape[1], 1
                )
            yield jacobian[np.flatnonzero((costs > 0) & (costs * distances <= gap))]


NO_PROX_TERMS = ProxTerms(None, None, {})  # type: ignore[arg-type]
