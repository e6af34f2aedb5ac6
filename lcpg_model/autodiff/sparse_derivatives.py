"""A tape's Jacobian and Hessian as sparse matrices, with their patterns found once.

The Jacobian is carried forward, one level of the tape at a time. With G the Jacobian of all the
ops' arguments, and W their own Hessians weighted by the adjoints, the Hessian is G' W G. A long
row of G, such as a row of data, would fill it. That row is kept as a *link* instead: it defines an
extra unknown, on which the Hessian acts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lcpg_model.autodiff.blocks import Gather
from lcpg_model.autodiff.full_blocks import FullBlock
from lcpg_model.autodiff.tape import Tape, Trace
from lcpg_model.graph.graph import CONSTANT, VARIABLES
from lcpg_model.graph.op import Reduction
from lcpg_model.linalg.arrays import Array, Matrix, entries_of
from lcpg_model.linalg.patterns import MOST_TERMS, Pattern, PatternGrew, Product, Sum, check_terms

# A row with more entries becomes a link, unless squaring all such rows takes only a few terms.
LONGEST_SQUARED_ROW, FEW_TERMS = 16, 40_000


@dataclass
class _Level:
    batches: list[int]
    reads: Pattern  # the arguments, from the values below
    weights: Array  # its entries
    local: Pattern  # the level's values, from its arguments
    to_args: Product
    to_values: Product
    first_value: int


@dataclass
class Expansion:
    """The first derivatives at one point, and what the second ones need of them."""

    trace: Trace
    jacobian: Array
    local: list[Array]
    slopes: list[Array]  # of the variables, then of each level's arguments and its values


@dataclass
class Hessian:
    entries: Array
    links: Array
    find_concavity: Callable[[], Array | float] = float

    @cached_property
    def concavity(self) -> Array | float:
        """A semidefinite matrix's entries, which cancel the ops' own negative curvature."""
        return self.find_concavity()


class SparseDerivatives:
    """`jacobian`, `links` and `hessian` are patterns. The last is an upper triangle, over the
    variables and then the links' unknowns. Planning may raise `TooDense`, and `first` and `second`
    may raise `PatternGrew`.
    """

    def __init__(self, tape: Tape, most_terms: float = MOST_TERMS) -> None:
        self._tape, self._most_terms, size = tape, most_terms, tape.batches[VARIABLES].size
        self._first_value, self._planned_on = {VARIABLES: 0}, tape.learned_patterns
        self._levels: list[_Level] = []
        self.terms = 0  # in all the planned products
        values = stack = Pattern.of_blocks(size, 1, 1)
        curved: list[tuple[int, Array, Array]] = []
        self._full_blocks: list[FullBlock] = []
        for level in tape.levels:
            if numbers := [b for b in level if tape.batches[b].first.degree != CONSTANT]:
                added = self._add_level(numbers, values)
                first_arg, values = stack.shape[0], values.above(added.to_values.pattern)
                stack = stack.above(added.to_args.pattern).above(added.to_values.pattern)
                curved += self._curvature(added, first_arg, stack)
        self._outputs, self._output_weights = self._reading([tape.outputs], values.shape[0])
        self._to_outputs = self._plan(self._outputs, values)
        self.jacobian = self._to_outputs.pattern
        self._plan_hessian(curved, stack)

    def _plan(self, left: Pattern, right: Pattern, upper: bool = False) -> Product:
        check_terms(self.terms + int(right.counts[left.columns].sum()), self._most_terms)
        product = Product(left, right, upper)
        self.terms += product.terms
        return product

    def _reading(self, gathers: list[Gather], width: int) -> tuple[Pattern, Array]:
        empty, height = Pattern.empty(0, 0), 0
        parts = [(empty.rows, empty.columns, np.zeros(0))]
        for gather in gathers:
            for source, block in gather.blocks.items():
                if source in self._first_value:
                    rows, columns, weights = block.triplets
                    parts.append((rows + height, columns + self._first_value[source], weights))
            height += gather.offset.size
        rows, columns, weights = map(np.concatenate, zip(*parts))
        return Pattern(rows, columns, (height, width)), weights

    def _add_level(self, numbers: list[int], below: Pattern) -> _Level:
        batches, first = [self._tape.batches[b] for b in numbers], below.shape[0]
        reads, weights = self._reading([arg for batch in batches for arg in batch.args], first)
        parts, height, width, count = [], 0, 0, 0
        for number, batch in zip(numbers, batches):
            own = batch.op.jacobian_pattern(batch.size, batch.widths)
            check_terms(count := count + own.size)
            parts.append((own.rows + height, own.columns + width))
            self._first_value[number] = first + height
            height, width = height + batch.size, width + sum(batch.widths)
        rows, columns = map(np.concatenate, zip(*parts))
        local, to_args = Pattern(rows, columns, (height, width)), self._plan(reads, below)
        to_values = self._plan(local, to_args.pattern)
        self._levels.append(_Level(numbers, reads, weights, local, to_args, to_values, first))
        return self._levels[-1]

    def _curvature(
        self, level: _Level, first_arg: int, stack: Pattern
    ) -> list[tuple[int, Array, Array]]:
        """Each curved batch, with the rows of the stacked slopes that its Hessian joins."""
        found, first_value, count = [], first_arg + level.local.shape[1], 0
        for number in level.batches:
            batch = self._tape.batches[number]
            width = sum(batch.widths)
            full = batch.op.full_hessian_places(batch.widths)
            if full is not None and (block := FullBlock.of(number, first_arg + full, stack)):
                self._full_blocks.append(block)
                self.terms += block.terms
            elif not (batch.op.linear or batch.first.is_scaling):
                own = batch.op.hessian_pattern(batch.size, batch.widths)
                check_terms(count := count + own.size)
                places = np.append(
                    first_arg + np.arange(width), first_value + np.arange(batch.size)
                )
                found += [(number, places[own.rows], places[own.columns])] if own.size else []
            first_arg, first_value = first_arg + width, first_value + batch.size
        return found

    def _plan_hessian(self, curved: list[tuple[int, Array, Array]], stack: Pattern) -> None:
        self._curved, size = [number for number, _, _ in curved], stack.shape[1]
        none = [np.zeros(0, dtype=int)]
        rows, columns = (np.concatenate(none + [each[axis] for each in curved]) for axis in (1, 2))
        self._diagonal, self._entries = np.flatnonzero(rows == columns), rows.size
        used = np.flatnonzero(np.bincount(rows, minlength=stack.shape[0]))
        counts, places = stack.counts[used], np.zeros(stack.shape[0], dtype=int)
        places[used] = np.arange(used.size)
        is_long = counts > LONGEST_SQUARED_ROW
        is_long &= (counts[is_long] ** 2).sum() > FEW_TERMS
        self.links, self._link_entries = stack.take(used[is_long])

        counts = np.where(is_long, 1, counts)
        factor_rows, self._factor_entries = (
            np.arange(used.size).repeat(counts),
            entries_of(stack.starts[used], counts),
        )
        factor_columns, on_link = stack.columns[self._factor_entries], is_long[factor_rows]
        width = size + self.links.shape[0]
        factor_columns[on_link] = np.arange(size, width)
        self._factor_entries[on_link] = 0  # the first variable's own slope, which is 1
        factor = Pattern(factor_rows, factor_columns, (used.size, width))
        self._weighted = self._plan(
            Pattern(places[rows], places[columns], (used.size,) * 2), factor
        )
        transposed = Pattern(factor_columns, factor_rows, (width, used.size))
        self._to_hessian = self._plan(transposed, self._weighted.pattern, upper=True)
        blocks = [block.pattern(width) for block in self._full_blocks]
        self._sum = Sum([self._to_hessian.pattern, *blocks])
        self.hessian = self._sum.pattern
        # G is constant where the curved ops read only the variables, and have no rank-one term.
        first = self._levels[0] if self._levels else None
        self._is_fixed = first is not None and used.max(initial=0) < size + first.reads.shape[0]
        self._fixed_map: Matrix | None = None

    def _check_patterns(self) -> None:
        if self._planned_on and self._planned_on != self._tape.learned_patterns:
            raise PatternGrew

    def first(self, trace: Trace) -> Expansion:
        values = np.ones(trace.values[VARIABLES].size)
        local, slopes, ops = [], [values], trace.ops
        for level in self._levels:
            own = [ops[b].jacobian_entries(trace.call(b)) for b in level.batches]
            self._check_patterns()
            local.append(own[0] if len(own) == 1 else np.concatenate(own))
            slopes.append(level.to_args(level.weights, values))
            slopes.append(level.to_values(local[-1], slopes[-1]))
            values = np.concatenate([values, slopes[-1]])
        return Expansion(trace, self._to_outputs(self._output_weights, values), local, slopes)

    def second(self, at: Expansion, weights: Array) -> Hessian:
        """Of `weights @ outputs`."""
        if not (self._curved or self._full_blocks):
            return Hessian(np.zeros(0), np.zeros(0))
        adjoints = self._outputs.transposed_times(self._output_weights, weights)
        for level, local in zip(self._levels[:0:-1], at.local[:0:-1]):
            of_args = level.local.transposed_times(local, adjoints[level.first_value :])
            adjoints[: level.first_value] += level.reads.transposed_times(level.weights, of_args)

        def own_adjoints(number: int) -> Array:
            first = self._first_value[number]
            return adjoints[first : first + self._tape.batches[number].size]

        def entries_of_op(number: int, adjoint: Array) -> Array:
            return at.trace.ops[number].hessian_entries(at.trace.call(number), adjoint)

        parts = [entries_of_op(number, own_adjoints(number)) for number in self._curved]
        self._check_patterns()
        slopes = np.concatenate(at.slopes)
        own, spread = _joined(parts), self._spread(slopes[self._factor_entries])
        blocks = [
            block.spread(entries_of_op(block.batch, own_adjoints(block.batch)), slopes)
            for block in self._full_blocks
        ]

        def is_concave(number: int) -> Array:
            return own_adjoints(number) * at.trace.ops[number].curvature < 0

        def concavity() -> Array:
            """A convex op that enters concavely is cancelled whole, and others on the diagonal."""
            entries, first = np.zeros(own.size), 0
            entries[self._diagonal] = np.maximum(-own[self._diagonal], 0)
            for number, part in zip(self._curved, parts):
                if isinstance(op := at.trace.ops[number], Reduction) and op.curvature:
                    cancelling = -own_adjoints(number) * is_concave(number)
                    entries[first : first + part.size] = entries_of_op(number, cancelling)
                first += part.size
            of_blocks = [-part * is_concave(b.batch) for b, part in zip(self._full_blocks, blocks)]
            return self._sum([spread(entries), *of_blocks])

        return Hessian(self._sum([spread(own), *blocks]), slopes[self._link_entries], concavity)

    def _spread(self, factor: Array) -> Callable[[Array], Array]:
        """From the entries of W to those of G' W G. A constant G makes that one matrix."""
        if not self._is_fixed or self._to_hessian.terms < FEW_TERMS:
            return lambda entries: self._to_hessian(factor, self._weighted(entries, factor))
        if self._fixed_map is None:
            first = self._weighted.of_left(factor, self._entries)
            self._fixed_map = self._to_hessian.of_right(factor, first.shape[0]) @ first
        return self._fixed_map.__matmul__


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])
