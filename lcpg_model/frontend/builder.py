"""What a rule may do: add nodes to the graph, and record the domains that they imply."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.frontend.cvxpy_internals import value_of
from lcpg_model.frontend.survey import check_parameter
from lcpg_model.frontend.terms import Term
from lcpg_model.graph.affine import NODE_SHIFT, Affine
from lcpg_model.graph.graph import CONSTANT, NONLINEAR, Graph, Mode
from lcpg_model.graph.op import Op, OpName, Reduction
from lcpg_model.linalg.arrays import Matrix


@dataclass(frozen=True)
class Domain:
    """`vector > 0`. Where it is `closed`, the atom is finite on the edge, so a solution may be."""

    vector: Affine
    closed: bool
    origin: Any
    is_convention: bool = False  # the atom has a value beyond it, but CVXPY allows none


class Builder:
    def __init__(self, graph: Graph, is_dcp: Callable[[], bool]) -> None:
        self.graph, self._is_dcp = graph, is_dcp
        self.mode = Mode.KINKS
        self.origin: Any = None
        self.domains: dict[Hashable, Domain] = {}
        self.implied_zeros: list[Affine] = []
        self.frozen: list[tuple[Any, Any]] = []  # Parameters whose values shaped the graph
        self._matrices: dict[Any, list[Matrix]] = {}

    @cached_property
    def has_dcp_domains(self) -> bool:
        """Whether atoms such as x**3 mean x >= 0, as they do where CVXPY solves the problem."""
        return self._is_dcp()

    def apply(self, op: Op, *args: Affine, size: int | None = None) -> Affine:
        if size is None:
            size = args[0].size // op.length if isinstance(op, Reduction) else args[0].size
        return self.graph.apply(op, list(args), size, self.mode, self.origin)

    def require_positive(
        self, vector: Affine, closed: bool = False, is_convention: bool = False
    ) -> None:
        degree = self.graph.degree(vector)
        is_evident = degree == NONLINEAR and self.graph.is_nonneg(vector)
        if degree != CONSTANT and not is_evident:
            # An entry that is data may lie on the edge, where no step could move it inside.
            if vector.size > 1 and not (varying := self.graph.row_maximum(vector, "degree")).all():
                vector = vector.take(np.flatnonzero(varying))
            earlier = self.domains.get(vector.fingerprint)
            closed = closed or (earlier is not None and earlier.closed)
            self.domains[vector.fingerprint] = Domain(vector, closed, self.origin, is_convention)

    def number(self, expr: Any) -> Any:
        """A constant's present value. The model is compiled again if that changes."""
        for parameter in expr.parameters():
            check_parameter(parameter, value := value_of(parameter))
            self.frozen.append((parameter, copy(value)))
        return value_of(expr)

    def before_squaring(self, vector: Affine) -> Affine:
        """`vector`, with abs, hinge or norm marked as smooth: squaring removes a kink at zero.

        So is a 2-norm less a distance, whose square is convex in it only far from its kink.
        """
        if self.mode is not Mode.KINKS or not vector.is_selection:
            return vector
        nodes, smoothed = self.graph.nodes, {}
        for source in vector.sources:
            node = nodes[source]
            if not (node.op.kinked and node.op.name in (OpName.ABS, OpName.POS, OpName.NORM)):
                continue
            shifts = (vector.offset * vector.weights)[vector.columns >> NODE_SHIFT == source]
            is_harmless = not shifts.any() or (node.op.is_two_norm and (shifts <= 0).all())
            if is_harmless and not self.graph.reads_sided(node.args[0]):
                output = self.graph.apply(node.op, node.args, node.size, Mode.NONE, node.origin)
                smoothed[source] = output.sources[0]
        return vector.renumbered(smoothed) if smoothed else vector

    def identify(self, data: Term) -> Hashable:
        """A key shared by equal matrices. CVXPY copies a matrix at each use."""
        assert data.read is not None
        if not data.fixed:
            return data.read
        matrix = data.read()
        entries = matrix.data if sp.issparse(matrix) else matrix
        sample = entries.flat[:: max(entries.size // 64, 1)].tobytes()
        alike = self._matrices.setdefault((matrix.shape, sp.issparse(matrix), sample), [])
        for other in alike:
            if other is matrix or same_values(other, matrix):
                return id(other)
        alike.append(matrix)
        return id(matrix)


def same_values(first: Any, second: Any) -> bool:
    if sp.issparse(first) and sp.issparse(second):
        return bool((first != second).nnz == 0)
    return bool(np.array_equal(first, second))
