"""Compiles a problem once, and maps results back onto it."""

import gc
import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import PSD
from cvxpy.transforms.indicator import indicator

from lcpg_model.autodiff.tape import Tape, nodes_below
from lcpg_model.errors import ModelError
from lcpg_model.frontend.builder import Builder, same_values
from lcpg_model.frontend.cones import Cones, is_semidefinite
from lcpg_model.frontend.cvxpy_internals import named_solvers, value_of, values_preserved
from lcpg_model.frontend.layout import Layout
from lcpg_model.frontend.lowering import Lowering, is_nonneg_now
from lcpg_model.frontend.naming import describe
from lcpg_model.frontend.rows import ALGEBRAIC, Rows, constraint_rows, objective_rows
from lcpg_model.frontend.sampling import replace_sums_over_rows
from lcpg_model.frontend.survey import Survey, check_parameter
from lcpg_model.frontend.terms import Term
from lcpg_model.graph.affine import NODE_SHIFT, Affine, concatenate
from lcpg_model.graph.graph import AFFINE, NONLINEAR, Graph
from lcpg_model.linalg.arrays import Array, dense
from lcpg_model.model.model import Model
from lcpg_model.model.rows import RowKind
from lcpg_model.ops.sampled import SampledMean

# Kept outside the problem, which stays free to pickle and copy.
_COMPILED: "weakref.WeakKeyDictionary[cp.Problem, dict[Any, Compiled]]" = (
    weakref.WeakKeyDictionary()
)


def compiled(problem: Any, freeze: bool = False, sample: bool = False) -> "Compiled":
    """The problem's model at its Parameters' present values.

    `freeze` treats Parameters as constants. `sample` finds the objective's sums over data rows.
    """
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"Expected a cvxpy.Problem, not {type(problem).__name__}.")
    variants = _COMPILED.setdefault(problem, {})
    found = variants.get((freeze, sample))
    with np.errstate(all="ignore"):
        if found is None or found.is_stale():
            with _collector_paused():
                found = variants[freeze, sample] = Compiled(problem, freeze, sample)
        found.load()
    return found


