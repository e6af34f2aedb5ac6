"""The part of the objective's Hessian that its structure gives cheaply: a Gauss-Newton matrix.

It covers sums of squares and convex elementwise terms whose arguments couple few variables.
"""

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, Matrix, dense, scale_rows
from lcpg_model.oracles.graph import CONSTANT, VARIABLES
from lcpg_model.oracles.op import Elementwise, Op
from lcpg_model.oracles.tape import Sweep, Tape, Trace

# Up to this many variables, a dense Hessian costs less than the iterations it saves.
SMALL_SIZE = 120
# Beyond, a term counts only if each entry of its argument reads at most this many variables.
ROW_LIMIT = 6


class KnownHessian:
    def __init__(self, tape: Tape) -> None:
        self._size = tape.batches[VARIABLES].size
        varying = [batch for batch in tape.batches[1:] if batch.first.degree != CONSTANT]
        # A data matrix or user's code would hide most of the curvature, and the rest would only
        # keep the fastest solver from applying.
        self._sees_all = all(batch.op.family is not None for batch in varying)
        self._terms, self._is_constant = [], True
        self._found: list[Matrix | None] = []
        for number, block in tape.outputs.blocks.items():
            batch, weights = tape.batches[number], block.first_row()
            is_convex = (weights * batch.op.curvature > 0).any()
            if not (is_convex and _is_covered(batch.op)) or batch.first.sided:
                continue
            (arg,) = batch.args
            sources = [b for b in arg.blocks if tape.batches[b].first.degree != CONSTANT]
            if sources == [VARIABLES] or (sources and self._sees_all):
                self._is_constant &= sources == [VARIABLES] and batch.op.quadratic
                sweep = Sweep(tape, arg, np.zeros(arg.offset.size))
                self._terms.append(
                    (batch.op, arg, sweep, weights.repeat(arg.offset.size // batch.size))
                )

    def __call__(self, trace: Trace) -> Matrix | None:
        if not (self._found and self._is_constant):
            self._found = [self._at(trace)]
        return self._found[0]

    def _at(self, trace: Trace) -> Matrix | None:
        small, hessian, couples = self._size <= SMALL_SIZE, None, False
        for op, arg, sweep, weights in self._terms:
            factor = sweep(trace)[0]
            if not small:
                factor = sp.csr_array(factor)
                if (longest := np.diff(factor.indptr).max()) > ROW_LIMIT:
                    continue
                couples |= longest > 1
            bends = np.nan_to_num(weights * _second_derivative(op, arg(trace.values)), posinf=0)
            part = factor.T @ scale_rows(factor, np.maximum(bends, 0.0))
            hessian = part if hessian is None else hessian + part
        if hessian is None or not (diagonal := hessian.diagonal()).any():
            return None
        if small:
            return dense(hessian)
        uneven = self._sees_all and diagonal.max() > 10 * diagonal.min()
        return sp.csr_array(hessian).sorted_indices() if couples or uneven else None


def _is_covered(op: Op) -> bool:
    return op.bend == (2.0, 2.0) or (
        isinstance(op, Elementwise) and bool(op.curvature) and len(op.monotone) == 1
    )


def _second_derivative(op: Op, z: Array) -> Array:
    if op.bend == (2.0, 2.0):
        return np.full(z.size, 2.0)
    assert isinstance(op, Elementwise)
    shift = 1e-5 * np.where(z == 0, 1.0, z)  # relative, to stay inside a domain that ends at 0
    above, below = (op.partials(op.value(at), at)[0] for at in (z + shift, z))
    return (above - below) / shift
