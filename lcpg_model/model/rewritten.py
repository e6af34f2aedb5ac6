"""The same problem over other variables: with its convex kinks as epigraphs, or on other scales."""

from collections.abc import Callable

import numpy as np

from lcpg_model.autodiff.tape import Tape, nodes_below
from lcpg_model.graph.affine import ENTRY_MASK, NODE_SHIFT, Affine, concatenate
from lcpg_model.graph.graph import VARIABLES, Graph, Mode, Node
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.model import Model, Point
from lcpg_model.model.prox_terms import has_runs, is_l1
from lcpg_model.model.rows import RowKind
from lcpg_model.ops import elementwise, reductions

# The entry that a norm gains starts at this share of it.
PADDING = 0.1


class _Copy:
    """Builds a second graph, in which each node of the first is replaced by a vector."""

    def __init__(self, model: Model, nonneg: Array, units: Array | None = None) -> None:
        self._old, self.graph, self._units = model.graph, Graph(nonneg), units
        self._firsts = np.zeros(len(model.graph.nodes), dtype=np.int64)
        self._needed = sorted(
            nodes_below(self._old, concatenate([model.objective, model.all_rows])) - {VARIABLES}
        )

    def read_variables_from(self, vector: Affine) -> None:
        self._firsts[VARIABLES] = vector.columns[0]

    def source_of(self, node: int) -> int:
        return int((self._firsts >> NODE_SHIFT == node).argmax())

    def run(self, replace: Callable[[int, Node, list[Affine]], Affine]) -> None:
        for number in self._needed:
            node = self._old.nodes[number]
            self._firsts[number] = replace(number, node, [self(arg) for arg in node.args]).columns[
                0
            ]

    def __call__(self, vector: Affine) -> Affine:
        nodes, entries, weights = (
            vector.columns >> NODE_SHIFT,
            vector.columns & ENTRY_MASK,
            vector.weights,
        )
        if self._units is not None:
            weights = weights * np.where(
                nodes == VARIABLES, self._units[entries * (nodes == VARIABLES)], 1.0
            )
        return Affine(vector.rows, self._firsts[nodes] + entries, weights, vector.offset)


def epigraph_obstacle(model: Model) -> Node | None:
    """A convex kink that has no smooth epigraph."""
    nodes = (model.graph.nodes[number] for number in model.sides.convex_kinks)
    return next((node for node in nodes if not has_runs(node.op)), None)


class Epigraph(Model):
    """A smooth model. Each abs, hinge or maximum that enters convexly becomes a variable that rows
    hold above it, and each such 2-norm gains a positive entry. Other kinks stay as they are.
    """

    def __init__(self, source: Model) -> None:
        self._source, old = source, source.graph
        kinks = sorted(source.sides.convex_kinks)
        ends = source.size + np.cumsum([0] + [old.nodes[number].size for number in kinks])
        starts, added = dict(zip(kinks, ends.tolist())), int(ends[-1]) - source.size
        copy = _Copy(source, np.append(old.nonneg_variables, np.zeros(added, dtype=bool)))
        rows: list[tuple[Affine, RowKind]] = []
        self._l1: list[tuple[Array, Array]] = []

        def replace(number: int, node: Node, args: list[Affine]) -> Affine:
            if number not in starts:
                return copy.graph.apply(node.op, args, node.size, Mode.NONE, node.origin)
            height = Affine.of_node(VARIABLES, node.size, starts[number])
            if node.op.is_two_norm:
                rows.append((-height, RowKind.DOMAIN))
                return _padded_norm(copy.graph, args[0], height)
            rows.extend(_epigraph_rows(node, args[0], height))
            if is_l1(node):
                self._l1.append((node.args[0].columns, height.columns))
            return height

        copy.run(replace)
        own = np.where(source.all_kinds == RowKind.OPPOSED, RowKind.EQUALITY, source.all_kinds)
        kinds = np.concatenate([own, *(np.full(vector.size, kind) for vector, kind in rows)])
        vector = concatenate([copy(source.all_rows), *(vector for vector, _ in rows)])
        super().__init__(
            copy.graph, copy(source.objective).shifted(source.constant), vector, kinds, None
        )
        self.sides.linearised = source.sides.linearised
        self.reload()
        heights = [
            Affine.of_node(n, old.nodes[n].size) * (PADDING if old.nodes[n].op.is_two_norm else 1.0)
            for n in kinks
        ]
        self._heights = Tape(old, concatenate(heights))

    def reload(self) -> None:
        (lower, upper), free = (
            self._source.given_bounds,
            np.full(self.size - self._source.size, np.inf),
        )
        self.load(np.append(lower, -free), np.append(upper, free))
        self.has_slack &= self.row_ids < self._source.all_kinds.size

    def from_written(self, x: Array) -> Array:
        return np.append(x, self._heights.outputs(self._heights.run(x).values))

    def as_written(self, point: Point) -> tuple[Array, float]:
        return self._source.as_written(
            self._source.for_run().evaluate(point.x[: self._source.size])
        )

    def on_kinks(self, x: Array) -> Array:
        for variables, heights in self._l1:
            at = variables[x[heights] == 0]
            x[at] = np.clip(0.0, self.box[0][at], self.box[1][at])
        return x


