"""Sparse matrices whose pattern is found once, so that only their entries change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lcpg_model.linalg.arrays import Array, Matrix, entries_of, with_entries

# Planning takes about 100 bytes for each term of a product, so this keeps it within 2 GB.
MOST_TERMS = 20_000_000


class TooDense(Exception):
    """A matrix of derivatives, or its factor, would not fit in memory."""


class PatternGrew(Exception):
    """Users' code has returned a nonzero outside the pattern on which a plan was made."""


def check_terms(count: int, most: float = np.inf) -> None:
    if count > min(most, MOST_TERMS):
        raise TooDense


@dataclass(frozen=True)
class Pattern:
    """The row and column of each entry."""

    rows: Array
    columns: Array
    shape: tuple[int, int]

    @staticmethod
    def of_blocks(count: int, height: int, width: int) -> "Pattern":
        """Block diagonal, with full blocks."""
        check_terms(count * height * width)
        if height == width == 1:
            return Pattern(diagonal := np.arange(count), diagonal, (count, count))
        block, row, column = np.indices((count, height, width)).reshape(3, -1)
        return Pattern(
            block * height + row, block * width + column, (count * height, count * width)
        )

    @staticmethod
    def of(matrix: Matrix) -> "Pattern":
        """The stored entries, in the order of a sparse matrix's `data` or a dense one's `ravel`."""
        if not sp.issparse(matrix):
            return Pattern.of_blocks(1, *matrix.shape)
        check_terms(matrix.nnz)
        rows, columns = matrix.tocoo().coords
        return Pattern(rows.astype(int), columns.astype(int), matrix.shape)

    @staticmethod
    def empty(height: int, width: int) -> "Pattern":
        return Pattern(np.zeros(0, dtype=int), np.zeros(0, dtype=int), (height, width))

    @property
    def size(self) -> int:
        return self.rows.size

    def transposed_times(self, entries: Array, weights: Array) -> Array:
        """`weights @ matrix`."""
        sums = np.bincount(self.columns, entries * weights[self.rows], self.shape[1])
        return sums.astype(float, copy=False)  # of no terms, they are integers

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.rows, minlength=self.shape[0])

    @cached_property
    def starts(self) -> Array:
        """Of each row. This and all that follows needs the entries sorted by row."""
        return np.concatenate([[0], self.counts.cumsum()])

    @cached_property
    def _template(self) -> Matrix:
        return sp.csr_array((np.zeros(self.size), self.columns, self.starts), shape=self.shape)

    def matrix(self, entries: Array) -> Matrix:
        return with_entries(self._template, entries)

    def array(self, entries: Array) -> Array:
        full = np.zeros(self.shape)
        full[self.rows, self.columns] = entries
        return full

    def above(self, other: "Pattern") -> "Pattern":
        return Pattern(
            np.concatenate([self.rows, other.rows + self.shape[0]]),
            np.concatenate([self.columns, other.columns]),
            (self.shape[0] + other.shape[0], self.shape[1]),
        )

    def take(self, rows: Array) -> tuple["Pattern", Array]:
        """These rows, and the entries that they hold."""
        counts = self.counts[rows]
        check_terms(int(counts.sum()))
        entries = entries_of(self.starts[rows], counts)
        own_rows = np.arange(rows.size).repeat(counts)
        return Pattern(own_rows, self.columns[entries], (rows.size, self.shape[1])), entries


class Product:
    """`left @ right`, or its upper triangle, as a list of terms. Only `right` need be sorted."""

    def __init__(self, left: Pattern, right: Pattern, upper: bool = False) -> None:
        terms, self._right = right.take(left.columns)
        self._left, rows, columns = terms.rows, left.rows[terms.rows], terms.columns
        if upper:
            is_upper = rows <= columns
            self._left, self._right = self._left[is_upper], self._right[is_upper]
            rows, columns = rows[is_upper], columns[is_upper]
        width = max(right.shape[1], 1)
        keys = rows * width + columns
        self._targets = None
        if not (keys[1:] > keys[:-1]).all():
            keys, self._targets = distinct(keys)
        self.pattern = Pattern(keys // width, keys % width, (left.shape[0], right.shape[1]))
        self.terms = self._left.size

    def __call__(self, left: Array, right: Array) -> Array:
        terms = left[self._left] * right[self._right]
        return terms if self._targets is None else np.bincount(self._targets, terms)

    def of_left(self, right: Array, width: int) -> Matrix:
        """The linear map from the left factor's `width` entries to the product's."""
        return self._as_map(right[self._right], self._left, width)

    def of_right(self, left: Array, width: int) -> Matrix:
        return self._as_map(left[self._left], self._right, width)

    def _as_map(self, weights: Array, columns: Array, width: int) -> Matrix:
        targets = np.arange(self.terms) if self._targets is None else self._targets
        return sp.csr_array((weights, (targets, columns)), shape=(self.pattern.size, width))


class Sum:
    """The sum of matrices of one shape, each of whose patterns is sorted and has no repeats."""

    def __init__(self, parts: list[Pattern]) -> None:
        self.pattern, self._targets = parts[0], None
        if len(parts) > 1:
            width = self.pattern.shape[1]
            keys = np.concatenate([part.rows * width + part.columns for part in parts])
            check_terms(keys.size)
            keys, self._targets = distinct(keys)
            self.pattern = Pattern(keys // width, keys % width, self.pattern.shape)

    def __call__(self, entries: list[Array]) -> Array:
        if self._targets is None:
            return entries[0]
        return np.bincount(self._targets, np.concatenate(entries))


def distinct(keys: Array) -> tuple[Array, Array]:
    """`np.unique` with its inverse, by a merge sort: the keys come in long sorted segments."""
    order = keys.argsort(kind="stable")
    ordered = keys[order]
    is_first = np.ones(keys.size, dtype=bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    places = np.empty(keys.size, dtype=np.intp)
    places[order] = is_first.cumsum() - 1
    return ordered[is_first], places