def variants_of(problem: Any) -> list["Compiled"]:
    return list(_COMPILED.get(problem, {}).values())


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Compiling makes many objects and no garbage, and each collection would walk them all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Compiled:
    def __init__(self, problem: cp.Problem, freeze: bool, sample: bool) -> None:
        self.objective, self.constraints = problem.objective, list(problem.constraints)
        self.sense = -1.0 if isinstance(self.objective, cp.Maximize) else 1.0
        goal = self.objective.args[0]
        indicators = _indicators(goal, self.sense)
        self.constraints += [constraint for term in indicators for constraint in term.args]
        self.survey = Survey()
        self.survey.add(goal)
        for constraint in self.constraints:
            for arg in constraint.args:
                self.survey.add(arg, shown_as=constraint)
        for variable in list(self.survey.variables):
            for limit in variable.bounds or ():
                if isinstance(limit, cp.Expression):
                    self.survey.add(limit)
        self._check_parameters()
        self.layout = Layout(list({v.id: v for v in self.survey.variables}.values()))
        self.graph = Graph(self.layout.nonneg())
        build = Builder(self.graph, lambda: self.is_dcp)
        lower = Lowering(build, self.survey, self.layout, freeze)
        self._row_losses = replace_sums_over_rows(lower, goal, self.constraints) if sample else []

        self.whole_objective = self.lower_objective(lower)
        objective, own_rows = objective_rows(self.graph, self.whole_objective)
        self.rows = [constraint_rows(lower, constraint) for constraint in self.constraints]
        own_rows += [Rows.of(gap, RowKind.EQUALITY) for gap in build.implied_zeros]
        self.domains = list(build.domains.values())
        for domain in self.domains:
            # An open domain's atom pushes away from the edge, so rows would only cost time.
            simple = self.graph.degree(domain.vector) == AFFINE and domain.vector.sources == [0]
            if domain.closed or (simple and domain.vector.is_selection):
                own_rows.append(Rows.of(-domain.vector, RowKind.DOMAIN))
        self._frozen, self._assumed = build.frozen, lower.assumed_nonneg
        self.cache: dict[Any, Any] = {}  # what its users keep between solves
        _refuse_sampled_constraints(
            self.graph, [block for rows in self.rows for block in rows or []]
        )

        given = [c for c, rows in zip(self.constraints, self.rows) if rows is None]
        has_cones = given or any(map(is_semidefinite, self.layout.variables))
        self.cones = Cones(self.layout, given, lower) if has_cones else None
        blocks = [block for rows in self.rows for block in rows or []] + own_rows
        kinds = np.concatenate([np.zeros(0, dtype=int)] + [block.kinds for block in blocks])
        vector = concatenate([block.vector for block in blocks])
        self.model = Model(self.graph, objective, vector, kinds, self.cones)
        self.sides = self.model.sides
        for node in self.sides.misplaced[:1]:
            raise ModelError(
                f"{describe(node.origin)} can enter on its concave side, where an upper bound "
                "would not keep the model's constraints. Remove lm.smoothed there; give any "
                "Parameter that multiplies it a sign."
            )

    def lower_objective(self, lower: Lowering) -> Affine:
        """As it is minimised, and without its indicators."""
        for term in _indicators(self.objective.args[0], self.sense):
            lower.substitute(term, Term.of((), Affine.constant(np.zeros(1))))
        return lower(self.objective.args[0]).vector * self.sense

    @cached_property
    def is_dcp(self) -> bool:
        return all(part.is_dcp() for part in [self.objective, *self.constraints])

    def is_stale(self) -> bool:
        self._check_parameters()
        has_same_signs = all(map(is_nonneg_now, self._assumed))
        return not (
            has_same_signs and all(same_values(value_of(p), old) for p, old in self._frozen)
        )

    def _check_parameters(self) -> None:
        for parameter in self.survey.parameters:
            check_parameter(parameter, value_of(parameter))

    def load(self) -> None:
        readers: list[Any] = [*self.graph.loaded, *self._row_losses]
        for reader in readers:
            reader.load()
        self.model.load(*self.layout.bounds())

    def domain_model(self, x: Array) -> Model:
        """The affine rows, and as strict rows every domain that can be evaluated at `x`."""
        domains = -concatenate([domain.vector for domain in self.domains])
        tape = Tape(self.graph, domains)
        domains = domains.take(np.flatnonzero(np.isfinite(tape.outputs(tape.run(x).values))))
        rows, kinds = self.model.all_rows, self.model.all_kinds
        affine = np.flatnonzero(
            (self.graph.row_maximum(rows, "degree") != NONLINEAR)
            & np.isin(kinds, (RowKind.AFFINE, RowKind.EQUALITY))
        )
        model = Model(
            self.graph,
            Affine.constant(np.zeros(1)),
            concatenate([rows.take(affine), domains]),
            np.append(kinds[affine], np.full(domains.size, RowKind.DOMAIN)),
            self.cones,
        )
        model.load(*self.model.box)
        return model

    def undefined_at(self, x: Array) -> str:
        """The smallest subexpression that has no finite value or slope at `x`."""
        for node in self.graph.nodes[1:]:
            tape = Tape(self.graph, concatenate(node.args))
            flat = tape.outputs(tape.run(x).values)
            args = np.split(flat, np.cumsum([arg.size for arg in node.args])[:-1])
            value, saved = node.op.forward(args)
            slopes = node.op.pullback(np.ones((1, node.size)), saved) if node.args else []
            if not all(np.isfinite(dense(part)).all() for part in (value, *slopes)):
                return describe(node.origin)
        return "the model"

    def objective_at(self, x: Array) -> float:
        """As CVXPY evaluates it, and so without smoothing."""
        with values_preserved(self.layout.variables), named_solvers(self.objective):
            self.layout.assign(x, self.layout.variables)
            return float(self.objective.value)

    def smoothing_error(self, duals: Array | None) -> float:
        """The nu that makes the smoothed Lagrangian's gradient a nu-subgradient of the true one."""
        outputs, model = self.model.outputs, self.model
        if not any(node.op.accuracy for node in self.graph.nodes):
            return 0.0
        errors = np.abs(outputs.weights) * self.graph.per_entry(outputs, "op.accuracy")
        prices = np.zeros(model.row_ids.size) if duals is None else np.abs(duals[model.row_ids])
        return float(np.append(1.0, prices)[outputs.rows] @ errors)

    def read_duals(self) -> Array | None:
        """Multipliers of the rows from the constraints' duals, if any has one."""
        duals, start, has_any = np.zeros(self.model.all_kinds.size), 0, False
        for constraint, blocks in zip(self.constraints, self.rows):
            given = constraint.dual_value if isinstance(constraint, ALGEBRAIC) else None
            for block in blocks or []:
                if given is not None and np.isfinite(given).all():
                    shares = (np.ravel(given) / block.factor).real / np.bincount(block.entries)
                    least = np.where(block.kinds == RowKind.EQUALITY, -np.inf, 0.0)
                    duals[start : start + least.size] = np.maximum(shares[block.entries], least)
                    has_any = True
                start += block.kinds.size
        return duals if has_any else None

    def store_duals(self, by_row: Array, cones: list[Any], adjoints: dict[int, Array]) -> None:
        """Set each constraint's dual, with CVXPY's signs. The variables must hold the point."""
        start, cone_duals = 0, iter(cones)
        for constraint, blocks in zip(self.constraints, self.rows):
            if blocks is None:
                duals = next(cone_duals, [None] * len(constraint.dual_variables))
            else:
                total: Any = 0.0
                for block in blocks:
                    found = by_row[start : start + block.kinds.size]
                    total = total + block.factor * np.bincount(block.entries, found)
                    start += block.kinds.size
                duals = _shaped_duals(
                    constraint, total, [adjoints.get(n) for n in _nodes(blocks[0])]
                )
            for variable, dual in zip(constraint.dual_variables, duals):
                variable.save_value(dual)


