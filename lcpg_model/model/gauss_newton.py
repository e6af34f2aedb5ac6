"""The convex part of the objective's Hessian, where its structure makes that cheap.

It covers sums of squares and convex elementwise terms whose arguments couple few variables. A
quasi-Newton metric starts from it, and learns the rest.
"""

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.tape import Sweep, Tape, Trace
from lcpg_model.graph.graph import CONSTANT, VARIABLES
from lcpg_model.graph.op import Elementwise, Op, OpName
from lcpg_model.linalg.arrays import Array, Matrix, dense, scale_rows

# In a sparse one, a term counts if each entry of its argument reads at most this many variables.
ROW_LIMIT = 6
# A diagonal matrix is worth more than a multiple of the identity once it spans this factor.
UNEVEN = 10


def gauss_newton(tape: Tape, trace: Trace, is_dense: bool) -> Matrix | None:
    """A sparse one holds only the terms whose Hessian is constant, so it serves a whole descent."""
    hessian, couples, sees_all = None, False, not tape.has_data
    for number, block in tape.outputs.blocks.items():
        batch = tape.batches[number]
        if not _is_covered(batch.op) or batch.first.sided:
            continue
        weights = block.transposed_times(np.eye(1, block.shape[0]))[0]
        (arg,) = batch.args
        sources = [b for b in arg.blocks if tape.batches[b].first.degree != CONSTANT]
        if is_dense:
            is_cheap = sources == [VARIABLES] or bool(sources and sees_all)
        else:
            is_cheap = sources == [VARIABLES] and batch.op.quadratic
        if not (is_cheap and (weights * batch.op.curvature > 0).any()):
            continue
        factor = Sweep(tape, arg, np.zeros(arg.offset.size))(trace)[0]
        if not is_dense:
            factor = sp.csr_array(factor)
            if (longest := np.diff(factor.indptr).max()) > ROW_LIMIT:
                continue
            couples |= longest > 1
        curvatures: Array = np.nan_to_num(
            batch.op.hessian_entries(trace.call(number), weights), posinf=0
        )
        part = factor.T @ scale_rows(factor, np.maximum(curvatures, 0.0))
        hessian = part if hessian is None else hessian + part
    if hessian is None or not (diagonal := hessian.diagonal()).any():
        return None
    if is_dense:
        return dense(hessian)
    uneven = sees_all and diagonal.max() > UNEVEN * diagonal.min()
    return sp.csr_array(hessian).sorted_indices() if couples or uneven else None


def _is_covered(op: Op) -> bool:
    """Whether its own Hessian is diagonal, and of one sign."""
    is_unary = isinstance(op, Elementwise) and list(op.seconds) == [(0, 0)]
    return op.name is OpName.SUM_SQUARES or (is_unary and bool(op.curvature))
