"""A model in shifted and scaled variables, for searches and solvers with absolute tolerances."""

from dataclasses import replace

import numpy as np

from lcpg_model.graph.affine import NODE_SHIFT, Affine
from lcpg_model.graph.graph import VARIABLES, Graph
from lcpg_model.graph.rewrite import Rewriter
from lcpg_model.linalg.arrays import Array
from lcpg_model.linalg.linear_program import linear_units
from lcpg_model.linalg.units import (
    FAR_ORIGIN,
    ORDINARY_SPREAD,
    as_unit,
    far_origins,
    nearest_to_zero,
)
from lcpg_model.model.bounds import Bounds
from lcpg_model.model.instance import Instance
from lcpg_model.model.intervals import implied_bounds
from lcpg_model.model.model import Model
from lcpg_model.model.ranges import estimate_ranges, linearised_program, nonlinear_variables

# A variable gets a unit if its range is below the first size or above the second. Large values do
# less harm than small ones, and are common in ordinary models.
ORDINARY_RANGES = (1e-3, 1e6)


class Restated:
    """The same model over the variables u, where x = origin + units * u.

    Its rows keep their ids and their values, and so their multipliers. Integers keep the unit 1.

    Attributes:
        nlp: The new instance. It is the source itself if every variable is of an ordinary size, or
            if the model has cones or users' code, which are given the variables as they are.
    """

    def __init__(self, source: Instance, is_integer: Array) -> None:
        self.nlp = source
        self._origin, self._units = np.zeros(source.size), np.ones(source.size)
        if source.cones or source.contradiction or source.model.tape.has_opaque_op:
            return

        ranges = estimate_ranges(source, np.zeros(source.size), is_integer).variables
        linear = _units_from_affine_rows(source, is_integer)
        ranges = np.where(linear != 1, linear, ranges)
        # Bounds of an ordinary width outweigh a small margin in a row, or a steep term.
        widths = source.box.upper - source.box.lower
        ranges = np.where((widths <= ORDINARY_SPREAD) & (ranges < 1), widths, ranges)
        spreads = np.where(ranges < 1, 1 / ORDINARY_RANGES[0], ORDINARY_RANGES[1])
        self._units = np.where(is_integer, 1.0, as_unit(ranges, spreads))
        origin = far_origins(*source.box, self._units)
        implied = nearest_to_zero(*implied_bounds(source))
        is_implied_far = (origin == 0) & (np.abs(implied) > FAR_ORIGIN * np.maximum(ranges, 1.0))
        origin = np.where(is_implied_far, implied, origin)
        self._origin = np.where(is_integer, origin.round(), origin)
        if self._origin.any() or (self._units != 1).any():
            self.nlp = self._instance(source)

    def to_original(self, u: Array) -> Array:
        """Return x for a point whose first entries are u. Any further entries are dropped."""
        return self._origin + self._units * u[: self._units.size]

    def from_original(self, x: Array) -> Array:
        return (x - self._origin) / self._units

    def _instance(self, source: Instance) -> Instance:
        model = source.model
        graph = Graph(model.graph.nonneg_variables & (self._origin == 0))
        variables = (Affine.of_node(VARIABLES, source.size) * self._units).shifted(self._origin)
        new = Rewriter(model.graph, graph, variables)
        new.run(set(range(len(model.graph.nodes))), lambda *_: None)

        objective = new(model.objective).shifted(model.constant)
        domains = tuple(map(new, model.domains))
        restated = Model(graph, objective, new(model.all_rows), model.all_kinds, None, domains)
        bounds = Bounds(*map(self.from_original, source.given_bounds))
        return Instance(restated, source.parameters, bounds)


def _units_from_affine_rows(nlp: Instance, is_integer: Array) -> Array:
    """Return the units that the rows' constants suggest for variables in no nonlinear row."""
    program, model = linearised_program(nlp, nlp.box, is_integer), nlp.model
    affine = model.affine_ids
    sides = program.sides[0][affine], program.sides[1][affine]
    units, _ = linear_units(replace(program, matrix=program.matrix[affine], sides=sides))

    is_nonlinear = nonlinear_variables(nlp)
    rows = model.all_rows.take(model.nonlinear_ids)
    is_nonlinear[rows.columns[rows.columns >> NODE_SHIFT == VARIABLES]] = True
    return np.where(is_nonlinear, 1.0, units)
