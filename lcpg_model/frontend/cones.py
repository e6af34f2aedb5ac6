"""Convex constraints that have no rows: cones, semidefinite variables, and atoms without a rule."""

import threading
from copy import copy
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, ExpCone, PowCone3D, PowConeND
from scipy import special

from lcpg_model.frontend.cvxpy_internals import named_solvers, private_copy, value_of
from lcpg_model.frontend.layout import Layout
from lcpg_model.frontend.lowering import Lowering
from lcpg_model.frontend.rows import ALGEBRAIC
from lcpg_model.linalg.arrays import Array, dense
from lcpg_model.model.prox_terms import plain_matrix
from lcpg_model.subproblem.terms import Spectrum


def is_semidefinite(variable: Any) -> bool:
    return bool(variable.attributes["PSD"] or variable.attributes["NSD"])


class Cones:
    """On the user's own variables and Parameters. A solve is given a `snapshot`."""

    def __init__(self, layout: Layout, given: list[Any], lower: Lowering) -> None:
        used = {variable.id for constraint in given for variable in constraint.variables()}
        self.variables = [v for v in layout.variables if v.id in used or is_semidefinite(v)]
        self.given, self.entries = given, layout.entries(self.variables)
        self.attributes = [
            v >> 0 if v.attributes["PSD"] else v << 0 for v in self.variables if is_semidefinite(v)
        ]
        self.spectra = [_limit(lower, constraint) for constraint in given + self.attributes]
        self._layout, self._per_thread = Layout(self.variables), threading.local()
        self._lasting: Cones | None = None  # a snapshot that no Parameter can outdate

    @property
    def largest_side(self) -> int:
        """Of the semidefinite constraints."""
        sides = [c.shape[-1] for c in self.given + self.attributes if isinstance(c, PSD)]
        return max(sides, default=0)

    def snapshot(self) -> "Cones":
        """At the Parameters' present values. It shares no CVXPY object, and never changes."""
        return self._lasting or self._copy()

    def _copy(self) -> "Cones":
        twin, parameters = copy(self), []

        def read(parameter: Any) -> Any:
            parameters.append(parameter)
            return value_of(parameter)

        originals = self.variables, self.given, self.attributes
        twin.variables, twin.given, twin.attributes = private_copy(originals, read)
        twin._layout, twin._per_thread = Layout(twin.variables), threading.local()
        twin._lasting, self._lasting = twin, self._lasting or (None if parameters else twin)
        return twin

    def flat(self) -> Any:
        return self._layout.flat(self.variables)

    def constraints(self) -> list[Any]:
        return [c.copy() for c in self.given]

    def violation(self, x: Array) -> float:
        """CVXPY evaluates at the values in its variables, so each thread has its own."""
        snapshot = self.snapshot()
        if not hasattr(snapshot._per_thread, "cones"):
            snapshot._per_thread.cones = snapshot._copy()
        own = snapshot._per_thread.cones
        own._layout.assign(x[self.entries], own.variables)
        return max(float(np.max(excess(c), initial=0.0)) for c in own.given + own.attributes)


def _limit(lower: Lowering, constraint: Any) -> Spectrum | None:
    """If the constraint only limits the eigenvalues of a symmetric matrix of variables."""
    variables, matrix = constraint.variables(), constraint.args[0]
    if not isinstance(constraint, PSD) or len(variables) != 1 or matrix.is_complex():
        return None
    if variables[0].shape != matrix.shape or constraint.parameters():
        return None
    found = plain_matrix(lower(matrix).vector, matrix.shape)
    if found is None or not np.array_equal(found[0], found[0].T):
        return None
    index, shift, factor = found
    limit = -shift[0, 0] if np.array_equal(shift, shift[0, 0] * np.eye(len(shift))) else 0.0
    return Spectrum(index, shift + limit * np.eye(len(shift)), True, np.zeros(0), factor, limit)


def excess(constraint: Any) -> Array:
    """CVXPY's own residuals for the exponential and power cones each solve a problem."""
    if isinstance(constraint, ALGEBRAIC):
        with named_solvers(constraint):
            return np.asarray(constraint.residual)
    args = [dense(value_of(arg)) for arg in constraint.args]
    if isinstance(constraint, SOC):
        axis = constraint.axis if args[1].ndim == 2 else None
        return np.sqrt((np.abs(args[1]) ** 2).sum(axis=axis)) - args[0].ravel()
    if isinstance(constraint, PSD):
        return -np.linalg.eigvalsh(args[0] + np.swapaxes(args[0], -1, -2).conj()) / 2
    if isinstance(constraint, ExpCone):
        x, y, z = args
        gap = x + special.rel_entr(np.maximum(y, 0), np.maximum(z, 0) + 1e-12)
        return np.array([-y, -z, np.minimum(gap, np.where(y > 0, y * np.exp(x / y) - z, gap))])
    if isinstance(constraint, PowCone3D):
        x, y, z = args
        alpha = np.reshape(constraint.alpha.value, x.shape)
        return _power_excess(np.array([x, y]), np.array([alpha, 1 - alpha]), z, 0)
    if isinstance(constraint, PowConeND):
        return _power_excess(args[0], constraint.alpha.value, args[1], constraint.axis)
    return _distance(constraint, args)


def _distance(constraint: Any, values: list[Array]) -> Array:
    """For the quadrature cone, which is defined only by its conic form."""
    nearest = [cp.Variable(arg.shape) for arg in constraint.args]
    gaps = cp.hstack([cp.vec(point - value, order="C") for point, value in zip(nearest, values)])
    problem = cp.Problem(cp.Minimize(cp.norm(gaps)), [constraint.copy(nearest)])
    return np.array(problem.solve(solver=cp.CLARABEL))


def _power_excess(bases: Array, powers: Array, bound: Array, axis: int) -> Array:
    # The mean has infinite slope at 0, so the bases get the solver's tolerance too.
    mean = np.prod((np.maximum(bases, 0) + 1e-9) ** powers, axis=axis)
    return np.append(-bases, np.abs(bound) - mean)
