"""The numerical model that the method works on: an objective, rows and bounds on a flat vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import (
    Array,
    Matrix,
    absolute,
    combine_rows,
    dense,
    first_and_rest,
    largest,
    prefers_dense,
    row_norms,
    stack_rows,
    stored_entries,
)
from lcpg_model.oracles.affine import Affine, concatenate
from lcpg_model.oracles.graph import NONLINEAR, VARIABLES, Graph
from lcpg_model.oracles.hessian import KnownHessian
from lcpg_model.oracles.kept import ArgumentSweeps, KeptTerms, L1Weights
from lcpg_model.oracles.rows import Kind, Side, tighten
from lcpg_model.oracles.sides import find_sides
from lcpg_model.oracles.tape import Sweep, Tape, Trace
from lcpg_model.subproblem.data import ConvexSet


@dataclass
class Point:
    x: Array
    base: float  # the objective without the terms that are rows
    objective: float
    rows: Array
    cone_violation: float
    trace: Trace

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.objective + self.rows.sum()))


@dataclass
class Slopes:
    """The first-order model at a point."""

    gradient: Array
    jacobian: Matrix
    absolute_jacobian: Matrix
    l1: Array | None
    row_l1: Matrix | None
    kept: KeptTerms
    magnitudes: Array  # of the objective's and each row's terms, which set their rounding errors
    term_rows: Array
    point_size: float

    @cached_property
    def row_norms(self) -> Array:
        norms = row_norms(self.jacobian)
        if self.row_l1 is not None:
            norms = np.maximum(norms, row_norms(self.row_l1))
        for weights in self.kept.weights.values():
            own = row_norms(weights)[1:]
            norms[: own.size] = np.maximum(norms[: own.size], own)
        return norms

    @cached_property
    def objective_norm(self) -> float:
        """The size of the objective's slope, its nonsmooth terms included."""
        parts = [self.gradient, self.row_norms[self.term_rows]]
        parts += [] if self.l1 is None else [self.l1]
        parts += [dense(weights[:1])[0] for weights in self.kept.weights.values()]
        return float(np.sqrt(sum(part @ part for part in parts)))

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.magnitudes.sum()))

    def change_since(self, earlier: "Slopes", weight: float, multipliers: Array) -> Array:
        """In the gradient of `weight * objective + multipliers @ rows`."""
        change = weight * (self.gradient - earlier.gradient)
        change += combine_rows(multipliers, self.jacobian)
        change -= combine_rows(multipliers, earlier.jacobian)
        return change + self.kept.gradient_change(earlier.kept, np.append(weight, multipliers))


