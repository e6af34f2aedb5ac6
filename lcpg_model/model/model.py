"""The numerical model that the method works on: an objective, rows and bounds on a flat vector."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.autodiff.tape import Sweep, Tape, Trace, nodes_below
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.graph.graph import NONLINEAR, VARIABLES, Graph
from lcpg_model.linalg.arrays import (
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
from lcpg_model.model.prox_terms import ArgumentSweeps, L1Weights, ProxTerms, is_l1, spectrum_of
from lcpg_model.model.rows import RowKind, Side, tighten
from lcpg_model.model.scales import Lengths, Sizes
from lcpg_model.model.sides import find_sides
from lcpg_model.subproblem.data import ConvexSet
from lcpg_model.subproblem.terms import by_matrix

# The slope at a cusp may promise any rounding error: at most this many times the terms' own counts.
CUSP = 1e7


@dataclass
class Calls:
    evaluations: int = 0
    gradients: int = 0
    products: int = 0  # with the whole model's Hessian, in place of steps
    subproblems: int = 0
    failures: int = 0  # of the subproblems
    factorisations: int = 0  # one for each Newton step


@dataclass
class Point:
    x: Array
    base: float  # the objective without the terms that are rows
    objective: float  # without its constant
    rows: Array
    cone_violation: float
    trace: Trace
    sizes: Sizes | None = None  # once they are known

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.objective + self.rows.sum()))


@dataclass
class Linearization:
    """The first-order model at a point."""

    gradient: Array
    jacobian: Matrix
    absolute_jacobian: Matrix
    l1: Array | None
    row_l1: Matrix | None
    kept: ProxTerms
    magnitudes: Array  # of the objective's and each row's terms, which set their rounding errors
    term_rows: Array
    point_size: float
    expansion: Any = None  # what the Hessian needs of these slopes, where it is wanted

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

    def objective_change(self, lengths: Array) -> float:
        """To first order, at most, if each variable moves by its length."""
        change = (np.abs(self.gradient) + (0.0 if self.l1 is None else self.l1)) @ lengths
        if self.term_rows.any():
            change += (self.absolute_jacobian @ lengths)[self.term_rows].sum()
        return float(change + self.kept.objective_size())

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.magnitudes.sum() + self.gradient.sum()))

    def l1_weights(self, multipliers: Array) -> Array | None:
        """The Lagrangian's weights on |x|."""
        if self.row_l1 is None:
            return self.l1
        return combine_rows(multipliers, self.row_l1) + (0.0 if self.l1 is None else self.l1)

    def change_since(
        self, earlier: "Linearization", weight: float, multipliers: Array, adjoints: Any = None
    ) -> Array:
        """In the gradient of `weight * objective + multipliers @ rows`."""
        change = weight * (self.gradient - earlier.gradient)
        change += combine_rows(multipliers, self.jacobian)
        change -= combine_rows(multipliers, earlier.jacobian)
        weights = np.append(weight, multipliers)
        return change + self.kept.gradient_change(earlier.kept, weights, adjoints or {})


