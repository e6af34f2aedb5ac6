"""For each cone, models whose minimiser and multiplier are known by construction."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

# Points and duals are of order 1, and the default tol is a hundredth of this.
POINT_ERROR = 1e-4
# The share of the squared distance that `Projection.difference` writes as a concave term.
CONCAVE_SHARE = 0.25


@dataclass(frozen=True)
class Projection:
    """A point on the boundary of a set, and a multiplier that is normal to the set there.

    The point is the projection of `point - multiplier`. Each model minimises an increasing
    function of the distance from that target, with slope 1 in half its square at the point.
    """

    variable: cp.Variable
    constraint: cp.Constraint
    point: np.ndarray
    multiplier: np.ndarray

    @property
    def offset(self):
        return self.variable - (self.point - self.multiplier)

    @property
    def value(self):
        """The optimal value of each model."""
        return np.sum(self.multiplier**2) / 2

    def convex(self):
        """Return the projection as a DCP problem."""
        return self._minimise(cp.sum_squares(self.offset) / 2)

    def difference(self):
        """Return the projection with a difference of convex functions as its objective."""
        square = cp.sum_squares(self.offset) / 2
        return self._minimise((1 + CONCAVE_SHARE) * square - CONCAVE_SHARE * square)

    def smooth(self):
        """Return the projection with an objective that has no convex split."""
        excess = cp.sum_squares(self.offset) / 2 - self.value
        return self._minimise(self.value + (3 * excess + cp.nlp.sin(excess)) / 4)

    def assert_solved(self, result):
        """Check the status, value, point and dual that a solve has left."""
        assert result.status == cp.OPTIMAL, result.message
        assert result.value == pytest.approx(self.value, rel=1e-5)
        self.assert_projected()

    def assert_projected(self):
        """Check the variable's value and the constraint's dual."""
        assert self.variable.value == pytest.approx(self.point, abs=POINT_ERROR)
        assert self.found_multiplier() == pytest.approx(self.multiplier, abs=POINT_ERROR)

    def found_multiplier(self):
        """Return the constraint's dual value, in the shape of the variable."""
        parts = [np.ravel(dual.value) for dual in self.constraint.dual_variables]
        return np.concatenate(parts).reshape(self.point.shape)

    def _minimise(self, objective):
        return cp.Problem(cp.Minimize(objective), [self.constraint])


def linear():
    x = cp.Variable(3, value=np.ones(3))
    point = np.array([0.5, -1.0, 0.8])
    return Projection(x, x >= [0.5, -1.0, 0.0], point, np.array([1.0, 0.5, 0.0]))


def second_order():
    x = cp.Variable(3, value=[1.0, 0.0, 0.0])
    point = np.array([1.0, 0.6, 0.8])
    return Projection(x, cp.SOC(x[0], x[1:]), point, np.array([1.0, -0.6, -0.8]) / 2)


def semidefinite():
    # Side 3 is the least at which the orders by rows and by columns of a triangle differ.
    x = cp.Variable((3, 3), symmetric=True, value=np.eye(3))
    first, second, null = np.array([[1, 2, 2], [2, 1, -2], [2, -2, 1]]) / 3
    point = 2 * np.outer(first, first) + np.outer(second, second) / 2
    return Projection(x, x >> 0, point, np.outer(null, null))


def exponential():
    x = cp.Variable(3, value=[0.0, 1.0, 2.0])
    height = np.exp(0.5)
    normal = np.array([-height, -height / 2, 1.0])
    return Projection(x, cp.ExpCone(x[0], x[1], x[2]), np.array([0.5, 1.0, height]), normal / 2)


def exponential_violation(model):
    """Measure that model's constraint. CVXPY's `violation` would itself call MOSEK."""
    x, y, z = model.variable.value
    return y * np.exp(x / y) - z


def power():
    x = cp.Variable(3, value=[1.0, 1.0, 0.0])
    exponent = 0.3
    height = 2**exponent
    normal = np.array([exponent * height / 2, (1 - exponent) * height, -1.0])
    constraint = cp.PowCone3D(x[0], x[1], x[2], exponent)
    return Projection(x, constraint, np.array([2.0, 1.0, height]), normal)


# The keys are the stand-in's names for the cones of the task, which is the dual program.
CONES = {
    "linear": linear,
    "quad": second_order,
    "semidefinite": semidefinite,
    "dexp": exponential,
    "dpow": power,
}
