"""A pendulum's swing, with its dynamics in atoms or in each form that `lm.blackbox` takes."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lcpg_model as lm

STEP = 0.1


def advance(z):
    """Return the next (angle, rate) from each row (angle, rate, torque)."""
    angle, rate, torque = z.T
    push = torque * np.cos(angle / 2) - np.sin(angle) - 0.1 * rate**2
    return np.column_stack([angle + STEP * rate, rate + STEP * push])


def slopes(z):
    angle, rate, torque = z.T
    blocks = np.zeros((len(z), 2, 3))
    blocks[:, 0] = [1, STEP, 0]
    blocks[:, 1, 0] = -STEP * (torque * np.sin(angle / 2) / 2 + np.cos(angle))
    blocks[:, 1, 1] = 1 - 0.2 * STEP * rate
    blocks[:, 1, 2] = STEP * np.cos(angle / 2)
    return blocks


def curvatures(z, weights):
    angle, _, torque = z.T
    blocks = np.zeros((len(z), 3, 3))
    blocks[:, 0, 0] = np.sin(angle) - torque * np.cos(angle / 2) / 4
    blocks[:, 1, 1] = -0.2
    blocks[:, 0, 2] = blocks[:, 2, 0] = -np.sin(angle / 2) / 2
    return STEP * weights[:, 1, None, None] * blocks


def in_atoms(x, u, watch):
    angle, rate = x[:, 0], x[:, 1]
    push = cp.multiply(u, cp.nlp.cos(angle / 2)) - cp.nlp.sin(angle) - 0.1 * cp.square(rate)
    return cp.vstack([angle + STEP * rate, rate + STEP * push]).T


def _joined(x, u):
    return cp.hstack([x, cp.reshape(u, (-1, 1), order="C")])


def whole(jacobian, **options):
    """Return the form with one matrix value, whose Jacobian is made from the list of blocks."""

    def form(x, u, watch):
        fun = watch(lambda z: (advance(z), jacobian(list(slopes(z)))))
        return lm.blackbox(fun, _joined(x, u), size=x.shape, **options)

    return form


def rowwise(**options):
    def form(x, u, watch):
        fun = advance if "jac" in options else lambda z: (advance(z), slopes(z))
        return lm.blackbox(watch(fun), _joined(x, u), size=2, rowwise=True, **options)

    return form


def rowwise_tuple(x, u, watch):
    def fun(states, torques):
        z = np.column_stack([states, torques])
        return advance(z), (slopes(z)[:, :, :2], slopes(z)[:, :, 2])

    return lm.blackbox(watch(fun), (x, u), size=2, rowwise=True)


def without_zeros(blocks):
    return sp.csr_array(scipy.linalg.block_diag(*blocks))


FORMS = {
    "sparse": whole(sp.block_diag),
    "sparse, without its zeros": whole(without_zeros),
    "dense, but mostly zeros": whole(lambda blocks: scipy.linalg.block_diag(*blocks)),
    "sparse, with hess": whole(
        without_zeros, hess=lambda z, weights: without_zeros(curvatures(z, weights))
    ),
    "rowwise": rowwise(),
    "rowwise, with a tuple": rowwise_tuple,
    "rowwise, with jac": rowwise(jac=slopes),
    "rowwise, with hess": rowwise(hess=curvatures),
    "2-point": rowwise(jac="2-point"),
    "3-point": rowwise(jac="3-point"),
    "cs": rowwise(jac="cs"),
}


class Swing:
    """The model, and the arguments of every call of its code."""

    def __init__(self, form, stages=20, extra=lambda x, u: ()):
        self.calls = []
        self.x, self.u = cp.Variable((stages + 1, 2)), cp.Variable(stages, bounds=[-1.5, 1.5])
        self.first = cp.Parameter(2, value=[0.0, 0.0])
        self.start = self.x[0] == self.first
        dynamics = self.x[1:] == form(self.x[:-1], self.u, self._watch)
        cost = cp.sum_squares(self.x[:, 0] - 1) + 0.1 * cp.sum_squares(self.u)
        self.problem = cp.Problem(cp.Minimize(cost), [self.start, dynamics, *extra(self.x, self.u)])

    def _watch(self, fun):
        def watched(*arrays):
            self.calls.append(np.column_stack(arrays).real)
            return fun(*arrays)

        return watched


def assert_framework_matches_atoms(blackbox, framework):
    """Check a rowwise blackbox of two arguments, written in `torch` or `jax.numpy`."""

    def dynamics(x, u):
        push = u * framework.cos(x[:, 0] / 2) - framework.sin(x[:, 0]) - 0.1 * x[:, 1] ** 2
        return x + STEP * framework.stack([x[:, 1], push], 1)

    ours = Swing(lambda x, u, _: blackbox(dynamics, (x, u), size=2, rowwise=True), 200)
    result, reference = (
        lm.solve(ours.problem),
        lm.solve(Swing(in_atoms, 200).problem),
    )
    assert (result.status, result.solver) == (cp.OPTIMAL, "NEWTON")
    assert result.value == pytest.approx(reference.value, rel=1e-6)
    assert result.subproblems <= reference.subproblems + 3
    with pytest.raises(lm.ModelError, match="Repeat it for each row"):
        blackbox(dynamics, (ours.x, cp.Variable()), size=2, rowwise=True)