class Model:
    """Its rows are the nonlinear ones, then the affine ones that are not bounds."""

    def __init__(
        self, graph: Graph, objective: Affine, rows: Affine, kinds: Array, cones: ConvexSet | None
    ) -> None:
        self.graph, self.cones = graph, cones
        self.size = graph.nodes[VARIABLES].size
        # The objective's constant is kept apart, so that it rounds away none of the rest.
        self.constant = float(objective.offset[0])
        objective = objective.shifted(-objective.offset)
        self.objective, self.all_rows, self.all_kinds = objective, rows, kinds
        nonlinear = graph.row_maximum(rows, "degree") == NONLINEAR
        self._nonlinear_ids, self._affine_ids = (
            np.flatnonzero(nonlinear),
            np.flatnonzero(~nonlinear),
        )
        self.outputs = concatenate([objective, rows.take(self._nonlinear_ids)])
        self.tape = Tape(graph, self.outputs)
        two_sided = np.isin(kinds[nonlinear], (RowKind.EQUALITY, RowKind.ABS_TERM))
        self._sweep = Sweep(self.tape, self.tape.outputs, np.append(1, ~two_sided))
        self._argument_sweeps = ArgumentSweeps(self.tape)
        self._affine_tape = Tape(graph, rows.take(self._affine_ids))
        self._poles = [batch.args[-1] for batch in self.tape.batches if batch.op.has_pole]
        self.has_open_domains = any(
            b.op.has_pole or b.op.name in ("log", "power") for b in self.tape.batches
        )
        self._lengths = Lengths(self.tape)
        self.sides = find_sides(graph, self.outputs)
        self.has_affine_objective = graph.degree(objective) != NONLINEAR
        self.is_convex = not two_sided.any() and graph.is_convex(self.outputs, 1)
        self.calls = Calls()

    @cached_property
    def spectral_counts(self) -> Array | None:
        """How often each variable occurs in its matrix, if all that is kept has a proximal map."""
        spectra = [spectrum_of(node) for node in self.sides.kept]
        if not (matrices := by_matrix(spectra + (self.cones.spectra if self.cones else []))):
            return None
        counts, in_rows = np.ones(self.size), self.outputs.take(np.arange(1, self.outputs.size))
        for matrix in matrices:
            counts[matrix.index] = matrix.counts
        below = (self.graph.nodes[number] for number in nodes_below(self.graph, in_rows))
        entries = np.concatenate([matrix.index.ravel() for matrix in matrices])
        has_l1_rows = any(is_l1(n) and np.isin(n.args[0].columns, entries).any() for n in below)
        return None if has_l1_rows else counts

    def load(self, lower: Array, upper: Array) -> None:
        """Read the affine rows at the Parameters' present values, and move bounds out of them."""
        self.given_bounds = lower, upper
        ids, kinds = self._affine_ids, self.all_kinds[self._affine_ids]
        trace = self._affine_tape.run(np.zeros(self.size))
        offsets = self._affine_tape.outputs(trace.values)
        if self._affine_tape.varying or not hasattr(self, "matrix"):  # or only offsets can change
            self._load_matrix(trace, kinds)
        counts, general, entries = self._affine_parts
        excess = np.where(kinds == RowKind.EQUALITY, np.abs(offsets), offsets)
        constant_excess = excess[~general & (counts == 0)]

        self.lower, self.upper = Side.of(lower, -1), Side.of(upper, 1)
        single = np.flatnonzero(~general & (counts == 1))
        if single.size:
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

        self.offsets = offsets[general]
        self.row_ids = np.concatenate([self._nonlinear_ids, ids[general]])
        self.kinds = self.all_kinds[self.row_ids]
        self.is_affine = np.arange(self.row_ids.size) >= self._nonlinear_ids.size
        self.is_term = self.kinds >= RowKind.ABS_TERM
        self.is_two_sided = (self.kinds == RowKind.EQUALITY) | (self.kinds == RowKind.ABS_TERM)
        self._other_slope = np.where(self.is_two_sided, -1.0, 0.0)
        self.is_strict = (self.kinds == RowKind.STRICT) | (self.kinds == RowKind.DOMAIN)
        # Otherwise some row holds only in the limit, and the objective may have to rise.
        self.is_monotone = not (~self.is_affine & ~self.is_strict & ~self.is_term).any()
        self.has_slack = self.kinds == RowKind.STRICT  # the inequalities that a history watches
        self.has_constant = np.append(
            self.outputs.offset[1:] != 0, np.zeros(self.offsets.size, bool)
        )
        self._l1_weights = L1Weights(self.tape, (self.kinds.size, self.size))

    def _load_matrix(self, trace: Trace, kinds: Array) -> None:
        tape = self._affine_tape
        matrix = Sweep(tape, tape.outputs, np.zeros(kinds.size))(trace)[0]
        if sp.issparse(matrix):
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        counts = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
        general = (counts > 1) | (kinds >= RowKind.ABS_TERM)
        single = sp.csr_array(matrix[np.flatnonzero(~general & (counts == 1))])
        self.matrix = _best_storage(matrix if general.all() else matrix[np.flatnonzero(general)])
        self._affine_parts = counts, general, single

    def for_run(self, calls: Calls | None = None) -> Self:
        """A copy that counts into `calls`, so that a run leaves the compiled model as it was."""
        own = copy.copy(self)
        own.calls = calls or Calls()
        return own

    def from_written(self, x: Array) -> Array:
        """This model's variables, given the user's."""
        return x

    def on_kinks(self, x: Array) -> Array:
        """`x`, with what belongs on an l1 kink put exactly there."""
        return x

    def as_written(self, point: Point) -> tuple[Array, float]:
        """The user's variables and objective at a point."""
        return point.x, point.objective + self.constant

    def row_duals(self, multipliers: Array, bound_multipliers: Array) -> Array:
        """The multipliers of all the rows given, those that became bounds included."""
        duals = np.zeros(self.all_kinds.size)
        duals[self.row_ids] = multipliers
        for side, sign in ((self.lower, -1), (self.upper, 1)):
            own = (side.row >= 0) & (sign * bound_multipliers > 0)
            duals[side.row[own]] += bound_multipliers[own] / side.slope[own]
        return duals

    def by_node(self, adjoints: dict[int, list[Array]]) -> dict[int, Array]:
        """Those of batches' first arguments, by the number of the node in the user's graph."""
        return {self.tape.batches[batch].number: parts[0] for batch, parts in adjoints.items()}

    def excess(self, rows: Array) -> Array:
        """By how much each row misses its constraint; for a term, its value."""
        return np.maximum(rows, self._other_slope * rows) + 0.0

    def evaluate(self, x: Array) -> Point:
        self.calls.evaluations += 1
        trace = self.tape.run(x)
        outputs = self.tape.outputs(trace.values)
        rows = np.concatenate([outputs[1:], self.matrix @ x + self.offsets])
        base = float(outputs[0])
        objective = base + float(self.excess(rows)[self.is_term].sum())
        return Point(
            x, base, objective, rows, self.cones.violation(x) if self.cones else 0.0, trace
        )

    def linearize(self, point: Point) -> Linearization:
        outputs, weights = self._sweep(point.trace)
        gradient, jacobian = first_and_rest(outputs)
        if self.offsets.size:
            jacobian = self._with_affine_rows(jacobian)
        if sp.issparse(jacobian):
            jacobian.sum_duplicates()  # sorts it, before anything shares its pattern
        return self.slopes(point, gradient, jacobian, weights)

    def slopes(
        self, point: Point, gradient: Array, jacobian: Matrix, kept_weights: dict[int, Matrix]
    ) -> Linearization:
        self.calls.gradients += 1
        kept = ProxTerms(self._argument_sweeps, point.trace, kept_weights)
        l1, row_l1 = self._l1_weights(kept.l1)
        size, sizes = np.abs(point.x), absolute(jacobian)
        magnitudes = np.concatenate(
            [self.tape.outputs.magnitudes(point.trace.values), np.abs(self.offsets)]
        )
        magnitudes[0] += min(np.abs(gradient) @ size, CUSP * magnitudes[0])
        magnitudes[1:] += sizes @ size
        return Linearization(
            gradient, jacobian, sizes, l1, row_l1, kept, magnitudes, self.is_term, largest(size)
        )

    def sizes(self, point: Point) -> Sizes:
        point.sizes = point.sizes or self._sizes(point)
        return point.sizes

    def _sizes(self, point: Point) -> Sizes:
        lengths, widths = self._lengths(point.trace), self.box[1] - self.box[0]
        lengths = np.where(widths > 0, np.minimum(lengths, widths), lengths)
        spans = self._lengths.spans(point.trace, lengths)
        rows = np.append(spans[1:], absolute(self.matrix) @ lengths)
        terms = self.excess(point.rows)[self.is_term].sum()
        atoms = self._lengths.of_atoms(point.trace, 0.0)[0] + terms
        return Sizes(lengths, rows, spans[0] + terms + rows[self.is_term].sum(), atoms)

    def subgradient(self, point: Point, multipliers: Array) -> Array:
        """Of the Lagrangian, with no term kept."""
        outputs = Sweep(self.tape, self.tape.outputs, np.zeros(self.outputs.size))(point.trace)[0]
        own = np.append(1.0, multipliers[~self.is_affine]) @ outputs
        return own + multipliers[self.is_affine] @ self.matrix

    def hessian_products(
        self, point: Point, weight: float, multipliers: Array, kept: Any = None, op_of: Any = None
    ) -> HessianProducts:
        """With the Hessian of `weight * objective + multipliers @ rows`."""
        weights = np.append(weight, multipliers[~self.is_affine])
        return HessianProducts(self.tape, point.trace, weights, kept, op_of)

    def defined_at(self, x: Array) -> tuple[Point, Linearization] | None:
        """The point and its slopes, if both are finite."""
        point = self.evaluate(x)
        if point.is_defined and (slopes := self.linearize(point)).is_defined:
            return point, slopes
        return None

    def probe(self, x: Array) -> Point | None:
        """The model at a point that is no iterate, if it is defined there."""
        try:
            point = self.evaluate(np.clip(x, *self.box))
        except Exception:  # a user's function may refuse such a point, which is no reason to stop
            return None
        return point if point.is_defined else None

    def crosses_pole(self, start: Point, end: Point) -> bool:
        """Whether a divisor has changed sign, so that the step jumped over an undefined point."""
        return any((d(start.trace.values) * d(end.trace.values) < 0).any() for d in self._poles)

    def _with_affine_rows(self, jacobian: Matrix) -> Matrix:
        if not jacobian.shape[0]:
            return self.matrix
        entries = stored_entries(jacobian) + stored_entries(self.matrix)
        if prefers_dense(entries, (self.kinds.size, self.size)):
            return stack_rows(dense(jacobian), dense(self.matrix))
        return stack_rows(jacobian, self.matrix)


def _best_storage(matrix: Matrix) -> Matrix:
    entries = matrix.nnz if sp.issparse(matrix) else int(np.count_nonzero(matrix))
    return dense(matrix) if prefers_dense(entries, matrix.shape) else sp.csr_array(matrix)
