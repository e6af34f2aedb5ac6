"""`derivative` and `backward`, with CVXPY's attributes."""

from typing import Any

import cvxpy as cp
import numpy as np

from lcpg_model.errors import ModelError
from lcpg_model.frontend.compiled import Compiled, check_problem, variants_of
from lcpg_model.frontend.cvxpy_internals import value_of
from lcpg_model.frontend.naming import describe
from lcpg_model.linalg.arrays import Array, dense, first_not_finite
from lcpg_model.local.outcome import Outcome
from lcpg_model.result import Result
from lcpg_model.sensitivity.solution import Derivative, PrimalDual
from lcpg_model.session.warm_starts import WarmStarts


def derivative(problem: cp.Problem) -> None:
    """Set each variable's `.delta`: its change, to first order, for each Parameter's `.delta`.

    A Parameter without one stays as it is. Call it after a solve that ended `optimal`.
    """
    source, own = _prepared(problem)
    changes = own.forward(_read(source.survey.parameters, "delta", 0.0))
    for variable in source.layout.variables:
        variable.delta = changes[variable.id]


def backward(problem: cp.Problem) -> None:
    """Set each Parameter's `.gradient`, by the chain rule from each variable's `.gradient`.

    As in CVXPY, a variable without one counts as all ones. Call it after a solve that ended
    `optimal`.
    """
    source, own = _prepared(problem)
    slopes = own.backward(_read(source.layout.variables, "gradient", 1.0))
    for parameter in source.survey.parameters:
        parameter.gradient = slopes[parameter.id]


def _answer(problem: Any) -> tuple[Compiled, Outcome]:
    """The one that the problem holds."""
    check_problem(problem)
    result = getattr(problem.solver_stats, "extra_stats", None)
    for source in variants_of(problem):
        store = WarmStarts.of(source)
        if store.solved and store.solved.result is result and problem.status == cp.OPTIMAL:
            if not store.has_values(tuple(map(value_of, source.survey.parameters))):
                raise ModelError("A Parameter has changed since the last solve. Solve again first.")
            return source, store.solved.outcome
    found = f"It ended {result.status}." if isinstance(result, Result) else "There is none."
    raise ModelError(f"Derivatives need a solve by method='lcpg' that ends optimal. {found}")


def _prepared(problem: cp.Problem) -> tuple[Compiled, Derivative]:
    source, outcome = _answer(problem)
    if (known := source.cache.get(Derivative)) is None or known[0] is not outcome:
        assert outcome.iterate is not None
        # Dropping the last derivative frees its KKT system for this one.
        known = source.cache[Derivative] = None
        own = Derivative(
            source, PrimalDual.of(source, outcome.iterate), outcome.parameters, outcome.bounds
        )
        known = source.cache[Derivative] = outcome, own
    return source, known[1]


def _read(leaves: list[Any], attribute: str, default: float) -> dict[int, Array]:
    values = {}
    for leaf in leaves:
        given = getattr(leaf, attribute, None)
        try:
            values[leaf.id] = np.broadcast_to(
                dense(default if given is None else given), leaf.shape
            )
            fault = first_not_finite(values[leaf.id])
        except (TypeError, ValueError):
            fault = f"something other than numbers of shape {leaf.shape}"
        if fault:
            raise ModelError(f"The .{attribute} of {describe(leaf)} holds {fault}.")
    return values
