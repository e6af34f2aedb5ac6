"""A tighter tol buys accuracy beside every curved cone. The answers come from no conic solver."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import root

import lcpg_model as lm


def nearest(x, target, constraints):
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), constraints)


def residual_norm(rng, is_cone):
    x, t = cp.Variable(5), cp.Variable()
    A, b, target = rng.normal(size=(8, 5)), rng.normal(size=8), rng.normal(size=5)

    def gradient(x):
        return 2 * (x - target) + A.T @ (A @ x - b) / norm(A @ x - b)

    term, cones = (t, [cp.SOC(t, A @ x - b)]) if is_cone else (cp.norm(A @ x - b), [])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + term), cones)
    return problem, x, root(gradient, target, tol=1e-14).x


def second_order_cone(rng):
    return residual_norm(rng, is_cone=True)


def norm_in_the_objective(rng):
    return residual_norm(rng, is_cone=False)


def norm_in_a_constraint(rng):
    """The target lies on the normal at a point of the ellipsoid, which is thus the answer."""
    x, A, answer = cp.Variable(5), rng.normal(size=(8, 5)), rng.normal(size=5)
    target = answer + A.T @ A @ answer / norm(A @ answer)
    return nearest(x, target, [cp.norm(A @ x) <= norm(A @ answer)]), x, answer


def groups_at_and_off_the_apex(rng):
    X, target = cp.Variable((6, 3)), rng.normal(size=(6, 3))
    cost = cp.sum_squares(X - target) + 3 * cp.sum(cp.norm(X, axis=1))
    shares = np.maximum(1 - 1.5 / norm(target, axis=1, keepdims=True), 0)
    return cp.Problem(cp.Minimize(cost)), X, shares * target


def exponential_cones(rng):
    X, ratio, y = cp.Variable((3, 2)), rng.normal(size=2), rng.uniform(0.5, 2, 2)
    answer = y * np.array([ratio, np.ones(2), np.exp(ratio)])
    normal = np.array([np.exp(ratio), (1 - ratio) * np.exp(ratio), -np.ones(2)])
    return nearest(X, answer + normal, [cp.ExpCone(*X)]), X, answer


def exponential_cones_at_the_apex_on_a_face_and_idle(rng):
    X, ratio = cp.Variable((3, 4)), rng.normal()
    top = np.exp(ratio)
    answer = np.array([[ratio, 1, top], [0, 0, 0], [-1, 0, 1], [-1, 1, 1]]).T
    normal = np.array([[top, (1 - ratio) * top, -1], [1, -1, -2], [0, -1, 0], [0, 0, 0]]).T
    return nearest(X, answer + normal, [cp.ExpCone(*X)]), X, answer


def redundant_cones_and_equalities(rng):
    x, side = cp.Variable(5), rng.normal(size=4)
    answer, normal = np.append(norm(side), side), np.append(-1, side / norm(side))
    twice = [c for k in (1, 2) for c in (cp.SOC(k * x[0], k * x[1:]), k * x[1] == k * answer[1])]
    return nearest(x, answer + normal, twice), x, answer


def power_cone(rng, size=2):
    x, bases, powers = cp.Variable(size + 1), rng.uniform(0.5, 2, size), rng.dirichlet([3] * size)
    mean = np.prod(bases**powers)
    answer, normal = np.append(bases, mean), np.append(-mean * powers / bases, 1)
    cone = cp.PowCone3D(*x, powers[0]) if size == 2 else cp.PowConeND(x[:-1], x[-1], powers)
    return nearest(x, answer + normal, [cone]), x, answer


def power_cone_of_four_bases(rng):
    return power_cone(rng, size=4)


def semidefinite_cone(rng):
    X, target = cp.Variable((4, 4), symmetric=True), rng.normal(size=(4, 4))
    values, vectors = np.linalg.eigh(target + target.T)
    answer = vectors * np.maximum(values, 0) @ vectors.T
    return nearest(X, target + target.T, [X >> 0]), X, answer


def matrix_inequality(rng):
    x, answer, pencil = cp.Variable(5), rng.normal(size=5), rng.normal(size=(5, 4, 4))
    pencil, basis = pencil + pencil.transpose(0, 2, 1), np.linalg.qr(rng.normal(size=(4, 4)))[0]
    slack, dual = basis[:, :2] @ basis[:, :2].T, basis[:, 2:] @ basis[:, 2:].T
    matrix = slack + sum((x[i] - answer[i]) * pencil[i] for i in range(5))
    return nearest(x, answer - np.tensordot(pencil, dual) / 2, [matrix >> 0]), x, answer


MODELS = [
    second_order_cone,
    norm_in_the_objective,
    norm_in_a_constraint,
    groups_at_and_off_the_apex,
    exponential_cones,
    exponential_cones_at_the_apex_on_a_face_and_idle,
    redundant_cones_and_equalities,
    power_cone,
    power_cone_of_four_bases,
    semidefinite_cone,
    matrix_inequality,
]


@pytest.mark.parametrize(("seed", "solver"), [(0, None), (1, "CLARABEL"), (2, None)])
@pytest.mark.parametrize("model", MODELS)
def test_a_tight_tol_reaches_the_minimiser(model, seed, solver):
    problem, x, answer = model(np.random.default_rng(seed))
    assert lm.solve(problem, tol=1e-9, solver=solver).status == "optimal"
    assert np.abs(x.value - answer).max() < 1e-7
