"""The bounds that the constraints imply, by propagating intervals through the graph.

One vector holds the variables, and each batch's values and arguments. Linear rows tie the arguments
to the values below them, and each op ties its values to its arguments.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from lcpg_model.autodiff.blocks import Gather
from lcpg_model.autodiff.tape import Tape
from lcpg_model.graph.affine import concatenate
from lcpg_model.graph.graph import CONSTANT
from lcpg_model.graph.op import FALLS, RISES, WITH_SIZE, Elementwise, Op, OpName, Reduction
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.derivatives import LIGHT_TAPE
from lcpg_model.model.instance import Instance
from lcpg_model.model.model import Model
from lcpg_model.model.rows import RowKind
from lcpg_model.ops.elementwise import ABS, ATAN2, HINGE

# Each round passes one level of the graph, and they end once no interval loses this share.
PROPAGATION_ROUNDS, NARROWING = 30, 0.05
# Every derived bound is loosened by a share of its terms, so that data with nine correct digits
# exclude no point that was meant to be feasible. Beyond the largest term below, only a margin for
# rounding is added, or a Unix time would be blurred by seconds.
DATA_MARGIN = 1e-9
LARGEST_BLURRED_TERM = 1e3
ROUNDING_MARGIN = 1e-14
# Each factor of `prod` costs a few calls in every round, and a long product bounds little.
LONGEST_PROPAGATED_PRODUCT = 32

# From an upper bound on an op's value, one on its arguments: on their size, if it rises with that.
_INVERSES: dict[OpName, Callable[[Any, Array], Array]] = {
    **dict.fromkeys(
        (OpName.ABS, OpName.POS, OpName.MAX, OpName.LOGISTIC, OpName.LOG_SUM_EXP),
        lambda op, y: y,
    ),
    OpName.NORM: lambda op, y: y if op.constants > 1 else np.inf + y,
    OpName.POWER: lambda op, y: y ** (1 / op.constants) if op.constants > 0 else np.inf + y,
    OpName.EXP: lambda op, y: np.log(y),
    OpName.LOG: lambda op, y: np.exp(y),
}


def blur(values: Any) -> Array:
    """Return the margin by which a bound is loosened for each term of these values."""
    sizes = np.abs(values)
    return DATA_MARGIN * np.minimum(sizes, LARGEST_BLURRED_TERM) + ROUNDING_MARGIN * sizes


class Propagation:
    """Interval propagation through the constraints of one instance, from any given bounds."""

    @staticmethod
    def below(nlp: Instance, cutoff: float) -> "Propagation":
        """Return the propagation for the feasible points whose objective is at most `cutoff`."""
        if cutoff == np.inf:
            return Propagation(nlp)
        model = nlp.model
        graph, rows, kinds = model.graph.branch(), model.all_rows, model.all_kinds
        objective = model.objective.shifted(model.constant - cutoff)
        for kind, op in ((RowKind.ABS_TERM, ABS), (RowKind.HINGE_TERM, HINGE)):
            terms = rows.take(np.flatnonzero(kinds == kind))
            if terms.size:
                objective += graph.apply(op, [terms], terms.size).sum_segments(terms.size)
        rows, kinds = concatenate([rows, objective]), np.append(kinds, RowKind.AFFINE)
        limited = Model(graph, model.objective, rows, kinds)
        return Propagation(Instance(limited, nlp.parameters, nlp.given_bounds))

    def __init__(self, nlp: Instance) -> None:
        model, self._size = nlp.model, nlp.size
        kinds = model.all_kinds[own := np.flatnonzero(model.all_kinds < RowKind.ABS_TERM)]
        if Propagation not in model.derived:
            model.derived[Propagation] = Tape(model.graph, model.all_rows.take(own))
        tape = model.derived[Propagation]
        trace = tape.run(np.zeros(nlp.size), nlp.parameters.ops)
        self._starts = np.cumsum([0] + [batch.size for batch in tape.batches]).tolist()
        self._width, self._height, self._row_count = self._starts[-1], 0, kinds.size
        self._parts: list[tuple[Array, ...]] = []
        self._ops: list[tuple[Op, slice, list[slice]]] = []
        self._known: list[tuple[slice, Array]] = []
        self._add_rows(tape.outputs, kinds == RowKind.EQUALITY)
        for number, batch in enumerate(tape.batches[1:], 1):
            op, values = trace.ops[number], slice(*self._starts[number : number + 2])
            if batch.first.degree == CONSTANT:
                self._known.append((values, trace.values[number]))
                continue
            args = [self._add_argument(gather) for gather in batch.args]
            if op.linear and op.work(batch.size, batch.widths) <= LIGHT_TAPE:
                pattern = op.jacobian_pattern(batch.size, batch.widths)
                entries = op.jacobian_entries(trace.call(number))
                self._put(pattern.rows, pattern.columns + args[0].start, entries)
                self._add_rows(Gather({}, np.zeros(batch.size)), True, values)
            self._ops.append((op, values, args))
        rows, columns, weights, offsets, is_equality = map(np.concatenate, zip(*self._parts))
        # An equality is two inequalities.
        twins, is_stored = np.cumsum(is_equality > 0) - 1 + self._height, weights != 0
        twice = (is_equality > 0)[rows] & is_stored
        self._rows = np.append(rows[is_stored], twins[rows[twice]])
        self._columns = np.append(columns[is_stored], columns[twice])
        self._weights = np.append(weights[is_stored], -weights[twice])
        self._offsets = np.append(offsets, -offsets[is_equality > 0])

    def _put(self, rows: Array, columns: Array, weights: Array) -> None:
        self._parts.append((rows + self._height, columns, weights, weights[:0], weights[:0]))

    def _add_rows(self, gather: Gather, is_equality: Any, less: slice | None = None) -> None:
        """`gather <= 0` or `gather == 0`, with the entries `less` taken from it."""
        count, none = gather.offset.size, np.zeros(0, dtype=int)
        for source, block in gather.blocks.items():
            rows, columns, weights = block.triplets
            self._put(rows, columns + self._starts[source], weights)
        if less:
            self._put(np.arange(count), np.arange(less.start, less.stop), np.full(count, -1.0))
        self._parts.append((none, none, none, gather.offset, np.broadcast_to(is_equality, count)))
        self._height += count

    def _add_argument(self, gather: Gather) -> slice:
        own = slice(self._width, self._width + gather.offset.size)
        self._width = own.stop
        self._add_rows(gather, True, own)
        return own

    @np.errstate(all="ignore")
    def __call__(self, bounds: Bounds, is_integer: Array | bool = False) -> Bounds | None:
        """Return the narrowed bounds, or None if no point within `bounds` meets the rows."""
        box = self._propagate(bounds, is_integer)
        return None if box is None else self._of_variables(box)

    @np.errstate(all="ignore")
    def greatest_values(self, bounds: Bounds, is_integer: Array) -> tuple[Bounds, Array] | None:
        """Return the narrowed bounds, and an upper bound on each row over the feasible points.

        There is one for each row that is not a term of the objective, in the order of their ids.
        Each term of a row is taken at its own greatest value.
        """
        box = self._propagate(bounds, is_integer)
        if box is None:
            return None
        ends = np.where(self._weights > 0, box[1, self._columns], box[0, self._columns])
        terms = np.nan_to_num(self._weights * ends, nan=np.inf, posinf=np.inf)
        totals = np.bincount(self._rows, terms, self._offsets.size) + self._offsets
        return self._of_variables(box), totals[: self._row_count]

    def _of_variables(self, box: Array) -> Bounds:
        return Bounds(np.minimum(*box)[: self._size], box[1][: self._size])

    def _propagate(self, bounds: Bounds, is_integer: Array | bool) -> Array | None:
        """Return lower bounds over upper ones, for the variables and every value in the graph."""
        low, high = box = np.full((2, self._width), [[-np.inf], [np.inf]])
        box[:, : self._size] = bounds
        for values, known in self._known:
            box[:, values] = known
        for _ in range(PROPAGATION_ROUNDS):
            before = box.copy()
            if not self._through_rows(low, high):
                return None
            for op, values, args in self._ops:
                _through_op(op, box[:, values], [box[:, arg] for arg in args])
            if np.any(is_integer):
                np.ceil(low[: self._size], out=low[: self._size], where=is_integer)
                np.floor(high[: self._size], out=high[: self._size], where=is_integer)
            if (low - high > blur(high)).any():
                return None
            widths = np.where(np.isfinite(before).all(axis=0), before[1] - before[0], abs(box) + 1)
            if not (np.abs(box - before) > NARROWING * widths + DATA_MARGIN).any():
                break
        return box

    def _through_rows(self, low: Array, high: Array) -> bool:
        """Each term may be as large as the least of the others allows."""
        rows, columns, weights, count = self._rows, self._columns, self._weights, self._offsets.size
        is_rising = weights > 0
        least = weights * np.where(is_rising, low[columns], high[columns])
        least[is_open := ~np.isfinite(least)] = 0.0
        opens = np.bincount(rows, is_open, count)
        totals = np.bincount(rows, least - blur(least), count)
        totals = totals + self._offsets - blur(self._offsets)
        limits = np.where(opens[rows] == is_open, (least - totals[rows]) / weights, np.nan)
        np.fmin.at(high, columns[is_rising], limits[is_rising])
        np.fmax.at(low, columns[~is_rising], limits[~is_rising])
        return not (totals[opens == 0] > DATA_MARGIN).any()


def _narrow(box: Array, low: Any, high: Any) -> None:
    """NaN says nothing."""
    np.fmax(box[0], low - blur(low), out=box[0])
    np.fmin(box[1], high + blur(high), out=box[1])


def _product(first: Array, second: Array) -> tuple[Array, Array]:
    corners = (first[:, None] * second).reshape(4, -1)
    corners[np.isnan(corners)] = 0.0
    return corners.min(axis=0), corners.max(axis=0)


def _narrow_to_quotient(box: Array, top: Array, bottom: Array) -> None:
    is_apart = (bottom[0] > 0) | (bottom[1] < 0)
    _narrow(box, *np.where(is_apart, _product(top, 1 / bottom), np.nan))


def angle_range(y: Bounds, x: Bounds) -> Bounds:
    """Return bounds on `atan2(y, x)` over each rectangle that the bounds on `y` and `x` give.

    The extremes lie at corners, unless the rectangle holds the jump below the negative x axis.
    """
    corners = np.array([ATAN2.value(height, width) for height in y for width in x])
    has_jump = (x.lower < 0) & (y.lower < 0) & (y.upper >= 0)
    return Bounds(
        np.where(has_jump, -np.pi, corners.min(axis=0)),
        np.where(has_jump, np.pi, corners.max(axis=0)),
    )


def _through_op(op: Op, values: Array, args: list[Array]) -> None:
    """Each array holds lower bounds over upper ones, and is narrowed in place."""
    if op.name in (OpName.PRODUCT, OpName.QUOTIENT):
        whole, *parts = (values, *args) if op.name is OpName.PRODUCT else (args[0], values, args[1])
        _narrow(whole, *_product(*parts))
        _narrow_to_quotient(parts[0], whole, parts[1])
        _narrow_to_quotient(parts[1], whole, parts[0])
    elif op.name is OpName.PROD:
        _through_prod(values, args[0].reshape(2, values.shape[1], -1))
    elif op.name in (OpName.SIN, OpName.COS):
        _narrow(values, -1.0, 1.0)
    elif op.name is OpName.ATAN2:
        _narrow(values, *angle_range(Bounds(*args[0]), Bounds(*args[1])))
    elif isinstance(op, Elementwise | Reduction) and all(op.monotone):
        ends = [_extremes(arg, op.direction(place)) for place, arg in enumerate(args)]
        _narrow(values, *(op.forward(list(corner))[0] for corner in zip(*ends)))
    if op.nonneg:
        np.maximum(values[0], 0.0, out=values[0])
    if inverse := _INVERSES.get(op.name):
        most = inverse(op, values[1]).repeat(args[0].shape[1] // values.shape[1])
        _narrow(args[0], -most if op.direction(0) == WITH_SIZE else np.nan, most)
    if op.name in (OpName.SQUARE, OpName.SUM_SQUARES):
        _back_through_squares(values, args[0].reshape(2, values.shape[1], -1))
    elif op.name is OpName.ODD_POWER:
        _narrow(args[0], *np.sign(values) * np.abs(values) ** (1 / cast(float, op.constants)))


def _through_prod(values: Array, factors: Array) -> None:
    """Narrow products, and each factor by the others. `factors` has shape (2, products, length)."""
    length = factors.shape[2]
    if length > LONGEST_PROPAGATED_PRODUCT:
        return
    leading = [np.ones_like(values)]
    for place in range(length):
        leading.append(np.array(_product(leading[-1], factors[:, :, place])))
    _narrow(values, *leading[-1])
    trailing = np.ones_like(values)
    for place in reversed(range(length)):
        others = np.array(_product(leading[place], trailing))
        _narrow_to_quotient(factors[:, :, place], values, others)
        trailing = np.array(_product(trailing, factors[:, :, place]))


def _back_through_squares(values: Array, terms: Array) -> None:
    """Narrow each term to what the others leave of a sum of squares.

    `terms` has shape (2, sums, length).
    """
    squares = np.square(_extremes(terms, WITH_SIZE))
    totals = squares.sum(axis=2, keepdims=True)
    # The margin covers the cancellation. Where an infinite square leaves NaN, nothing is narrowed.
    least_others, most_others = totals - squares
    most = np.sqrt(np.maximum(values[1, :, None] - least_others + blur(totals[0]), 0.0))
    least = np.sqrt(values[0, :, None] - most_others - blur(totals[1]))
    _narrow(terms, -most, most)
    # A least size bounds a term only if its range does not reach that size on both sides of 0.
    inner = least - blur(least)
    is_positive, is_negative = terms[0] > -inner, terms[1] < inner
    _narrow(terms, np.where(is_positive, least, np.nan), np.where(is_negative, -least, np.nan))


def _extremes(arg: Array, direction: int) -> tuple[Array, Array]:
    """Where an op that moves so with this argument is least, and where it is greatest."""
    low, high = arg
    if direction in (RISES, FALLS):
        return (low, high) if direction == RISES else (high, low)
    return np.minimum(np.maximum(low, 0.0), high), np.maximum(-low, high)


def implied_bounds(nlp: Instance) -> Bounds:
    """All that the rows imply, or the plain bounds if the rows cannot hold."""
    return Propagation(nlp)(nlp.box) or nlp.box
