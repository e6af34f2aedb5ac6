"""The rule for atoms that are the optimal value of a convex program."""

from collections.abc import Callable
from copy import copy
from typing import Any

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.transforms.suppfunc import SuppFunc
from cvxpy.utilities.canonical import Canonical

from lcpg_model.errors import ModelError
from lcpg_model.frontend.builder import Builder
from lcpg_model.frontend.cvxpy_internals import value_of
from lcpg_model.frontend.survey import arguments
from lcpg_model.frontend.terms import Term
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.graph.op import CONCAVE, CONVEX
from lcpg_model.ops.program import Program


def private_copy(root: Any, read: Callable[[Any], Any] = value_of) -> Any:
    """Of CVXPY objects, with new variables, and what `read` gives in place of each Parameter.

    CVXPY's `tree_copy` misses what atoms hold outside their arguments, and its `deepcopy` writes
    to the original.
    """
    copies: dict[int, Any] = {}

    def visit(item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(visit, item))
        if type(item) is dict:
            return {key: visit(value) for key, value in item.items()}
        if isinstance(item, cp.Parameter) and id(item) not in copies:
            copies[id(item)] = cp.Constant(copy(read(item)))
        elif isinstance(item, Canonical | SuppFunc) and id(item) not in copies:
            twin = copies[id(item)] = object.__new__(type(item))
            for name, value in vars(item).copy().items():
                if not (name.startswith("_lazy") or name.endswith("__cache__")):
                    vars(twin)[name] = get_id() if name in ("id", "constr_id") else visit(value)
        return copies.get(id(item), item)

    return visit(root)


def optimal_value(build: Builder, atom: Any, *args: Term) -> Affine:
    """CVXPY cannot copy these atoms to new arguments, so their own variables are tied instead."""
    if not atom.is_dcp():
        raise ModelError(
            "partial_optimize needs a convex problem. Move its variables and constraints into "
            "the outer problem."
        )
    body, constraints, curvature = atom, [], CONVEX
    if isinstance(atom, PartialProblem):  # opened up, as CVXPY fails on one beside a quadratic
        objective, constraints = atom.args[0].objective, atom.args[0].constraints
        body, curvature = objective.expr, CONVEX if isinstance(objective, cp.Minimize) else CONCAVE
    parts = [
        (cp.vec(take(variable) if variable.is_complex() else variable, order="C"), part.vector)
        for variable, arg in zip(arguments(atom), args)
        for take, part in ((cp.real, arg), (cp.imag, arg.imag))
        if part
    ]
    program = private_copy((body, constraints, [own for own, _ in parts]), build.number)

    def expression(argument: Any) -> Any:
        value, inner, entries = private_copy(program)  # each solve writes to its variables
        return cp.hstack([value + curvature * indicator([*inner, cp.hstack(entries) == argument])])

    op = Program(
        title=type(atom).__name__,
        constants=id(atom),
        curvature=curvature,
        expression=expression,
    )
    return build.apply(op, concatenate([vector for _, vector in parts]), size=1)
