"""Estimates the size of a sparse factor beforehand, which QDLDL cannot."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lcpg_model.linalg.arrays import Array, Matrix, entry_rows

# A banded order that needs no more multiplications for each entry is not worth improving on.
NARROW_BAND_WORK = 300
# Elimination ends once this share of what is left is filled, and takes the rest to be full.
FULL = 0.1


class Fill(NamedTuple):
    entries: float
    work: float  # multiplications

    @staticmethod
    def of(column_counts: Array) -> "Fill":
        counts = column_counts.astype(float)
        return Fill(counts.sum(), counts @ counts / 2)

    def plus(self, other: "Fill") -> "Fill":
        return Fill(self.entries + other.entries, self.work + other.work)


def estimate_fill(upper: Matrix, most_entries: float) -> Fill:
    """For a pattern with a full diagonal. The search ends early past `most_entries`."""
    graph = sp.csr_array((np.ones(upper.nnz, dtype=bool), upper.indices, upper.indptr))
    graph = (graph + graph.T).tocsr()
    # Orderings put long rows last, where each adds at most one entry to each column.
    is_short = np.diff(graph.indptr) <= 10 * np.sqrt(graph.shape[0])
    long = int((~is_short).sum())
    graph = graph[is_short][:, is_short] if long else graph
    found = Fill.of(np.arange(long))
    if not graph.shape[0]:
        return found
    banded = found.plus(Fill.of(_envelope(graph) + long))
    if banded.work <= NARROW_BAND_WORK * upper.nnz:
        return banded
    rng = np.random.default_rng(0)
    while graph.nnz < FULL * graph.shape[0] ** 2 and found.entries + graph.nnz < most_entries:
        degrees, graph = _eliminate(graph, rng)
        found = found.plus(Fill.of(degrees + long))
    return min(banded, found.plus(Fill.of(np.arange(graph.shape[0]) + long)))


def _envelope(graph: Matrix) -> Array:
    """The entries in each column of the factor, at most, in the reverse Cuthill-McKee order."""
    place = reverse_cuthill_mckee(graph, symmetric_mode=True).argsort()
    firsts = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    return (np.bincount(firsts, minlength=place.size) - 1).cumsum()


def _eliminate(graph: Matrix, rng: np.random.Generator) -> tuple[Array, Matrix]:
    """One round of minimum degree: the counts of the columns eliminated, and the graph left.

    Nodes with the same neighbours have the same key, and go together.
    """
    degrees = np.diff(graph.indptr)
    keys = degrees + (graph @ rng.random(degrees.size)) % 1
    chosen = keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])
    chosen &= degrees <= max(np.median(degrees), 2 * degrees.min())
    rows = graph[chosen]
    nodes, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    is_earlier = chosen[rows.indices] & (rows.indices <= nodes[entry_rows(rows)])
    earlier = np.add.reduceat(is_earlier.astype(int), rows.indptr[:-1])
    cliques = rows[earlier == 1][:, rest]
    left = (graph[rest][:, rest] + cliques.T @ cliques).tocsr()
    left.sort_indices()  # equal rows must sum in the same order
    return degrees[chosen] - earlier, left
