"""A model's gradient, Jacobian and Lagrangian Hessian on fixed patterns, for Newton steps."""

import numpy as np
import scipy.sparse as sp

from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.autodiff.sparse_derivatives import Expansion, Hessian, SparseDerivatives
from lcpg_model.autodiff.tape import Sweep, Tape, Trace
from lcpg_model.linalg.arrays import Array, dense
from lcpg_model.linalg.patterns import Pattern, TooDense, check_terms
from lcpg_model.model.model import Linearization, Model, Point

# Work is counted in the multiplications of a large matrix product, about 20 to a nanosecond.
# These are the costs of one multiplication in a tape or a planned product, and of one batch's
# calls.
ENTRY_WORK, TERM_WORK, BATCH_WORK = 30, 100, 400_000
# That of one in a product with a large dense matrix.
BLAS_ENTRY_WORK = 6
# Planning costs this much for each multiplication in the tape.
PLANNING_WORK = 15_000
# Beyond this many variables, a Hessian is not built by columns.
MOST_COLUMNS = 2_000
# Up to this many multiplications, planning the sparse products takes no time worth saving.
LIGHT_TAPE = 100_000
# Layers of data can need far more terms than the tape has. Past the first number, they may be one
# for each so much work that the Hessian would cost by columns.
LIGHT_TERMS, WORK_FOR_A_TERM = 1_000_000, 2_000


def sweep_work(tape: Tape) -> float:
    products = (b for b in tape.batches if b.op.uses_blas and (b.op.linear or b.op.quadratic))
    in_blas = sum(b.op.work(b.size, b.widths) for b in products)
    entries = ENTRY_WORK * (tape.work - in_blas) + BLAS_ENTRY_WORK * in_blas
    return entries + BATCH_WORK * len(tape.batches)


def planning_work(model: Model) -> float:
    """Of finding the patterns, and how large the factor will be."""
    return min(PLANNING_WORK * model.tape.work, _work_by_columns(model))


def _work_by_columns(model: Model) -> float:
    return 2 * model.size * sweep_work(model.tape) if model.size <= MOST_COLUMNS else np.inf


class DenseDerivatives:
    """The Hessian by one product for each variable, which needs no copy of the data."""

    def __init__(self, model: Model) -> None:
        self._model, count = model, model.outputs.size
        self._sweep = Sweep(model.tape, model.tape.outputs, np.zeros(count))
        self.jacobian, self.links = (
            Pattern.of_blocks(1, count, model.size),
            Pattern.empty(0, model.size),
        )
        self.hessian = Pattern(*np.triu_indices(model.size), (model.size, model.size))

    def first(self, trace: Trace) -> Expansion:
        return Expansion(trace, dense(self._sweep(trace)[0]).ravel(), [], [])

    def second(self, at: Expansion, weights: Array) -> Hessian:
        hessian = dense_hessian(self._model, at.trace, weights)
        return Hessian(hessian[self.hessian.rows, self.hessian.columns], np.zeros(0))


def dense_hessian(
    model: Model, trace: Trace, weights: Array, kept: dict[int, list[Array]] | None = None
) -> Array:
    x, (lower, upper) = trace.values[0], model.box
    check_terms(x.size**2)
    products, hessian = (
        HessianProducts(model.tape, trace, weights, kept),
        np.zeros((x.size,) * 2),
    )
    # Users' code is differenced towards the inside of the bounds.
    signs = np.where(upper - x < x - lower, -1.0, 1.0)
    for i in (movable := np.flatnonzero(lower < upper)):
        unit = np.where(np.arange(x.size) == i, signs, 0.0)
        hessian[i, movable] = signs[i] * (products @ unit)[movable]
    return (hessian + hessian.T) / 2


class SecondOrder:
    """`work` counts one Jacobian and Hessian. May raise `TooDense`."""

    def __init__(self, model: Model) -> None:
        self._derivatives, self.work = _cheapest(model)
        outputs, affine = self._derivatives.jacobian, sp.csr_array(model.matrix).sorted_indices()
        self._split = int(outputs.starts[1])
        self._gradient_columns = outputs.columns[: self._split]
        rows, self._affine_entries = outputs.take(np.arange(1, outputs.shape[0]))[0], affine.data
        self.jacobian = rows.above(Pattern.of(affine))
        self.hessian, self.links = self._derivatives.hessian, self._derivatives.links
        self._affine = model.matrix, affine

    def reload(self, model: Model) -> bool:
        """Takes the affine rows' new entries. False if their pattern has changed."""
        if model.matrix is self._affine[0]:
            return True
        old, new = self._affine[1], sp.csr_array(model.matrix).sorted_indices()
        self._affine, self._affine_entries = (model.matrix, new), new.data
        return np.array_equal(old.indptr, new.indptr) and np.array_equal(old.indices, new.indices)

    def linearize(self, model: Model, point: Point) -> Linearization:
        """`model` is the run's own copy, which counts the call. No term is kept."""
        expansion = self._derivatives.first(point.trace)
        gradient = np.zeros(model.size)
        gradient[self._gradient_columns] = expansion.jacobian[: self._split]
        entries = np.concatenate([expansion.jacobian[self._split :], self._affine_entries])
        slopes = model.slopes(point, gradient, self.jacobian.matrix(entries), {})
        slopes.expansion = expansion
        return slopes

    def curvature(self, slopes: Linearization, weight: float, multipliers: Array) -> Hessian:
        """Of `weight * objective + multipliers @ rows`."""
        count = self._derivatives.jacobian.shape[0] - 1
        weights = np.concatenate([[weight], multipliers[:count]])
        return self._derivatives.second(slopes.expansion, weights)


def _cheapest(model: Model) -> tuple[SparseDerivatives | DenseDerivatives, float]:
    tape = model.tape
    by_columns = _work_by_columns(model)
    ops = [tape.batches[b] for b in tape.varying]
    differences = max((sum(b.widths) for b in ops if b.op.takes_differences), default=0)
    is_light = tape.work <= LIGHT_TAPE or 10 * TERM_WORK * tape.work < by_columns
    if by_columns == np.inf or (is_light and differences < model.size):
        try:
            sparse = SparseDerivatives(tape, max(by_columns / WORK_FOR_A_TERM, LIGHT_TERMS))
        except TooDense:
            if by_columns == np.inf:
                raise
        else:
            return sparse, TERM_WORK * sparse.terms + (2 + differences) * sweep_work(tape)
    return DenseDerivatives(model), by_columns