class Model:
    """Its rows are the nonlinear ones, then the affine ones that are not bounds."""

    def __init__(
        self, graph: Graph, objective: Affine, rows: Affine, kinds: Array, cones: ConvexSet | None
    ) -> None:
        self.graph, self.cones = graph, cones
        self.size = graph.nodes[VARIABLES].size
        self.all_rows, self.all_kinds = rows, kinds
        nonlinear = graph.row_maximum(rows, "degree") == NONLINEAR
        self._nonlinear_ids, self._affine_ids = (
            np.flatnonzero(nonlinear),
            np.flatnonzero(~nonlinear),
        )
        self.outputs = concatenate([objective, rows.take(self._nonlinear_ids)])
        self.tape = Tape(graph, self.outputs)
        two_sided = np.isin(kinds[nonlinear], (Kind.EQUALITY, Kind.ABS_TERM))
        self._sweep = Sweep(self.tape, self.tape.outputs, np.append(1, ~two_sided))
        self._argument_sweeps = ArgumentSweeps(self.tape)
        self._affine_tape = Tape(graph, rows.take(self._affine_ids))
        self._poles = [batch.args[-1] for batch in self.tape.batches if batch.op.has_pole]
        self.sides = find_sides(graph, self.outputs)
        # Otherwise a term's slope passes in and out of the gradient, and differences mean nothing.
        self.has_whole_gradient = not (self.sides.kept or self.sides.under_smooth)
        self.has_affine_objective = graph.degree(objective) != NONLINEAR
        self.is_convex = not two_sided.any() and graph.is_convex(self.outputs, 1)
        self.evaluations = self.gradients = 0

    def load(self, lower: Array, upper: Array, units: Array | None = None) -> None:
        """Read the affine rows at the Parameters' present values, and move bounds out of them.

        The bounds given are in the user's units. With `units`, the model's vector is `x / units`.
        """
        self._given_bounds = lower, upper
        self.units = self.tape.units = self._affine_tape.units = units
        lower, upper = self.in_own_units(lower), self.in_own_units(upper)
        vars(self).pop("known_hessian", None)
        ids, kinds = self._affine_ids, self.all_kinds[self._affine_ids]
        matrix, offsets = _affine_parts(self._affine_tape, self.size)
        counts = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
        general = (counts > 1) | (kinds >= Kind.ABS_TERM)
        excess = np.where(kinds == Kind.EQUALITY, np.abs(offsets), offsets)
        constant_excess = excess[~general & (counts == 0)]

        self.lower, self.upper = Side.of(lower, -1), Side.of(upper, 1)
        single = np.flatnonzero(~general & (counts == 1))
        if single.size:
            entries = sp.csr_array(matrix[single])
            facts = ids[single], kinds[single], entries.indices, entries.data, offsets[single]
            tighten(self.lower, -1, *facts)
            tighten(self.upper, 1, *facts)
        low = np.maximum(self.lower.limit, self.lower.edge)
        high = np.minimum(self.upper.limit, self.upper.edge)
        overlaps = (low - high)[low - high > 1e-12 * np.abs(high)]
        # By how much constant rows and opposite bounds fail, whatever the point.
        self.contradiction = largest(np.append(constant_excess[constant_excess > 1e-12], overlaps))
        self.lower.limit = np.minimum(self.lower.limit, self.upper.limit)
        self.box = np.minimum(low, high), high
        self.has_edges = bool(np.isfinite([self.lower.edge, self.upper.edge]).any())

        self.matrix = _best_storage(matrix if general.all() else matrix[np.flatnonzero(general)])
        self.offsets = offsets[general]
        self.row_ids = np.concatenate([self._nonlinear_ids, ids[general]])
        self.kinds = self.all_kinds[self.row_ids]
        self.is_affine = np.arange(self.row_ids.size) >= self._nonlinear_ids.size
        self.is_term = self.kinds >= Kind.ABS_TERM
        self.is_two_sided = (self.kinds == Kind.EQUALITY) | (self.kinds == Kind.ABS_TERM)
        self._other_slope = np.where(self.is_two_sided, -1.0, 0.0)
        self.is_strict = (self.kinds == Kind.STRICT) | (self.kinds == Kind.DOMAIN)
        self.has_constant = np.append(
            self.outputs.offset[1:] != 0, np.zeros(self.offsets.size, bool)
        )
        self._l1_weights = L1Weights(self.tape, (self.kinds.size, self.size))

    def rescale(self, units: Array | None) -> None:
        if units is not self.units:
            self.load(*self._given_bounds, units)

    def in_user_units(self, x: Array) -> Array:
        return x if self.units is None else x * self.units

    def in_own_units(self, x: Array) -> Array:
        return x if self.units is None else x / self.units

    def excess(self, rows: Array) -> Array:
        """By how much each row misses its constraint; for a term, its value."""
        return np.maximum(rows, self._other_slope * rows) + 0.0

    def evaluate(self, x: Array) -> Point:
        self.evaluations += 1
        trace = self.tape.run(x)
        outputs = self.tape.outputs(trace.values)
        rows = np.concatenate([outputs[1:], self.matrix @ x + self.offsets])
        base = float(outputs[0])
        objective = base + float(self.excess(rows)[self.is_term].sum())
        return Point(
            x, base, objective, rows, self.cones.violation(x) if self.cones else 0.0, trace
        )

    def linearize(self, point: Point) -> Slopes:
        self.gradients += 1
        outputs, weights = self._sweep(point.trace)
        kept = KeptTerms(self._argument_sweeps, point.trace, weights)
        gradient, jacobian = first_and_rest(outputs)
        if self.offsets.size:
            jacobian = self._with_affine_rows(jacobian)
        if sp.issparse(jacobian):
            jacobian.sum_duplicates()  # sorts it, before anything shares its pattern
        l1, row_l1 = self._l1_weights(kept.l1)
        size, sizes = np.abs(point.x), absolute(jacobian)
        magnitudes = np.concatenate(
            [self.tape.outputs.magnitudes(point.trace.values), np.abs(self.offsets)]
        ) + np.append(np.abs(gradient) @ size, sizes @ size)
        return Slopes(
            gradient, jacobian, sizes, l1, row_l1, kept, magnitudes, self.is_term, largest(size)
        )

    def defined_at(self, x: Array) -> tuple[Point, Slopes] | None:
        """The point and its slopes, if both are finite."""
        point = self.evaluate(x)
        if point.is_defined and (slopes := self.linearize(point)).is_defined:
            return point, slopes
        return None

    def crosses_pole(self, start: Point, end: Point) -> bool:
        """Whether a divisor has changed sign, so that the step jumped over an undefined point."""
        return any((d(start.trace.values) * d(end.trace.values) < 0).any() for d in self._poles)

    @cached_property
    def known_hessian(self) -> KnownHessian:
        return KnownHessian(self.tape, np.zeros(0, dtype=bool))

    def hessian_with_rows(self) -> KnownHessian:
        return KnownHessian(self.tape, self.is_two_sided[~self.is_affine])

    def _with_affine_rows(self, jacobian: Matrix) -> Matrix:
        if not jacobian.shape[0]:
            return self.matrix
        entries = stored_entries(jacobian) + stored_entries(self.matrix)
        if prefers_dense(entries, (self.kinds.size, self.size)):
            return stack_rows(dense(jacobian), dense(self.matrix))
        return stack_rows(jacobian, self.matrix)


def _affine_parts(tape: Tape, size: int) -> tuple[Matrix, Array]:
    trace = tape.run(np.zeros(size))
    offsets = tape.outputs(trace.values)
    matrix, _ = Sweep(tape, tape.outputs, np.zeros(offsets.size))(trace)
    if sp.issparse(matrix):
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix, offsets


def _best_storage(matrix: Matrix) -> Matrix:
    entries = matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix))
    return dense(matrix) if prefers_dense(entries, matrix.shape) else sp.csr_array(matrix)
