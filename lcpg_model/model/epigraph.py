"""A smooth form of a model with kinks, for Newton steps."""

from functools import cached_property

import numpy as np

from lcpg_model.autodiff.tape import Tape
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.graph.graph import VARIABLES, Graph, Mode, Node
from lcpg_model.graph.op import OpName
from lcpg_model.graph.rewrite import Rewriter
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.instance import Instance
from lcpg_model.model.model import Model
from lcpg_model.model.points import Evaluation
from lcpg_model.model.prox_terms import is_l1, is_max_or_norm
from lcpg_model.model.rows import RowKind
from lcpg_model.model.transforms import needed_nodes
from lcpg_model.ops import reductions

# The entry that a norm gains starts at this share of it.
PADDING = 0.1


def epigraph_obstacle(model: Model) -> Node | None:
    """A convex kink that has no smooth epigraph."""
    nodes = (model.graph.nodes[number] for number in model.sides.convex_kinks)
    return next((node for node in nodes if not is_max_or_norm(node.op)), None)


def smooth_form(source: Instance) -> Instance:
    model = source.model
    if Epigraph not in model.derived:
        has_kinks = model.sides.convex_kinks or (model.all_kinds == RowKind.SPLIT_EQUALITY).any()
        model.derived[Epigraph] = Epigraph(model) if has_kinks else None
    return _Lifted(source, epigraph) if (epigraph := model.derived[Epigraph]) else source


class Epigraph(Model):
    """Each abs, hinge or maximum that enters convexly becomes a variable that rows hold above it,
    and each such 2-norm gains a positive entry. Other kinks stay as they are.
    """

    def __init__(self, source: Model) -> None:
        old, kinks = source.graph, sorted(source.sides.convex_kinks)
        ends = source.size + np.cumsum([0] + [old.nodes[number].size for number in kinks])
        starts, added = dict(zip(kinks, ends.tolist())), int(ends[-1]) - source.size
        graph = Graph(np.append(old.nonneg_variables, np.zeros(added, dtype=bool)))
        rows: list[tuple[Affine, int]] = []
        self.l1: list[tuple[Array, Array]] = []  # variables, with their heights

        def image(number: int, node: Node, args: list[Affine]) -> Affine:
            if number not in starts:
                return graph.apply(node.op, args, node.size, Mode.NONE, node.origin)
            height = Affine.of_node(VARIABLES, node.size, starts[number])
            if node.op.is_two_norm:
                rows.append((-height, RowKind.DOMAIN))
                return _padded_norm(graph, args[0], height)
            rows.extend(_epigraph_rows(node, args[0], height))
            if is_l1(node):
                self.l1.append((node.args[0].columns, height.columns))
            return height

        new = Rewriter(old, graph, Affine.of_node(VARIABLES, source.size))
        new.run(needed_nodes(source), image)
        is_split = source.all_kinds == RowKind.SPLIT_EQUALITY
        kinds = [np.where(is_split, RowKind.EQUALITY, source.all_kinds)]
        kinds += [np.full(vector.size, kind) for vector, kind in rows]
        vector = concatenate([new(source.all_rows), *(vector for vector, _ in rows)])
        objective = new(source.objective).shifted(source.constant)
        super().__init__(graph, objective, vector, np.concatenate(kinds))
        self.sides.linearised = source.sides.linearised
        self.heights = Tape(old, concatenate([Affine.of_node(n, old.nodes[n].size) for n in kinks]))
        self.is_padding = np.repeat([old.nodes[n].op.is_two_norm for n in kinks], np.diff(ends)) > 0


class _Lifted(Instance):
    def __init__(self, source: Instance, epigraph: Epigraph) -> None:
        self._source, self._epigraph, self.units = source, epigraph, source.units
        (lower, upper), free = source.given_bounds, np.full(epigraph.size - source.size, np.inf)
        bounds = Bounds(np.append(lower, -free), np.append(upper, free))
        super().__init__(epigraph, source.parameters, bounds, source.calls)

    @cached_property
    def has_slack(self) -> Array:
        return super().has_slack & (self.rows.ids < self._source.model.all_kinds.size)

    def from_written(self, x: Array, padding: float = PADDING) -> Array:
        tape, shares = self._epigraph.heights, np.where(self._epigraph.is_padding, padding, 1.0)
        return np.append(x, shares * tape.outputs(tape.run(x, self.parameters.ops).values))

    def exactly(self, x: Array) -> Array:
        return self.from_written(x, padding=0.0)

    def as_written(self, point: Evaluation) -> tuple[Array, float]:
        self.calls.evaluations -= 1  # the same point, in another form
        return self._source.as_written(self._source.evaluate(point.x[: self._source.size]))

    def on_kinks(self, x: Array) -> Array:
        for variables, heights in self._epigraph.l1:
            at = variables[x[heights] == 0]
            x[at] = np.clip(0.0, self.box[0][at], self.box[1][at])
        return x


def _padded_norm(graph: Graph, arg: Affine, padding: Affine) -> Affine:
    """The barrier keeps the new entry off 0, and so the norm off its kink."""
    segments = np.arange(arg.size).reshape(padding.size, -1)
    index = np.column_stack([segments, arg.size + np.arange(padding.size)])
    op = reductions.norm(index.shape[1], 2.0)
    return graph.apply(op, [concatenate([arg, padding]).take(index)], padding.size, Mode.NONE)


def _epigraph_rows(node: Node, arg: Affine, height: Affine) -> list[tuple[Affine, int]]:
    length = arg.size // node.size
    rows = [(arg - height.take(np.arange(arg.size) // length), RowKind.INEQUALITY)]
    rows += [(-arg - height, RowKind.INEQUALITY)] if node.op.name is OpName.ABS else []
    return rows + ([(-height, RowKind.AFFINE)] if node.op.nonneg else [])
