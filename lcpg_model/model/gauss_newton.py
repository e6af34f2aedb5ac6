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


class GaussNewton:
    def __init__(self, tape: Tape, is_dense: bool) -> None:
        self._is_dense = is_dense
        self._terms, self._is_constant = [], True
        self._found: list[Matrix | None] = []
        self._sees_all = not tape.has_data
        for number, block in tape.outputs.blocks.items():
            batch = tape.batches[number]
            if not _is_covered(batch.op) or batch.first.sided:
                continue
            weights = block.pull(np.eye(1, block.shape[0]))[0]
            if not (weights * batch.op.curvature > 0).any():
                continue
            (arg,) = batch.args
            sources = [b for b in arg.blocks if tape.batches[b].first.degree != CONSTANT]
            if sources == [VARIABLES] or (sources and self._sees_all):
                self._is_constant &= sources == [VARIABLES] and batch.op.quadratic
                sweep = Sweep(tape, arg, np.zeros(arg.offset.size))
                self._terms.append((number, batch.op, sweep, weights))

    def __call__(self, trace: Trace) -> Matrix | None:
        if not (self._found and self._is_constant):
            self._found = [self._at(trace)]
        return self._found[0]

    def _at(self, trace: Trace) -> Matrix | None:
        small, hessian, couples = self._is_dense, None, False
        for number, op, sweep, weights in self._terms:
            factor = sweep(trace)[0]
            if not small:
                factor = sp.csr_array(factor)
                if (longest := np.diff(factor.indptr).max()) > ROW_LIMIT:
                    continue
                couples |= longest > 1
            curvatures: Array = np.nan_to_num(
                op.hessian_entries(trace.call(number), weights), posinf=0
            )
            part = factor.T @ scale_rows(factor, np.maximum(curvatures, 0.0))
            hessian = part if hessian is None else hessian + part
        if hessian is None or not (diagonal := hessian.diagonal()).any():
            return None
        if small:
            return dense(hessian)
        uneven = self._sees_all and diagonal.max() > UNEVEN * diagonal.min()
        return sp.csr_array(hessian).sorted_indices() if couples or uneven else None


def _is_covered(op: Op) -> bool:
    """Whether its own Hessian is diagonal, and of one sign."""
    is_unary = isinstance(op, Elementwise) and list(op.seconds) == [(0, 0)]
    return op.name is OpName.SUM_SQUARES or (is_unary and bool(op.curvature))
