"""Score a point on the model as written, by CVXPY's `value` alone.

Nothing here uses a solver, this package's oracles, or `Expression.grad`, which is wrong or
missing for some atoms. So every method is held to one measure that none of them computes.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as cones

from lcpg_model.linalg.arrays import Array, dense, largest

SLOPE_STEP = 1e-6  # relative; it crosses a kink that an interior point stops just short of
COORDINATES = 500  # each costs two evaluations of the model, so larger models are sampled

_STRUCTURE = ("complex", "imag", "hermitian", "symmetric", "diag", "PSD", "NSD", "sparsity")
_DISCRETE = ("boolean", "integer")
_CONES = (cones.NonNeg, cones.PSD, cones.SOC, cones.ExpCone, cones.PowCone3D)

DualTerm = tuple[Array, cp.Expression]  # a multiplier and what it multiplies


def score(
    problem: cp.Problem, values: list[Any], duals: list[list[Any]], kkt: bool
) -> dict[str, Any]:
    """The fields of a Row that the point determines. The problem's variables are overwritten."""
    if any(value is None for value in values):
        return {}
    for variable, value in zip(problem.variables(), values):
        variable.save_value(value)  # assigning `value` would refuse a point outside the bounds
    with np.errstate(all="ignore"):
        objective = _objective(problem)
        scores = {"objective": objective, "violation": _violation(problem)}
        parts = [part for dual in duals for part in dual]
        if any(part is None for part in parts):
            return scores
        scores["dual_norm"] = math.hypot(*(np.linalg.norm(dense(part)) for part in parts))
        terms = _terms(problem, duals) if kkt and math.isfinite(objective) else None
        if terms is not None:
            gap = sum(_gap(c, t) for c, t in zip(problem.constraints, terms))
            scores["complementarity"] = gap / max(1.0, abs(objective))
            if not any(_has(v, _STRUCTURE + _DISCRETE) for v in problem.variables()):
                flat = [term for group in terms for term in group]
                scores["stationarity"] = _stationarity(problem, flat)
    return scores


def _objective(problem: cp.Problem) -> float:
    return float(np.real(np.asarray(problem.objective.value)).item())


def _has(variable: cp.Variable, attributes: tuple[str, ...]) -> bool:
    return any(variable.attributes.get(name) not in (None, False) for name in attributes)


def _violation(problem: cp.Problem) -> float:
    """The largest over constraints and variable attributes; infinite outside a domain."""
    domains = [constraint for variable in problem.variables() for constraint in variable.domain]
    amounts = [largest(_excess(constraint)) for constraint in problem.constraints + domains]
    for variable in problem.variables():
        if _has(variable, _DISCRETE):
            amounts.append(largest(np.asarray(variable.value - variable.project(variable.value))))
    return math.inf if np.isnan(amounts).any() else max(amounts, default=0.0)


def _excess(constraint: cp.Constraint) -> Array:
    """CVXPY's residual, but for cones where it would call a solver to project."""
    if isinstance(constraint, cones.ExpCone):
        x, y, z = (np.asarray(argument.value, dtype=float) for argument in constraint.args)
        inside = np.maximum(y * np.exp(x / y) - z, 0)
        on_face = np.maximum.reduce([np.abs(y), x, -z])  # the closure: y = 0, x <= 0, z >= 0
        return np.where(y > 0, np.minimum(inside, on_face), on_face)
    if isinstance(constraint, cones.PowCone3D):
        x, y, z = (np.asarray(argument.value, dtype=float) for argument in constraint.args)
        alpha = constraint.alpha.value
        mean = np.maximum(x, 0) ** alpha * np.maximum(y, 0) ** (1 - alpha)
        return np.maximum(np.maximum(np.abs(z) - mean, 0), -np.minimum(x, y))
    return dense(constraint.violation())


def _terms(problem: cp.Problem, duals: list[list[Any]]) -> list[list[DualTerm]] | None:
    """The Lagrangian's terms by constraint, or None if a constraint has no rule here."""
    terms = []
    for constraint, dual in zip(problem.constraints, duals):
        parts = [dense(part) for part in dual]
        if isinstance(constraint, cones.Inequality | cones.NonPos):
            # A multiplier of the wrong sign earns nothing, and so shows in the stationarity.
            pairs = [(np.maximum(parts[0], 0), constraint.expr)]
        elif isinstance(constraint, cones.Equality | cones.Zero):
            pairs = [(parts[0], constraint.expr)]
        elif isinstance(constraint, _CONES):
            pairs = [(-part, argument) for part, argument in zip(parts, constraint.args)]
        else:
            return None
        if any(np.squeeze(a).shape != tuple(n for n in e.shape if n != 1) for a, e in pairs):
            return None
        terms.append([(a.reshape(e.shape), e) for a, e in pairs])
    return terms


def _gap(constraint: cp.Constraint, terms: list[DualTerm]) -> float:
    if isinstance(constraint, cones.Equality | cones.Zero):
        return 0.0
    if isinstance(constraint, _CONES):
        return abs(_pairing(terms))
    return sum(float(np.abs(dual * dense(expression.value)).sum()) for dual, expression in terms)


def _pairing(terms: list[DualTerm]) -> float:
    return sum(float(np.vdot(dual, dense(factor.value)).real) for dual, factor in terms)


def _stationarity(problem: cp.Problem, terms: list[DualTerm]) -> float:
    """The Lagrangian's steepest descent along a coordinate, relative to the objective's slope.

    One-sided differences make this the infinity norm of the least subgradient where the
    nonsmooth terms are separable. Steps that leave a variable's bounds do not count.
    """
    sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0

    def evaluate() -> Array:
        objective = sign * _objective(problem)
        return np.array([objective, objective + _pairing(terms)])

    total = sum(variable.size for variable in problem.variables())
    chosen = np.random.default_rng(0).permutation(total)[:COORDINATES]
    centre, descent, scale, offset = evaluate(), 0.0, 1.0, 0
    for variable in problem.variables():
        point = np.array(variable.value, dtype=float)
        lower, upper = (np.broadcast_to(dense(b), point.shape) for b in variable.get_bounds())
        for index in chosen[(offset <= chosen) & (chosen < offset + point.size)] - offset:
            entry = point.flat[index]
            step = SLOPE_STEP * max(1.0, abs(entry))
            for moved in (entry - step, entry + step):
                if lower.flat[index] <= moved <= upper.flat[index]:
                    point.flat[index] = moved
                    variable.save_value(point)
                    slopes = (evaluate() - centre) / step
                    if np.isfinite(slopes).all():
                        scale, descent = max(scale, abs(slopes[0])), max(descent, -slopes[1])
            point.flat[index] = entry
        variable.save_value(point)
        offset += point.size
    return float(descent / scale)