def _padded_norm(graph: Graph, arg: Affine, padding: Affine) -> Affine:
    """The barrier keeps the new entry off 0, and so the norm off its kink."""
    runs = np.arange(arg.size).reshape(padding.size, -1)
    index = np.column_stack([runs, arg.size + np.arange(padding.size)])
    op = reductions.norm(index.shape[1], 2.0)
    return graph.apply(op, [concatenate([arg, padding]).take(index)], padding.size, Mode.NONE)


def _epigraph_rows(node: Node, arg: Affine, height: Affine) -> list[tuple[Affine, RowKind]]:
    length = arg.size // node.size
    rows = [(arg - height.take(np.arange(arg.size) // length), RowKind.STRICT)]
    rows += [(-arg - height, RowKind.STRICT)] if node.op.name == "abs" else []
    return rows + ([(-height, RowKind.AFFINE)] if node.op.nonneg else [])


class Rescaled(Model):
    """Over `x / units`. Powers of two leave a point, and so its feasibility, exactly as it was."""

    def __init__(self, source: Model, units: Array) -> None:
        self._units = units = np.exp2(np.round(np.log2(units)))
        copy = self._copy = _Copy(source, source.graph.nonneg_variables, units)
        copy.run(
            lambda _, node, args: copy.graph.apply(
                node.op, args, node.size, Mode.ALL if node.keepable else Mode.NONE, node.origin
            )
        )
        objective = copy(source.objective).shifted(source.constant)
        super().__init__(copy.graph, objective, copy(source.all_rows), source.all_kinds, None)
        self.load(*(bound / units for bound in source.given_bounds))

    def from_written(self, x: Array) -> Array:
        return x / self._units

    def as_written(self, point: Point) -> tuple[Array, float]:
        return point.x * self._units, point.objective + self.constant

    def by_node(self, adjoints: dict[int, list[Array]]) -> dict[int, Array]:
        return {self._copy.source_of(n): part for n, part in super().by_node(adjoints).items()}


class Logarithmic(Model):
    """The rows alone, over log(x), each as the log of its positive terms over its negative ones.

    Monomials become linear, so it does not matter by how many powers of ten a start is off.
    """

    def __init__(self, source: Model, x: Array) -> None:
        copy = _Copy(source, np.zeros(source.size, dtype=bool))
        graph, logs = copy.graph, Affine.of_node(VARIABLES, source.size)
        copy.read_variables_from(graph.apply(elementwise.EXP, [logs], source.size))
        copy.run(lambda _, node, args: graph.apply(node.op, args, node.size, Mode.NONE))
        sides = [_positive_terms(copy(source.all_rows) * sign) for sign in (1.0, -1.0)]
        tapes = (Tape(graph, side) for side in sides)
        values = [tape.outputs(tape.run(np.log(x)).values) for tape in tapes]
        own = np.flatnonzero((np.minimum(*values) > 0) & (source.all_kinds < RowKind.ABS_TERM))
        above, below = (graph.apply(elementwise.LOG, [side.take(own)], own.size) for side in sides)
        kinds = np.where(
            source.all_kinds[own] == RowKind.EQUALITY, RowKind.EQUALITY, RowKind.STRICT
        )
        super().__init__(graph, Affine.constant(np.zeros(1)), above - below, kinds, None)
        self.load(*np.log(source.box))


def _positive_terms(vector: Affine) -> Affine:
    return vector.where(vector.weights > 0).shifted(np.maximum(-vector.offset, 0.0))
