"""A model's gradient, Jacobian and Lagrangian Hessian on fixed patterns, for Newton steps."""

import numpy as np

from lcpg_model.autodiff.products import HessianProducts
from lcpg_model.autodiff.sparse_derivatives import Expansion, Hessian, SparseDerivatives
from lcpg_model.autodiff.tape import Tape, Trace
from lcpg_model.linalg.arrays import FEW_ENTRIES, Array, dense
from lcpg_model.linalg.patterns import Pattern, TooDense, check_terms
from lcpg_model.model.instance import Instance
from lcpg_model.model.model import Model
from lcpg_model.model.points import Evaluation, Linearization
from lcpg_model.model.prox_terms import NO_PROX_TERMS

# Work is counted in the multiplications of a large matrix product, about 20 to a nanosecond.
# These are the costs of one multiplication in a tape or a planned product, and of a batch's calls.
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


def differences(model: Model) -> int:
    """The gradients that a Hessian takes of the ops that have no second derivatives."""
    batches = (model.tape.batches[number] for number in model.tape.varying)
    widest = max((batch.op.hessian_calls(batch.widths) for batch in batches), default=0)
    return min(widest, model.size)


def dense_hessian(
    nlp: Instance, trace: Trace, weights: Array, prox: dict[int, list[Array]] | None = None
) -> Array:
    """By one product for each variable, which needs no copy of the data."""
    x, (lower, upper) = trace.values[0], nlp.box
    check_terms(x.size**2)
    products = HessianProducts(nlp.model.tape, trace, weights, prox)
    hessian = np.zeros((x.size, x.size))
    # Users' code is differenced towards the inside of the bounds.
    signs = np.where(upper - x < x - lower, -1.0, 1.0)
    for i in (movable := np.flatnonzero(lower < upper)):
        unit = np.where(np.arange(x.size) == i, signs, 0.0)
        hessian[i, movable] = signs[i] * (products @ unit)[movable]
    return (hessian + hessian.T) / 2


class SecondOrder:
    """For every instance with the same `rows.pattern`. `work` counts one Jacobian and Hessian.

    May raise `TooDense`.
    """

    def __init__(self, nlp: Instance) -> None:
        size, self._outputs = nlp.size, nlp.model.outputs.size
        self._tape, self._patterns = nlp.model.tape, nlp.model.tape.learned_patterns
        self._sparse, self.work = _cheapest(nlp.model)
        if self._sparse is None:
            outputs, self.links = Pattern.of_blocks(1, self._outputs, size), Pattern.empty(0, size)
            self.hessian = Pattern(*np.triu_indices(size), (size, size))
        else:
            outputs, self.links = self._sparse.jacobian, self._sparse.links
            self.hessian = self._sparse.hessian
        self._split = split = int(outputs.starts[1])
        self._gradient_columns, (rows, columns, _) = outputs.columns[:split], nlp.rows.entries
        own = Pattern(outputs.rows[split:] - 1, outputs.columns[split:], (self._outputs - 1, size))
        self.jacobian = own.above(Pattern(rows, columns, nlp.rows.matrix.shape))
        is_small = nlp.rows.count * size <= FEW_ENTRIES
        self._matrix = self.jacobian.array if is_small else self.jacobian.matrix

    @property
    def is_outgrown(self) -> bool:
        """Whether users' code has shown other patterns since this was planned."""
        return self._patterns != self._tape.learned_patterns

    def linearize(self, nlp: Instance, point: Evaluation) -> Linearization:
        """With a subgradient at every kink."""
        if self._sparse is None:
            outputs = dense(nlp.model.whole_sweep(point.trace)[0]).ravel()
            expansion = Expansion(point.trace, outputs, [], [])
        else:
            expansion = self._sparse.first(point.trace)
        gradient = np.zeros(nlp.size)
        gradient[self._gradient_columns] = expansion.jacobian[: self._split]
        entries = np.concatenate([expansion.jacobian[self._split :], nlp.rows.entries[2]])
        lin = nlp.linearization(point, gradient, self._matrix(entries), NO_PROX_TERMS)
        lin.entries, lin.expansion = entries, expansion
        return lin

    def curvature(self, nlp: Instance, lin: Linearization, weight: float, y: Array) -> Hessian:
        """Of `weight * objective + y @ rows`."""
        weights = np.concatenate([[weight], y[: self._outputs - 1]])
        if self._sparse is not None:
            return self._sparse.second(lin.expansion, weights)
        hessian = dense_hessian(nlp, lin.expansion.trace, weights)
        return Hessian(hessian[self.hessian.rows, self.hessian.columns], np.zeros(0))


def _cheapest(model: Model) -> tuple[SparseDerivatives | None, float]:
    """None if the Hessian is best built by columns."""
    tape, by_columns, gradients = model.tape, _work_by_columns(model), differences(model)
    is_light = tape.work <= LIGHT_TAPE or 10 * TERM_WORK * tape.work < by_columns
    if by_columns == np.inf or (is_light and gradients < model.size):
        try:
            sparse = SparseDerivatives(tape, max(by_columns / WORK_FOR_A_TERM, LIGHT_TERMS))
        except TooDense:
            if by_columns == np.inf:
                raise
        else:
            return sparse, TERM_WORK * sparse.terms + (2 + gradients) * sweep_work(tape)
    return None, by_columns
