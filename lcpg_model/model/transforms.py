"""The same problem over other variables: rescaled, in logarithms, or restricted to a few."""

from dataclasses import replace

import numpy as np

from lcpg_model.autodiff.tape import Tape, nodes_below
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.graph.graph import NONLINEAR, VARIABLES, Graph, Mode
from lcpg_model.graph.rewrite import Rewriter
from lcpg_model.linalg.arrays import Array
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.instance import Instance
from lcpg_model.model.model import Model
from lcpg_model.model.points import Evaluation
from lcpg_model.model.rows import RowKind
from lcpg_model.model.substitution import substituted
from lcpg_model.ops import elementwise

NO_OBJECTIVE = Affine.constant(np.zeros(1))


def needed_nodes(model: Model) -> set[int]:
    return nodes_below(model.graph, concatenate([model.objective, model.all_rows]))


def _rewritten(model: Model, new: Rewriter) -> Model:
    objective = new(model.objective).shifted(model.constant)
    return Model(new.graph, objective, new(model.all_rows), model.all_kinds)


class Rescaled(Instance):
    """Over `x / units`. Powers of two leave a point, and so its feasibility, exactly as it was."""

    def __init__(self, source: Instance, units: Array) -> None:
        self.units = units = np.exp2(np.round(np.log2(units)))
        old, variables = source.model.graph, Affine.of_node(VARIABLES, source.size) * units
        self._new = new = Rewriter(old, Graph(old.nonneg_variables), variables)
        new.run(needed_nodes(source.model), lambda *_: None)
        bounds = Bounds(*(bound / units for bound in source.given_bounds))
        super().__init__(_rewritten(source.model, new), source.parameters, bounds, source.calls)

    def from_written(self, x: Array) -> Array:
        return x / self.units

    def as_written(self, point: Evaluation) -> tuple[Array, float]:
        return point.x * self.units, self.true_objective(point)

    def by_node(self, adjoints: dict[int, list[Array]]) -> dict[int, Array]:
        return {self._new.source_of(n): part for n, part in super().by_node(adjoints).items()}


def in_logarithms(source: Instance, x: Array) -> Instance:
    """The rows alone, over log(x), each as the log of its positive terms over its negative ones.

    Monomials become linear, so it does not matter by how many powers of ten a start is off.
    """
    model, size, graph = source.model, source.size, Graph(np.zeros(source.size, dtype=bool))
    variables = graph.apply(elementwise.EXP, [Affine.of_node(VARIABLES, size)], size)
    new = Rewriter(model.graph, graph, variables)
    new.run(needed_nodes(model), lambda _, n, args: graph.apply(n.op, args, n.size, Mode.NONE))
    sides = [_positive_terms(new(model.all_rows) * sign) for sign in (1.0, -1.0)]
    values = [values_at(graph, side, np.log(x), source) for side in sides]
    own = np.flatnonzero((np.minimum(*values) > 0) & (model.all_kinds < RowKind.ABS_TERM))
    above, below = (graph.apply(elementwise.LOG, [side.take(own)], own.size) for side in sides)
    kinds = np.where(model.all_kinds[own] == RowKind.EQUALITY, RowKind.EQUALITY, RowKind.INEQUALITY)
    rows = Model(graph, NO_OBJECTIVE, above - below, kinds)
    return Instance(rows, source.parameters, Bounds(*np.log(source.box)), source.calls)


def _positive_terms(vector: Affine) -> Affine:
    return vector.where(vector.weights > 0).shifted(np.maximum(-vector.offset, 0.0))


def values_at(graph: Graph, vector: Affine, x: Array, source: Instance) -> Array:
    tape = Tape(graph, vector)
    return tape.outputs(tape.run(x, source.parameters.ops).values)


def domains_as_rows(source: Instance, x: Array) -> Instance:
    """The affine rows, and as inequalities every domain that can be evaluated at `x`."""
    model, domains = source.model, -concatenate(list(source.model.domains))
    is_known = np.isfinite(values_at(model.graph, domains, x, source))
    return beside_affine_rows(source, domains.take(np.flatnonzero(is_known)), RowKind.DOMAIN)


def affine_rows(model: Model) -> tuple[Affine, Array]:
    """Return the user's affine constraints, and their kinds."""
    is_affine = model.graph.row_maximum(model.all_rows, "degree") != NONLINEAR
    ids = np.flatnonzero(is_affine & np.isin(model.all_kinds, (RowKind.AFFINE, RowKind.EQUALITY)))
    return model.all_rows.take(ids), model.all_kinds[ids]


def beside_affine_rows(source: Instance, added: Affine, kind: int) -> Instance:
    """The affine rows and `added <= 0`, with no objective."""
    model, (rows, kinds) = source.model, affine_rows(source.model)
    rows, kinds = concatenate([rows, added]), np.append(kinds, np.full(added.size, kind))
    within = Model(model.graph, NO_OBJECTIVE, rows, kinds, model.cones)
    return Instance(within, source.parameters, source.box, source.calls)


def restricted(source: Instance, chosen: Array) -> Instance:
    """Over `x[chosen]`, with the rest at 0 and their data left out. Softened penalties stay so."""
    model, parameters = source.model, replace(source.parameters, ops=source.ops)
    outputs = concatenate([model.objective.shifted(model.constant), model.all_rows])
    graph, new = substituted(model.graph, outputs, parameters, chosen, np.zeros(source.size))
    objective, rows = new.take(np.zeros(1, int)), new.take(np.arange(1, new.size))
    bounds = Bounds(*(bound[chosen] for bound in source.given_bounds))
    own = Model(graph, objective, rows, model.all_kinds)
    return Instance(own, source.parameters, bounds, source.calls)
