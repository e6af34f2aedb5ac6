"""Affine maps of the graph's nodes, light enough to build one for each of 100,000 subexpressions.

SciPy's sparse types spend about 100 microseconds validating each result, which dominates the
compilation of a model built in a Python loop. These are bare triplets, sorted by row. Even NumPy's
calls are too slow for scalar expressions, so one short row is held in Python's own numbers.
"""

import hashlib
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from lcpg_model.errors import ModelError
from lcpg_model.linalg.arrays import Array, entries_of

# A column packs a node's number and an entry of that node into one integer.
NODE_SHIFT = 32
ENTRY_MASK = (1 << NODE_SHIFT) - 1
MAX_ENTRIES = 100_000_000
# Up to this many entries a Python loop is quicker than a few NumPy calls.
SHORT = 64
_NONE = np.zeros(0, dtype=np.int64)


def check_size(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ModelError(
            f"It needs {entries:,} entries, and the limit for one expression is {MAX_ENTRIES:,}. "
            "Use sparse data, or name intermediate results with variables of their own."
        )


class Affine:
    """The vector `offset + sum of weights * node entries`. Never changed once built."""

    def __init__(self, rows: Array, columns: Array, weights: Array, offset: Array) -> None:
        self.rows, self.columns, self.weights, self.offset = rows, columns, weights, offset
        self.size = offset.size
        self.intercept: Any = offset  # the same, but a plain number in a Scalar

    @staticmethod
    def constant(values: Array) -> "Affine":
        flat = np.asarray(values, dtype=float).ravel()
        return Scalar({}, flat.item()) if flat.size == 1 else Affine(_NONE, _NONE, flat[:0], flat)

    @staticmethod
    def of_node(node: int, size: int, start: int = 0) -> "Affine":
        first = start + (node << NODE_SHIFT)
        if size == 1:
            return Scalar({first: 1.0}, 0.0, [node])
        rows = np.arange(size)
        return Affine(rows, rows + first, np.ones(size), np.zeros(size))

    @cached_property
    def sources(self) -> list[int]:
        """The nodes it reads."""
        nodes = self.columns >> NODE_SHIFT
        if nodes.size <= SHORT:
            return sorted(set(nodes.tolist()))
        return np.flatnonzero(np.bincount(nodes)).tolist()

    @cached_property
    def fingerprint(self) -> Hashable:
        """Equal for equal maps, however they are held."""
        if self.size == 1 and type(row := self.row(0)) is Scalar:
            return row.fingerprint
        parts = self.rows, self.columns, self.weights, self.offset
        if self.size + self.rows.size <= SHORT:
            return tuple([part.tobytes() for part in parts])
        digest = hashlib.sha256(np.int64(self.size).tobytes())
        for part in parts:
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()

    @cached_property
    def is_selection(self) -> bool:
        """Whether each row reads exactly one entry."""
        return self.rows.size == self.size and not np.count_nonzero(self.rows[1:] == self.rows[:-1])

    def take(self, index: Array) -> "Affine":
        """The rows at `index`, where -1 gives a zero."""
        index = np.asarray(index).ravel()
        if index.size == 1 and (row := index.item()) >= 0:
            return self.row(row)
        if index.size and self.is_selection and index.min() >= 0:
            columns, weights = self.columns[index], self.weights[index]
            return Affine(np.arange(index.size), columns, weights, self.offset[index])
        return self._rows_at(index)

    def row(self, row: int) -> "Affine":
        if self.is_selection:
            column, weight = self.columns.item(row), self.weights.item(row)
            return Scalar({column: weight}, self.offset.item(row), [column >> NODE_SHIFT])
        start, end = self.rows.searchsorted((row, row + 1)).tolist()
        if end - start <= SHORT:
            terms = dict(zip(*[at[start:end].tolist() for at in (self.columns, self.weights)]))
            if len(terms) == end - start:  # a rewritten graph may repeat a column
                return Scalar(terms, self.offset.item(row))
        return self._rows_at(np.array([row]))

    def _rows_at(self, index: Array) -> "Affine":
        starts = self.rows.searchsorted(index)
        counts = self.rows.searchsorted(index, "right") - starts
        check_size(int(counts.sum()))
        entries = entries_of(starts, counts)
        offset = self.offset[index] if self.size else np.zeros(index.size)
        offset[index < 0] = 0.0
        rows = np.arange(index.size).repeat(counts)
        return Affine(rows, self.columns[entries], self.weights[entries], offset)

    def where(self, entries: Array) -> "Affine":
        """Only the masked triplets, with the offset."""
        return Affine(self.rows[entries], self.columns[entries], self.weights[entries], self.offset)

    def split(self, node: int) -> tuple["Affine", "Affine"]:
        """The terms that read a node, and the rest."""
        own = self.columns >> NODE_SHIFT == node
        return self.where(own).shifted(-self.offset), self.where(~own)

    def __mul__(self, factor: Array | float) -> "Affine":
        each = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        scaled = Affine(self.rows, self.columns, self.weights * each, self.offset * factor)
        return scaled if scaled.weights.all() else scaled.where(scaled.weights != 0)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __add__(self, other: "Affine") -> "Affine":
        return add([self, other])

    def __sub__(self, other: "Affine") -> "Affine":
        return add([self, -other])

    def shifted(self, amount: Array | float) -> "Affine":
        return Affine(self.rows, self.columns, self.weights, self.offset + amount)

    def renumbered(self, nodes: dict[int, int]) -> "Affine":
        """Reading node `nodes[i]` in place of node i."""
        moves = np.array([nodes.get(old, old) - old for old in self.sources], dtype=np.int64)
        places = np.searchsorted(self.sources, self.columns >> NODE_SHIFT)
        columns = self.columns + (moves[places] << NODE_SHIFT)
        return _merged(self.rows, columns, self.weights, self.offset)

    def sum_into(self, groups: Array, size: int) -> "Affine":
        """Row i is added to row `groups[i]` of the result."""
        offset = np.bincount(groups, self.offset, size)
        return _merged(groups[self.rows], self.columns, self.weights, offset)

    def sum_segments(self, length: int) -> "Affine":
        """Sums of `length` consecutive rows."""
        if length == 1:
            return self
        return self.sum_into(np.arange(self.size) // length, self.size // length)


class Scalar(Affine):
    """One row, as `terms` from column to weight in rising order. Arrays are made on demand."""

    size = 1
    rows = cached_property(lambda self: np.zeros(len(self.terms), dtype=np.int64))
    columns = cached_property(lambda self: np.fromiter(self.terms, np.int64))
    weights = cached_property(lambda self: np.fromiter(self.terms.values(), float))
    offset = cached_property(lambda self: np.array([self.intercept], dtype=float))

    def __init__(
        self, terms: dict[int, float], intercept: float, sources: list[int] | None = None
    ) -> None:
        self.terms, self.intercept = terms, intercept
        self.sources = sources or (sorted({at >> NODE_SHIFT for at in terms}) if terms else [])

    @property
    def fingerprint(self) -> Hashable:
        return self.intercept, *self.terms.items()

    @property
    def is_selection(self) -> bool:
        return len(self.terms) == 1

    def row(self, row: int) -> Affine:
        return self

    def split(self, node: int) -> tuple[Affine, Affine]:
        own = {at: weight for at, weight in self.terms.items() if at >> NODE_SHIFT == node}
        rest = {at: weight for at, weight in self.terms.items() if at not in own}
        return Scalar(own, 0.0), Scalar(rest, self.intercept)

    def __mul__(self, factor: Array | float) -> Affine:
        factor, terms = factor.item() if isinstance(factor, np.ndarray) else factor, {}
        for column, weight in self.terms.items():
            if scaled := weight * factor:
                terms[column] = scaled
        is_whole = len(terms) == len(self.terms)
        return Scalar(terms, self.intercept * factor, self.sources if is_whole else None)

    def shifted(self, amount: Array | float) -> Affine:
        amount = amount.item() if isinstance(amount, np.ndarray) else amount
        return Scalar(self.terms, self.intercept + amount, self.sources)


def _sum_of_scalars(scalars: list[Scalar]) -> Affine:
    terms: dict[int, float] = {}
    intercept = 0.0
    for scalar in scalars:
        intercept += scalar.intercept
        for column, weight in scalar.terms.items():
            terms[column] = terms.get(column, 0.0) + weight
    if len(terms) > 1 or 0 in terms.values():
        terms = {column: terms[column] for column in sorted(terms) if terms[column]}
    total = Scalar(terms, intercept)
    return total if len(total.terms) <= SHORT else _stacked([total])


def _stacked(scalars: list[Scalar]) -> Affine:
    return Affine(
        np.arange(len(scalars)).repeat([len(scalar.terms) for scalar in scalars]),
        np.array([column for scalar in scalars for column in scalar.terms], dtype=np.int64),
        np.array([weight for scalar in scalars for weight in scalar.terms.values()], dtype=float),
        np.array([scalar.intercept for scalar in scalars], dtype=float),
    )


def add(terms: Sequence[Affine]) -> Affine:
    """The sum of equally long terms."""
    if scalars := [term for term in terms if type(term) is Scalar]:
        total = _sum_of_scalars(scalars)
        if len(scalars) == len(terms):
            return total
        terms = [total, *(term for term in terms if type(term) is not Scalar)]
    offset = sum((term.offset for term in terms[1:]), terms[0].offset)
    varying = [term for term in terms if term.rows.size] or terms[:1]
    if len(varying) == 1:
        return Affine(varying[0].rows, varying[0].columns, varying[0].weights, offset)
    return _merged(
        np.concatenate([term.rows for term in varying]),
        np.concatenate([term.columns for term in varying]),
        np.concatenate([term.weights for term in varying]),
        offset,
    )


def concatenate(parts: list[Affine]) -> Affine:
    if len(parts) > 1:
        groups: Iterator[tuple[type, Any]] = groupby(parts, type)
        parts = [
            part
            for kind, group in groups
            for part in ([_stacked(list(group))] if kind is Scalar else group)
        ]
    if len(parts) <= 1:
        return parts[0] if parts else Affine.constant(np.zeros(0))
    starts = np.cumsum([0] + [part.size for part in parts[:-1]])
    shift = starts.repeat([part.rows.size for part in parts])
    return Affine(
        np.concatenate([part.rows for part in parts]) + shift,
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.weights for part in parts]),
        np.concatenate([part.offset for part in parts]),
    )


def interleave(parts: list[Affine], length: int = 1) -> Affine:
    """`length` rows of each part in turn."""
    index = np.arange(len(parts) * parts[0].size).reshape(len(parts), -1, length)
    return concatenate(parts).take(index.transpose(1, 0, 2))


def _merged(rows: Array, columns: Array, weights: Array, offset: Array) -> Affine:
    """Sort the triplets and add up repeats, which would double at each step of a recurrence."""
    if rows.size > 1:
        order = np.lexsort((columns, rows))
        rows, columns, weights = rows[order], columns[order], weights[order]
        repeats = (rows[1:] == rows[:-1]) & (columns[1:] == columns[:-1])
        if repeats.any():
            firsts = np.flatnonzero(np.concatenate([[True], ~repeats]))
            weights = np.add.reduceat(weights, firsts)
            return Affine(rows[firsts], columns[firsts], weights, offset).where(weights != 0)
    return Affine(rows, columns, weights, offset)
