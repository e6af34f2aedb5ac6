"""A model's structure: all that its Parameters' values and its bounds leave the same."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.tape import Sweep, Tape, Trace, nodes_below
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.graph.graph import NONLINEAR, VARIABLES, Graph
from lcpg_model.graph.op import OpName
from lcpg_model.linalg.arrays import Array
from lcpg_model.linalg.cones import Cone
from lcpg_model.model.cone_terms import ConeTerms
from lcpg_model.model.prox_terms import ArgumentSweeps, is_l1, spectrum_of
from lcpg_model.model.rows import RowKind, RowTable, two_sided
from lcpg_model.model.scales import Lengths
from lcpg_model.model.sides import find_sides
from lcpg_model.subproblem.data import ConvexSet
from lcpg_model.subproblem.terms import by_matrix

# This many concave rows leave a feasible set with pockets to choose among.
MANY_OBSTACLES = 10


class Model:
    """An objective and rows on a flat vector. `domains` must be positive where they are defined.

    `cones` are further constraints as a conic solver takes them, and `cone_terms` the same ones for
    Newton steps. Only a smooth form has `blocks`, the rows that lie in cones.

    No solve changes it. What is worked out on first use depends on the structure alone.
    """

    def __init__(
        self,
        graph: Graph,
        objective: Affine,
        rows: Affine,
        kinds: Array,
        cones: ConvexSet | None = None,
        domains: tuple[Affine, ...] = (),
        cone_terms: ConeTerms | None = None,
        blocks: Sequence[tuple[Cone, Array]] = (),
    ) -> None:
        self.cone_terms, self.blocks = cone_terms, blocks
        self.graph, self.cones, self.domains = graph, cones, domains
        self.size = graph.nodes[VARIABLES].size
        # The objective's constant is kept apart, so that it rounds away none of the rest.
        self.constant = float(objective.offset[0])
        objective = objective.shifted(-objective.offset)
        self.objective, self.all_rows, self.all_kinds = objective, rows, kinds
        is_nonlinear = graph.row_maximum(rows, "degree") == NONLINEAR
        self.nonlinear_ids, self.affine_ids = (
            is_nonlinear.nonzero()[0],
            (~is_nonlinear).nonzero()[0],
        )
        self.outputs = concatenate([objective, rows.take(self.nonlinear_ids)])
        self.tape = Tape(graph, self.outputs)
        self.affine_tape = Tape(graph, rows.take(self.affine_ids))
        own = kinds[is_nonlinear]
        self._is_two_sided = two_sided(own)
        self.divisors = [batch.args[-1] for batch in self.tape.batches if batch.op.has_pole]
        self.has_open_domains = any(
            batch.op.has_pole or batch.op.name in (OpName.LOG, OpName.POWER)
            for batch in self.tape.batches
        )
        self.penalties = {batch.op.name for batch in self.tape.batches if batch.op.is_penalty}
        self.lengths = Lengths(self.tape)
        self.sides = find_sides(graph, self.outputs)
        self.has_affine_objective = graph.degree(objective) != NONLINEAR
        self.is_convex = not self._is_two_sided.any() and graph.is_convex(self.outputs, 1)
        self.derived: dict[Any, Any] = {}  # its epigraph, and the plan of its Newton steps
        self._rows: RowTable | None = None

    def row_table(self, trace: Trace) -> RowTable:
        """From a run of `affine_tape`. Unless that reads a matrix, every run gives the same."""
        tape = self.affine_tape
        if self._rows is not None:
            return self._rows
        matrix = Sweep(tape, tape.outputs, np.zeros(self.affine_ids.size))(trace)[0]
        if sp.issparse(matrix):
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        rows = RowTable(self.all_kinds, self.nonlinear_ids, self.affine_ids, matrix, self.blocks)
        self._rows = None if tape.varying else rows
        return rows

    @cached_property
    def has_many_obstacles(self) -> bool:
        """Whether the nonlinear rows are inequalities, and mostly ones like |A x - b| >= r."""
        # The domain of an atom is no obstacle, since a path has no other side of it to choose.
        written = self.nonlinear_ids[self.all_kinds[self.nonlinear_ids] != RowKind.DOMAIN]
        if written.size < MANY_OBSTACLES or self._is_two_sided.any():
            return False
        rows = self.all_rows.take(written)
        is_nonlinear = self.graph.per_entry(rows, "degree") == NONLINEAR
        is_concave = rows.weights * self.graph.per_entry(rows, "curvature") < 0
        other_terms = np.bincount(rows.rows, is_nonlinear & ~is_concave, rows.size)
        return 2 * int(np.count_nonzero(other_terms)) < rows.size

    @cached_property
    def sweep(self) -> Sweep:
        """For the Jacobian beside the prox terms."""
        return Sweep(self.tape, self.tape.outputs, np.append(1, ~self._is_two_sided))

    @cached_property
    def whole_sweep(self) -> Sweep:
        """For the Jacobian with a subgradient at every kink."""
        return Sweep(self.tape, self.tape.outputs, np.zeros(self.outputs.size))

    @cached_property
    def argument_sweeps(self) -> ArgumentSweeps:
        return ArgumentSweeps(self.tape)

    @cached_property
    def spectral_counts(self) -> Array | None:
        """How often each variable occurs in its matrix, if every prox term has a closed form."""
        spectra = [spectrum_of(node) for node in self.sides.prox_terms]
        if not (matrices := by_matrix(spectra + (self.cones.spectra if self.cones else []))):
            return None
        counts, in_rows = np.ones(self.size), self.outputs.take(np.arange(1, self.outputs.size))
        for matrix in matrices:
            counts[matrix.index] = matrix.counts
        below = (self.graph.nodes[number] for number in nodes_below(self.graph, in_rows))
        entries = np.concatenate([matrix.index.ravel() for matrix in matrices])
        has_l1_rows = any(is_l1(n) and np.isin(n.args[0].columns, entries).any() for n in below)
        return None if has_l1_rows else counts
