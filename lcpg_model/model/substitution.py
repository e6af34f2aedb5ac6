"""A model over a few of its variables, with numbers in place of the rest."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.blocks import Gather
from lcpg_model.autodiff.tape import Tape, nodes_below
from lcpg_model.graph.affine import NODE_SHIFT, Affine, add
from lcpg_model.graph.graph import VARIABLES, Graph, Mode, Node
from lcpg_model.graph.op import Elementwise, Op, OpName, Reduction
from lcpg_model.graph.rewrite import Rewriter
from lcpg_model.linalg.arrays import Array, dense, triplets
from lcpg_model.model.instance import Parameters
from lcpg_model.ops import reductions
from lcpg_model.ops.linear import FOLD_LIMIT, MatrixTimes


def in_batches(graph: Graph, outputs: Affine) -> tuple[Graph, Affine]:
    """With one node for each batch of the tape, so that rewriting it takes few calls."""

    def as_vector(gather: Gather) -> Affine:
        parts = [Affine.constant(gather.offset)]
        for source, block in gather.blocks.items():
            rows, columns, weights = block.triplets
            parts.append(Affine(rows, columns + (source << NODE_SHIFT), weights, 0 * gather.offset))
        return add(parts)

    tape, merged = Tape(graph, outputs), Graph(graph.nonneg_variables)
    for batch in tape.batches[1:]:
        args = list(map(as_vector, batch.args))
        merged.nodes.append(replace(batch.first, op=batch.op, args=args, size=batch.size))
    return merged, as_vector(tape.outputs)


def substituted(
    source: Graph,
    outputs: Affine,
    parameters: Parameters,
    chosen: Array,
    x: Array,
) -> tuple[Graph, Affine]:
    """The outputs over `x[chosen]`. The other entries keep their values, and lose their data."""
    graph, rest = Graph(source.nonneg_variables[chosen]), x.copy()
    rest[chosen] = 0.0

    def image(number: int, node: Node, args: list[Affine]) -> Affine:
        op = parameters.ops.get(node.op, node.op)
        return _without_constants(graph, replace(node, op=op), args)

    variables = Affine.of_node(VARIABLES, chosen.size).sum_into(chosen, x.size).shifted(rest)
    (new := Rewriter(source, graph, variables)).run(nodes_below(source, outputs), image)
    return graph, new(outputs)


def _without_constants(graph: Graph, node: Node, args: list[Affine]) -> Affine:
    """The node's value. What has become constant is worked out, and takes no further part."""
    op, offsets = node.op, [arg.offset for arg in args]
    varies = [np.bincount(arg.rows, minlength=arg.size) > 0 for arg in args]

    def apply(op: Op, args: list[Affine], size: int) -> Affine:
        return graph.apply(op, args, size, Mode.ALL if node.has_prox else Mode.NONE, node.origin)

    if not any(own.any() for own in varies):
        return Affine.constant(op.forward(offsets)[0])
    if op.name is OpName.SUM_SQUARES and node.size == 1:
        own = args[0].take(np.flatnonzero(varies[0]))
        rest = offsets[0][~varies[0]]
        return apply(reductions.sum_squares(own.size), [own], 1).shifted(rest @ rest)
    if isinstance(op, Elementwise | Reduction):
        moved = [own.reshape(node.size, -1).sum(axis=1) > 0 for own in varies]
        return _by_entry(apply, op, args, moved)
    if isinstance(op, MatrixTimes):
        return _product(apply, op, args[0], np.unique(np.flatnonzero(varies[0]) // op.width))
    if isinstance(op, reductions.QuadForm) and node.size == 1 and not op.expression:
        at, rest = np.flatnonzero(varies[0]), offsets[0] * ~varies[0]
        own, image = args[0].take(at), op.matrix @ rest
        smaller = replace(op, matrix=op.matrix[at][:, at], constants=(op.constants, at.tobytes()))
        cross = (own * (2 * image[at])).sum_segments(at.size)
        return add([apply(smaller, [own], 1), cross]).shifted(rest @ image)
    return apply(op, args, node.size)


def _by_entry(apply: Any, op: Op, args: list[Affine], varies: list[Array]) -> Affine:
    """`varies` marks the values that each argument moves."""
    values, size = np.array(op.forward([arg.offset for arg in args])[0], float), varies[0].size
    is_nonlinear, parts = np.any(varies, axis=0), []
    values[is_nonlinear] = 0.0
    if op.name in (OpName.PRODUCT, OpName.QUOTIENT):  # with a number for a factor, it is affine
        first, second = args
        factors = [(first, second.offset ** (1 if op.name is OpName.PRODUCT else -1), varies[1])]
        factors += [(second, first.offset, varies[0])] * (op.name is OpName.PRODUCT)
        for vector, factor, is_both in factors:
            parts.append(vector * np.where(is_nonlinear & ~is_both, factor, 0.0))
            is_nonlinear = is_nonlinear & is_both
    if (at := np.flatnonzero(is_nonlinear)).size:
        length = args[0].size // size
        entries = at[:, None] * length + np.arange(length)
        parts.append(apply(op, [arg.take(entries) for arg in args], at.size).sum_into(at, size))
    return add(parts).shifted(values)


def _product(apply: Any, op: MatrixTimes, operand: Affine, columns: Array) -> Affine:
    size, entries = op.matrix.shape[0] * op.width, columns[:, None] * op.width + np.arange(op.width)
    rest = operand.offset.copy()
    rest[entries] = 0.0
    constant = op.forward([rest])[0] if rest.any() else 0.0
    if columns.size < op.matrix.shape[1]:
        op, operand = op.holding(_columns(op.matrix, columns)), operand.take(entries)
    if op.width == 1 and op.work(size, []) * operand.rows.size <= FOLD_LIMIT * operand.size:
        rows, own, weights = triplets(op.matrix if sp.issparse(op.matrix) else dense(op.matrix))
        return (operand.take(own) * weights).sum_into(rows, size).shifted(constant)
    return apply(op, [operand], size).shifted(constant)


def _columns(matrix: Any, columns: Array) -> Any:
    """NumPy's indexing is slow along the axis that memory follows, and `take` across it."""
    if sp.issparse(matrix):
        return matrix[:, columns]
    return matrix.T[columns].T if matrix.flags.f_contiguous else matrix.take(columns, axis=1)
