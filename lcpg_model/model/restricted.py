"""The same problem over some of its variables, with the others at 0 and their data left out."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.tape import nodes_below
from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine, add, concatenate
from lcpg_model.graph.graph import VARIABLES, Graph, Mode, Node
from lcpg_model.graph.op import Elementwise
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.model import Model
from lcpg_model.ops.elementwise import CONCAVE_PART, ramp_integral
from lcpg_model.ops.linear import MatrixTimes


def concave_parts(model: Model) -> set[int]:
    """The nodes that SCAD, MCP and capped l1 take from |x|, where only the objective reads them."""
    own = nodes_below(model.graph, model.objective) - nodes_below(model.graph, model.all_rows)
    return {number for number in own if model.graph.nodes[number].op.name == CONCAVE_PART}


class Restricted(Model):
    """Over `x[chosen]`. The `concave_parts` are only `share` as sharp."""

    def __init__(self, source: Model, chosen: Array, share: float = 1.0) -> None:
        old, eased = source.graph, concave_parts(source)
        self.graph = Graph(old.nonneg_variables[chosen])
        self._images = {
            VARIABLES: Affine.of_node(VARIABLES, chosen.size).sum_into(chosen, source.size)
        }
        needed = nodes_below(old, concatenate([source.objective, source.all_rows]))
        for number in sorted(needed - {VARIABLES}):
            node = _eased(old.nodes[number], share) if number in eased else old.nodes[number]
            self._images[number] = self._image(node, [self._copy(arg) for arg in node.args])
        objective = self._copy(source.objective).shifted(source.constant)
        super().__init__(self.graph, objective, self._copy(source.all_rows), source.all_kinds, None)
        self.load(*(bound[chosen] for bound in source.given_bounds))

    def _copy(self, vector: Affine) -> Affine:
        parts = [Affine.constant(vector.offset)]
        for source in vector.sources:
            own = vector.where(vector.columns >> NODE_SHIFT == source)
            terms = self._images[source].take(own.columns & ENTRY_MASK) * own.weights
            parts.append(terms.sum_into(own.rows, vector.size))
        return add(parts)

    def _image(self, node: Node, args: list[Affine]) -> Affine:
        """The node's value. What has become constant is worked out, and takes no further part."""
        op, mode = node.op, Mode.ALL if node.keepable else Mode.NONE
        varying = np.unique(np.concatenate([np.zeros(0, int), *(arg.rows for arg in args)]))
        if not varying.size:
            return Affine.constant(op.forward([arg.offset for arg in args])[0])
        if isinstance(op, Elementwise):
            fixed = np.array(op.forward([arg.offset for arg in args])[0], dtype=float)
            fixed[varying] = 0.0
            own = self.graph.apply(op, [arg.take(varying) for arg in args], varying.size, mode)
            return own.sum_into(varying, node.size).shifted(fixed)
        if isinstance(op, MatrixTimes) and not args[0].offset.any():
            columns = np.unique(varying // op.width)
            args = [args[0].take(columns[:, None] * op.width + np.arange(op.width))]
            if columns.size < op.matrix.shape[1]:
                is_sparse = sp.issparse(op.matrix)
                op = op.holding(
                    op.matrix[:, columns] if is_sparse else _columns(op.matrix, columns)
                )
        return self.graph.apply(op, args, node.size, mode, node.origin)


def _eased(node: Node, share: float) -> Node:
    """The penalty levels off further out."""
    constants: Any = node.op.constants
    start, end, height = constants
    return replace(node, op=ramp_integral(start / share, end / share, height))


def _columns(matrix: Array, columns: Array) -> Array:
    """NumPy's indexing is slow along the axis that memory follows, and `take` across it."""
    return matrix.T[columns].T if matrix.flags.f_contiguous else matrix.take(columns, axis=1)
