"""The rule for atoms that are the optimal value of a convex program."""

from typing import Any

import cvxpy as cp
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from lcpg_model.errors import ModelError
from lcpg_model.frontend.builder import Builder
from lcpg_model.frontend.cvxpy_internals import private_copy
from lcpg_model.frontend.survey import arguments
from lcpg_model.frontend.terms import Term
from lcpg_model.graph.affine import Affine, concatenate
from lcpg_model.graph.op import CONCAVE, CONVEX
from lcpg_model.ops.program import Program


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
