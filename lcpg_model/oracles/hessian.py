"""The part of the Lagrangian's Hessian that its structure gives cheaply: a Gauss-Newton matrix.

It covers sums of squares and convex elementwise terms whose arguments couple few variables.
"""

import numpy as np
import scipy.sparse as sp

from lcpg_model.arrays import Array, Matrix, combine_rows, dense, entry_rows, scale_rows, take_rows
from lcpg_model.oracles.graph import CONSTANT, VARIABLES
from lcpg_model.oracles.op import Elementwise, Op
from lcpg_model.oracles.tape import Sweep, Tape, Trace

# Up to this many variables, a dense Hessian costs less than the iterations it saves.
SMALL_SIZE = 120
# Beyond, a term counts only if each entry of its argument reads at most this many variables.
ROW_LIMIT = 6
# The share of a row's price that is left after a step in which it was idle.
FADE = 0.8


class KnownHessian:
    """Of the objective and the first rows, for each of which `two_sided` has an entry."""

    def __init__(self, tape: Tape, two_sided: Array) -> None:
        self._rows = two_sided.size
        self._prices = np.zeros(two_sided.size)
        self._size = tape.batches[VARIABLES].size
        varying = [batch for batch in tape.batches[1:] if batch.first.degree != CONSTANT]
        # A data matrix or user's code would hide most of the curvature, and the rest would only
        # keep the fastest solver from applying.
        self.sees_all = all(batch.op.family is not None for batch in varying)
        self._terms, self._is_constant = [], not self._rows
        self._found: list[Matrix | None] = []
        for number, block in tape.outputs.blocks.items():
            batch = tape.batches[number]
            if not _is_covered(batch.op) or batch.first.sided:
                continue
            weights = take_rows(block.sparse, np.arange(1 + self._rows))
            either_sign = np.append(False, two_sided)[entry_rows(weights)]
            if not (either_sign | (weights.data * batch.op.curvature > 0)).any():
                continue
            (arg,) = batch.args
            sources = [b for b in arg.blocks if tape.batches[b].first.degree != CONSTANT]
            if sources == [VARIABLES] or (sources and self.sees_all):
                self._is_constant &= sources == [VARIABLES] and batch.op.quadratic
                sweep = Sweep(tape, arg, np.zeros(arg.offset.size))
                self._terms.append((batch.op, arg, sweep, weights))

    def __call__(self, trace: Trace, weight: float, multipliers: Array) -> Matrix | None:
        if not (self._found and self._is_constant):
            prices = np.append(weight, self._faded(multipliers[: self._rows]))
            self._found = [self._at(trace, prices)]
        return self._found[0]

    def _faded(self, multipliers: Array) -> Array:
        """An idle row would have no curvature, and be overshot at once. So it keeps some price."""
        if not self._prices.any() and multipliers.any():
            self._prices += np.abs(multipliers[multipliers != 0]).mean()
        faded = np.maximum(multipliers, FADE * self._prices)
        self._prices = np.where(multipliers < 0, multipliers, faded)
        return self._prices

    def _at(self, trace: Trace, prices: Array) -> Matrix | None:
        small, hessian, couples = self._size <= SMALL_SIZE, None, False
        for op, arg, sweep, by_row in self._terms:
            weights = combine_rows(prices, by_row).repeat(arg.offset.size // by_row.shape[1])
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
        uneven = self.sees_all and diagonal.max() > 10 * diagonal.min()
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
