"""Builds a second graph, in which each node of the first is replaced by a vector."""

from collections.abc import Callable

import numpy as np

from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine, add
from lcpg_model.graph.graph import VARIABLES, Graph, Mode, Node


class Rewriter:
    """`variables` is what stands in `graph` for the first graph's variables."""

    def __init__(self, source: Graph, graph: Graph, variables: Affine) -> None:
        self.source, self.graph = source, graph
        # Most images are a stretch of one node, known by its first column. The rest are listed.
        self._firsts = np.full(len(source.nodes), -1, dtype=np.int64)
        self._images: dict[int, Affine] = {}
        self._note(VARIABLES, variables)

    def run(
        self, numbers: set[int], image: Callable[[int, Node, list[Affine]], Affine | None]
    ) -> None:
        """`image` is given each node with its new arguments. None leaves the node as it is."""
        for number in sorted(numbers - {VARIABLES}):
            node = self.source.nodes[number]
            args = [self(arg) for arg in node.args]
            if (vector := image(number, node, args)) is None:
                mode = Mode.ALL if node.has_prox else Mode.NONE
                vector = self.graph.apply(node.op, args, node.size, mode, node.origin)
            self._note(number, vector)

    def _note(self, number: int, image: Affine) -> None:
        is_plain = image.size and image.is_selection and not image.offset.any()
        if is_plain and (image.weights == 1).all() and (np.diff(image.columns) == 1).all():
            self._firsts[number] = image.columns[0]
        else:
            self._images[number] = image

    def __call__(self, vector: Affine) -> Affine:
        nodes, entries = vector.columns >> NODE_SHIFT, vector.columns & ENTRY_MASK
        firsts = self._firsts[nodes]
        moved = Affine(vector.rows, firsts + entries, vector.weights, vector.offset)
        parts = [moved.where(firsts >= 0)]
        for source in self._images.keys() & vector.sources:
            own = nodes == source
            terms = self._images[source].take(entries[own]) * vector.weights[own]
            parts.append(terms.sum_into(vector.rows[own], vector.size))
        return add(parts)

    def source_of(self, node: int) -> int:
        return int((self._firsts >> NODE_SHIFT == node).argmax())