def _indicators(term: Any, sign: float) -> list[Any]:
    """The indicators added to the minimised objective, which are constraints by another name."""
    found, pending = [], [(term, sign)]
    while pending:
        term, sign = pending.pop()
        if isinstance(term, AddExpression | NegExpression):
            pending += [
                (arg, -sign if isinstance(term, NegExpression) else sign) for arg in term.args
            ]
        elif isinstance(term, indicator) and sign > 0:
            found.append(term)
    return found


def _refuse_sampled_constraints(graph: Graph, blocks: list[Rows]) -> None:
    for node in nodes_below(graph, concatenate([block.vector for block in blocks])):
        if isinstance(graph.nodes[node].op, SampledMean):
            raise ModelError(
                f"{describe(graph.nodes[node].origin)} is sampled, and constraints must be exact. "
                "Use it only in the objective; in a constraint, write it with lm.blackbox."
            )


def _nodes(rows: Rows) -> list[int]:
    return (rows.vector.columns >> NODE_SHIFT).tolist()


def _matrix_dual(adjoint: Array, side: int) -> Array:
    """From the real embedding, if the matrix is complex."""
    full = adjoint.reshape(math.isqrt(adjoint.size), -1)
    full = (full + full.T) / 2
    if len(full) == side:
        return full
    return full[:side, :side] + full[side:, side:] + 1j * (full[side:, :side] - full[:side, side:])


def _shaped_duals(constraint: Any, multipliers: Array, adjoints: list[Any]) -> list[Any]:
    if isinstance(constraint, ALGEBRAIC):
        return [multipliers.reshape(constraint.expr.shape)[()]]
    value = dense(constraint.args[-1].value)
    if isinstance(constraint, PSD):
        if len(adjoints) == multipliers.size and all(part is not None for part in adjoints):
            return [np.reshape([_matrix_dual(a, value.shape[-1]) for a in adjoints], value.shape)]
        lowest = np.linalg.eigh(value + np.swapaxes(value, -1, -2).conj())[1][..., :1]
        weights = multipliers.reshape(*value.shape[:-2], 1, 1)
        return [weights * lowest @ np.swapaxes(lowest, -1, -2).conj()]
    axis = constraint.axis if value.ndim == 2 else None
    lengths = np.maximum(np.sqrt((value**2).sum(axis=axis, keepdims=True)), 1e-300)
    return [
        multipliers,
        (-multipliers.reshape(lengths.shape) * value / lengths).reshape(len(value), -1),
    ]
