"""Opens maxima into their pieces."""

import numpy as np

from lcpg_model.graph.affine import ENTRY_MASK, Affine, interleave
from lcpg_model.graph.graph import Graph, Node
from lcpg_model.graph.op import OpName

# Copying the rest of a row to each piece may multiply the entries by at most this.
MOST_FILL = 20


def one_kink(graph: Graph, vector: Affine, *names: OpName) -> tuple[Node, Affine, Affine] | None:
    """If each row has one entry of the same prox node: that node, those entries, and the rest."""
    sources = [source for source in vector.sources if graph.nodes[source].has_prox]
    if len(sources) != 1 or graph.nodes[sources[0]].op.name not in names:
        return None
    own, rest = vector.split(sources[0])
    return (graph.nodes[sources[0]], own, rest) if own.is_selection else None


def pieces_of(graph: Graph, vector: Affine) -> Affine | None:
    """Segments of equal length, each of which has a row of `vector` as its maximum."""
    if (found := one_kink(graph, vector, OpName.ABS, OpName.POS, OpName.MAX)) is None:
        return None
    node, own, rest = found
    if (own.weights < 0).any():
        return None
    pieces = node.args[0]
    if node.op.name is not OpName.MAX:
        pieces = interleave([pieces, -pieces if node.op.name is OpName.ABS else pieces * 0.0])
    count = pieces.size // node.size
    if rest.rows.size * count > MOST_FILL * (rest.rows.size + pieces.rows.size):
        return None
    chosen = pieces.take((own.columns & ENTRY_MASK)[:, None] * count + np.arange(count))
    repeated = np.arange(own.size).repeat(count)
    return chosen * own.weights[repeated] + rest.take(repeated)
