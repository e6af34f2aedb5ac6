"""A loss compiled for one data row, and run over many at once."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine
from lcpg_model.graph.graph import Graph
from lcpg_model.linalg.arrays import Array, dense
from lcpg_model.ops.sampled import Sample

# A full pass goes through the rows in pieces whose temporaries fit the processor's cache.
PIECE = 16_384


@dataclass
class Input:
    """An input of the row's graph: `data[row] @ point[span]`, `data[row]` or `point[span]`."""

    width: int
    read: Callable[[], Any] | None
    span: slice | None


class RowLoss:
    def __init__(self, graph: Graph, loss: Affine, inputs: list[Input], count: int) -> None:
        self.inputs, self.count = inputs, count
        self._nodes = graph.nodes[1:]
        self._maps = [[_Map(graph, arg) for arg in node.args] for node in self._nodes]
        self._loss = _Map(graph, loss)
        self._batch: tuple[Sample, list[Any]] | None = None
        self._data: list[Any] = []

    def reread(self) -> "RowLoss":
        """A copy that holds the data, at the Parameters' present values."""
        own = copy.copy(self)
        own._data = [item.read and _by_rows(item.read(), item) for item in self.inputs]
        return own

    def mean(self, point: Array, sample: Sample | None) -> tuple[float, Array]:
        if sample is not None:
            if (batch := self._batch) is None or batch[0] != sample:
                batch = self._batch = sample, self._rows(sample.rows(self.count))
            sums = self._sum(point, batch[1], sample.size) / sample.size
        else:
            # Slicing a sparse matrix copies it.
            piece = self.count if any(map(sp.issparse, self._data)) else PIECE
            sums = np.zeros(1 + point.size)
            for start in range(0, self.count, piece):
                stop = min(start + piece, self.count)
                sums += self._sum(point, self._rows(slice(start, stop)), stop - start) / self.count
        return float(sums[0]), sums[1:]

    def _rows(self, rows: Any) -> list[Any]:
        if isinstance(rows, slice) and rows.stop - rows.start >= self.count:
            return self._data
        return [None if data is None else data[rows] for data in self._data]

    def _sum(self, point: Array, data: list[Any], count: int) -> Array:
        """The rows' total loss, followed by its gradient."""
        columns = []
        for item, rows in zip(self.inputs, data):
            own = None if item.span is None else point[item.span].reshape(-1, item.width)
            column = rows if own is None else own if rows is None else rows @ own
            columns.append(np.broadcast_to(column, (count, item.width)))
        values, saved = [np.hstack(columns)], []
        for node, maps in zip(self._nodes, self._maps):
            value, state = node.op.forward([arg(values).ravel() for arg in maps])
            values.append(value.reshape(count, -1))
            saved.append(state)

        adjoints = [np.zeros_like(value) for value in values]
        self._loss.pullback(np.ones((count, 1)), adjoints)
        for number in range(len(self._nodes), 0, -1):
            parts = self._nodes[number - 1].op.pullback(
                adjoints[number].reshape(1, -1), saved[number - 1]
            )
            for arg, part in zip(self._maps[number - 1], parts):
                arg.pullback(part.reshape(count, -1), adjoints)
        gradient = np.zeros(point.size)
        starts = np.cumsum([item.width for item in self.inputs])[:-1]
        for item, rows, part in zip(self.inputs, data, np.split(adjoints[0], starts, axis=1)):
            if item.span is not None:
                part = np.ascontiguousarray(part)
                gradient[item.span] += (part.sum(axis=0) if rows is None else rows.T @ part).ravel()
        return np.append(self._loss(values).sum(), gradient)


def _by_rows(data: Any, item: Input) -> Any:
    if sp.issparse(data) and item.span is not None:
        return sp.csr_array(data)  # CVXPY keeps it by columns
    return dense(data).reshape(data.shape[0], -1)


class _Map:
    """An affine map within one row's graph, applied to each row's values."""

    def __init__(self, graph: Graph, vector: Affine) -> None:
        self._offset = vector.offset
        self._matrices = {}
        for source in vector.sources:
            own = vector.columns >> NODE_SHIFT == source
            matrix = np.zeros((graph.nodes[source].size, vector.size))
            matrix[vector.columns[own] & ENTRY_MASK, vector.rows[own]] = vector.weights[own]
            self._matrices[source] = matrix

    def __call__(self, values: list[Array]) -> Array:
        start = np.broadcast_to(self._offset, (len(values[0]), self._offset.size))
        return sum((np.dot(values[s], matrix) for s, matrix in self._matrices.items()), start)

    def pullback(self, adjoint: Array, adjoints: list[Array]) -> None:
        for source, matrix in self._matrices.items():
            adjoints[source] += np.dot(adjoint, matrix.T)
